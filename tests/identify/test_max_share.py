import numpy as np
import pytest

import bvarjax as bv
from bvarjax.identify import Cholesky, MaxShare
from tests.analysis.fits import KINDS, example, made, moving_average, pooled, simulated, single

DIRECTIONS = np.random.default_rng(0).standard_normal((3, 20_000))
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=0)


@pytest.mark.parametrize("kind", KINDS)
def test_no_other_shock_has_a_larger_share(kind):
    fit, name = example(kind, 4), "s1" if "panel" in kind else "b"
    ours = pooled(fit.fevd(6, MaxShare(name, 6), variables=name, cumulate=False)).reshape(4, 6, -1)[:, -1]
    rows = pooled(fit.irf(5, variables=name)).reshape(4, 6, 3)
    others = ((rows @ DIRECTIONS) ** 2).sum(axis=1).max(axis=1) / (rows**2).sum(axis=(1, 2))
    share = ours[:, 0] / ours[:, :2].sum(axis=1)
    assert np.all(share >= others) and np.all(share < others + 1e-3)


def test_the_impact_alone_gives_the_first_cholesky_shock():
    fit = example()
    expected = fit.irf(4, Cholesky(["b", "a", "c"]), shocks="b")
    np.testing.assert_allclose(pooled(fit.irf(4, MaxShare("b", 1))), pooled(expected), atol=1e-12)


def test_a_news_shock_is_the_best_of_those_without_impact():
    fit = example(count=4)
    found = pooled(fit.irf(7, MaxShare("c", 8, news=True, name="news"), variables="c", shocks="news"))[..., 0, 0]
    rows = pooled(fit.irf(7, Cholesky(["c", "a", "b"]), variables="c", shocks=["a", "b"]))[:, :, 0]
    np.testing.assert_allclose(found[:, 0], 0, atol=1e-12)
    np.testing.assert_allclose((found**2).sum(axis=1), np.linalg.norm(rows, 2, axis=(1, 2)) ** 2)
    assert np.all(found[:, np.abs(found).mean(axis=0).argmax()] > 0)


@pytest.mark.parametrize("cumulate", [False, True])
def test_a_band_agrees_with_the_fourier_transform_of_the_responses(cumulate):
    fit = example(count=2)
    result = fit.irf(0, MaxShare("a", periods=(6, 32), cumulate=cumulate))
    frequencies, shares = np.linspace(2 * np.pi / 32, 2 * np.pi / 6, 4001), []
    for draw, impact in enumerate(pooled(result)[:, 0, :, 0]):
        lags, cov, *_ = single(fit._reduced.at(0), draw)
        root = np.linalg.cholesky(cov)
        rows = np.exp(-1j * np.outer(frequencies, np.arange(601))) @ moving_average(lags, 600)[:, 0] @ root
        rows /= (2 * np.sin(frequencies[:, None] / 2)) ** cumulate
        values, vectors = np.linalg.eigh(np.trapezoid(rows.conj()[:, :, None] * rows[:, None], axis=0).real)
        np.testing.assert_allclose(np.abs(impact), np.abs(root @ vectors[:, -1]), atol=1e-5)
        shares.append(values[-1] / values.sum())
    assert result.diagnostics["variance share"] == pytest.approx(np.median(shares), abs=1e-5)


def test_a_differenced_series_is_judged_by_its_level():
    var = example()._reduced.at(0)
    fit = made(var.coefs, var.cov, bv.transform(simulated(20)[0], {"a": "diff"}).iloc[1:])
    auto, summed, plain = (pooled(fit.irf(0, MaxShare("a", 12, cumulate=c))) for c in ("levels", True, False))
    np.testing.assert_array_equal(auto, summed)
    assert np.abs(auto - plain).max() > 0.05


def test_two_shocks_of_equal_weight_warn():
    fit = made(
        np.tile([[0.0, 0], [0, 0], [1, 0]], (4, 1, 1)), np.tile(np.eye(2), (4, 1, 1)), simulated(9)[0][["a", "b"]], 1
    )
    with pytest.warns(bv.ConvergenceWarning, match="second shock explains 100%"):
        fit.irf(2, MaxShare("a", 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either horizon"),
        ({"horizon": 4, "periods": (6, 32)}, "either horizon"),
        ({"horizon": 1, "news": True}, "With news, horizon"),
        ({"periods": (32, 6)}, "shortest cycle"),
        ({"periods": 6}, "shortest cycle"),
        ({"periods": (6, np.inf), "cumulate": True}, "infinite variance"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(bv.ModelError, match=message):
        example(count=2).irf(1, MaxShare("a", **options))


@pytest.mark.parametrize("news", [False, True])
def test_no_other_shock_has_a_larger_sum_of_shares(news):
    fit = example(count=4)
    ours = pooled(fit.fevd(6, MaxShare("b", 6, news=news, summed=True), variables="b"))[:, :, 0, 0].sum(axis=1)
    rows = pooled(fit.irf(5, Cholesky(["b", "a", "c"]), variables="b"))[:, :, 0]
    directions = DIRECTIONS * [[1], [1 - news], [1]]
    explained = np.cumsum((rows @ directions) ** 2, axis=1) / (directions**2).sum(axis=0)
    others = (explained / np.cumsum((rows**2).sum(axis=2), axis=1)[..., None]).sum(axis=1).max(axis=1)
    assert np.all(ours >= others - 1e-12) and np.all(ours < others + 5e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_shares_in_all_cycles_are_those_at_an_infinite_horizon(kind):
    fit, shock = example(kind, 4), MaxShare("s1" if "panel" in kind else "b", 6)
    whole = fit.fevd(identification=shock, periods=(2, np.inf)).draws
    np.testing.assert_allclose(whole, fit.fevd(400, shock).draws.sel(horizon=400), atol=1e-8)


@pytest.mark.parametrize("cumulate", [False, True])
def test_the_share_in_a_band_is_the_one_that_was_maximised(cumulate):
    shock = MaxShare("a", periods=(6, 32), cumulate=cumulate)
    found = example(count=4).fevd(identification=shock, periods=(6, 32), cumulate=cumulate)
    assert found.median().sel(variable="a", shock="a") == pytest.approx(found.diagnostics["variance share"])
    assert found.plot().axes
