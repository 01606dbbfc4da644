import numpy as np
import pytest

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.identify import Cholesky, Generalized, LongRun, Signs
from tests.analysis.fits import KINDS, dense_future, example, made, moving_average, pooled, simulated, single

SIGNS = Signs({"policy": {"c": "+", "a": "-"}})


@pytest.mark.parametrize("kind", KINDS)
def test_responses_are_powers_of_the_companion_matrix(kind):
    fit = example(kind, 4, exog=True)
    result = fit.irf(6, at=["1992Q1", "1995Q1"])
    assert result.draws.dims[2:] == ("time",) * ("drifting" in kind) + ("horizon", "variable", "shock")
    found = pooled(result.sel(time="1992Q1") if "drifting" in kind else result)
    for draw in range(4):
        lags, cov, loadings, *_ = single(fit._reduced.at(6), draw)
        np.testing.assert_allclose(found[draw], loadings @ moving_average(lags, 6) @ np.linalg.cholesky(cov))


@pytest.mark.parametrize("identification", [Cholesky(), Generalized(), LongRun(), SIGNS])
def test_exogenous_coefficients_never_enter_responses(identification):
    fit = example(exog=True)
    var = fit._reduced.at(0)
    without = made(var.coefs[:, :-1], var.cov, fit.data)
    np.testing.assert_allclose(pooled(fit.irf(8, identification)), pooled(without.irf(8, identification)))


def test_multipliers_are_the_change_in_the_forecast():
    fit = example("panel", exog=True)
    base = pooled(fit.forecast(5, exog=np.zeros(5)))
    for path, cumulate in ((np.eye(5)[0], False), (np.ones(5), True)):
        found = pooled(fit.multipliers(4, cumulate=cumulate))[..., 0]
        np.testing.assert_allclose(found, pooled(fit.forecast(5, exog=path)) - base, atol=1e-10)
    with pytest.raises(bv.ModelError, match="exog="):
        example().multipliers(4)


def test_unit_shocks_selection_and_running_sums():
    fit = example()
    plain = pooled(fit.irf(5))
    unit = plain / np.einsum("dii->di", plain[:, 0])[:, None, None]
    np.testing.assert_allclose(pooled(fit.irf(5, scale="unit", shocks=["c", "a"])), unit[..., [2, 0]])
    found = pooled(fit.irf(5, variables=["c", "a"], cumulate=["a"]))
    np.testing.assert_allclose(found, np.stack([plain[:, :, 2], plain[:, :, 0].cumsum(axis=1)], axis=2))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("identification", [Cholesky(), Generalized(), LongRun(), SIGNS])
def test_variance_shares_sum_to_one(kind, identification):
    shares = pooled(example(kind).fevd(6, identification))
    assert shares.min() >= 0
    np.testing.assert_allclose(shares.sum(axis=-1), 1)


@pytest.mark.parametrize("cumulate", [False, True])
def test_a_panel_s_shares_are_those_of_the_dense_forecast_variance(cumulate):
    fit = example("panel", 2)
    _, shocks, noise = dense_future(fit, 6, draw=1)
    shocks, noise = shocks.reshape(6, 5, 6, 3), noise.reshape(6, 5, -1)
    if cumulate:
        shocks, noise = shocks.cumsum(axis=0), noise.cumsum(axis=0)
    parts = np.concatenate([(shocks**2).sum(axis=2), (noise**2).sum(axis=2, keepdims=True)], axis=-1)
    result = fit.fevd(6, cumulate=cumulate)
    assert list(result.draws.shock) == ["a", "b", "c", "noise"] and list(result.draws.horizon) == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(pooled(result)[1], parts / parts.sum(axis=-1, keepdims=True), atol=1e-12)


def test_an_identified_shock_s_share_is_of_the_whole_variance():
    fit, signs = example(), Signs({"policy": {"c": "+", "a": "-"}}, reweight=False)
    own, total = (np.cumsum(pooled(fit.irf(4, each)) ** 2, axis=1).sum(axis=-1) for each in (signs, Cholesky()))
    result = fit.fevd(5, signs)
    assert list(result.draws.shock) == ["policy", "other"]
    np.testing.assert_allclose(pooled(result)[..., 0], own / total)


def test_connectedness_follows_diebold_and_yilmaz():
    fit = example("drifting", 2)
    lags, cov, *_ = single(fit._reduced.at(-1), 0)
    weights = moving_average(lags, 9)
    table = ((weights @ cov) ** 2).sum(axis=0) / np.diag(cov) / np.diag((weights @ cov @ weights.mT).sum(0))[:, None]
    table = 100 * table / table.sum(axis=1, keepdims=True)
    received, sent = table.sum(axis=1) - np.diag(table), table.sum(axis=0) - np.diag(table)
    expected = {"table": table, "from": received, "to": sent, "net": sent - received, "total": received.sum() / 3}
    for measure, value in expected.items():
        found = pooled(fit.connectedness(measure=measure))
        assert found.shape[1] == (1 if measure == "table" else 28)
        np.testing.assert_allclose(found[0, -1], value)


def test_one_variable_one_lag_and_no_intercept_keep_their_shapes():
    fit = made(np.full((4, 1, 1), 0.5), np.full((4, 1, 1), 4.0), simulated(9)[0][["a"]], lags=1, intercept=False)
    for identification in (Cholesky(), Generalized(), LongRun(), Signs({"up": {"a": "+"}})):
        np.testing.assert_allclose(pooled(fit.irf(1, identification)), np.tile([[[2.0]], [[1.0]]], (4, 1, 1, 1)))
    assert pooled(fit.irf(0)).shape == pooled(fit.fevd(1)).shape == (4, 1, 1, 1)
    assert pooled(fit.historical_decomposition()).shape == (4, 8, 1, 2)
    assert pooled(fit.forecast(1, conditions={"a": {9: 3}})).tolist() == [[[3.0]]] * 4
    np.testing.assert_allclose(pooled(fit.persistence(2))[0, :, 0], [0.25, 0.0625])
    assert not pooled(fit.long_run_mean()).any() and not pooled(fit.connectedness(measure="total")).any()


@pytest.mark.parametrize(
    "method", ["forecast", "irf", "fevd", "multipliers", "connectedness", "persistence", "sensitivity"]
)
@pytest.mark.parametrize("horizon", [-1, 2.5, 10**9])
def test_horizons_are_limited(method, horizon):
    with pytest.raises(bv.ModelError, match="horizon"):
        getattr(example(count=2), method)(horizon)


def test_a_result_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(runtime, "available_memory", lambda: 1e8)
    fit, long = example(count=2000), example(count=4000, length=1200)
    for method in (fit.forecast, fit.irf, fit.fevd, fit.connectedness, fit.persistence):
        with pytest.raises(bv.ModelError, match="GB of memory"):
            method(10_000)
    for method in (long.historical_decomposition, long.shocks, long.fitted, long.residuals):
        with pytest.raises(bv.ModelError, match="GB of memory"):
            method()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "1980Q1"}, "1980Q1.*outside"),
        ({"at": []}, "no date"),
        ({"variables": "aa"}, "Did you mean 'a'"),
        ({"shocks": ["a", "a"]}, "twice"),
        ({"cumulate": ["d"]}, "cumulate names 'd'"),
        ({"scale": "one"}, "scale"),
        ({"identification": "cholesky"}, r"bv.identify.Cholesky\(\)"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(bv.ModelError, match=message):
        example(count=2).irf(4, **options)
