import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.identify import Cholesky, Generalized, LongRun, Proxy
from tests.analysis.fits import COEFS, COV, LAG_COEFS, example, made, pooled, simulated


def impact(fit, identification, **options):
    return pooled(fit.irf(0, identification, **options))[:, 0]


def test_cholesky_in_another_order():
    fit, order = example(), [2, 0, 1]
    found = impact(fit, Cholesky(["c", "a", "b"]))
    np.testing.assert_allclose(found @ found.mT, fit._reduced.at(0).cov)
    ordered = found[:, order][..., order]
    assert not np.triu(ordered, 1).any() and (np.einsum("dii->di", ordered) > 0).all()
    with pytest.raises(bv.ModelError, match="leaves out 'b'"):
        fit.irf(0, Cholesky(["c", "a"]))


def test_a_generalized_shock_is_the_cholesky_shock_ordered_first():
    fit = example()
    np.testing.assert_allclose(impact(fit, Generalized())[..., 1], impact(fit, Cholesky(["b", "a", "c"]))[..., 1])


def test_long_run_effects_are_triangular():
    fit, order = example(spread=0.005), [1, 2, 0]
    summed = pooled(fit.irf(400, LongRun(["b", "c", "a"]), cumulate=True))
    np.testing.assert_allclose(summed[:, 0] @ summed[:, 0].mT, fit._reduced.at(0).cov)
    total = summed[:, -1][:, order][..., order]
    np.testing.assert_allclose(np.triu(total, 1), 0, atol=1e-9)
    assert (np.einsum("dii->di", total) > 0).all()


def test_long_run_shocks_leave_unstable_draws_out():
    coefs = np.tile(COEFS, (4, 1, 1)) * np.array([1, 2, 1, 1])[:, None, None]
    result = made(coefs, np.tile(COV, (4, 1, 1)), simulated(9)[0]).irf(3, LongRun())
    assert result.diagnostics == {"unstable draws": 1} and not np.ptp(pooled(result), axis=0).any()


def at_truth(data, count=400):
    return made(np.tile(COEFS, (count, 1, 1)), np.tile(COV, (count, 1, 1)), data)


ROTATION = np.array([0.6, -0.48, 0.64])
TRUE_IMPACT = np.linalg.cholesky(COV) @ ROTATION


def instrumented(length, seed, noise=1.0):
    """Data, and a noisy instrument that is zero at half the dates and missing in the first third."""
    (data, shocks), rng = simulated(length, seed), np.random.default_rng([seed, 1])
    values = (shocks @ ROTATION + noise * rng.standard_normal(length)) * (rng.random(length) < 0.5)
    return data, pd.Series(values).iloc[length // 3 :]


@pytest.mark.filterwarnings("error")
def test_a_proxy_recovers_the_true_impact():
    data, instrument = instrumented(4000, 0)
    fit = at_truth(data)
    result = fit.irf(1, Proxy(-instrument, "a", name="news"))
    found = pooled(result)[..., 0]
    assert list(result.draws.shock) == ["news"] and result.diagnostics["first-stage F"] > 100
    assert np.all(np.abs(found[:, 0].mean(axis=0) - TRUE_IMPACT) < 4 * found[:, 0].std(axis=0))
    assert np.all(found[:, 0].std(axis=0) < 0.08)
    np.testing.assert_allclose(found[:, 1], found[:, 0] @ LAG_COEFS[0].T)
    np.testing.assert_allclose(np.einsum("di,ij,dj->d", found[:, 0], np.linalg.inv(COV), found[:, 0]), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instrument is weak")
@pytest.mark.study
def test_proxy_bands_cover_the_truth_as_often_as_they_say():
    covered = []
    for seed in range(120):
        data, instrument = instrumented(300, seed, noise=0.5)
        low, high = np.quantile(impact(at_truth(data, 200), Proxy(instrument, "a"))[..., 0], [0.16, 0.84], axis=0)
        covered.append((low < TRUE_IMPACT) & (high > TRUE_IMPACT))
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.68) < 4 * np.sqrt(0.68 * 0.32 / 120))


def test_a_weak_proxy_warns_with_its_f_statistic():
    data, instrument = instrumented(200, 0, noise=100)
    fit = at_truth(data, 4)
    with pytest.warns(bv.ConvergenceWarning, match="weak"):
        result = fit.irf(1, Proxy(instrument, "a"))
    explained = np.corrcoef(fit.residuals().mean().sel(variable="a", time=instrument.index), instrument)[0, 1] ** 2
    assert result.diagnostics["first-stage F"] == pytest.approx((len(instrument) - 2) * explained / (1 - explained))


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_an_instrument_is_matched_by_date_in_any_form():
    fit, values = example("panel"), simulated(30)[1][:, 0].copy()
    values[:7] = np.nan
    series = pd.Series(values, fit.data.index)
    by_text = {str(date): value for date, value in series.dropna().items()}
    expected = impact(fit, Proxy(series, "s1"))
    assert (expected[:, 1] > 0).all()
    for form in (values, list(values[2:]), series.dropna()[::-1], series.to_timestamp().to_frame(), by_text):
        np.testing.assert_allclose(impact(fit, Proxy(form, "s1")), expected)


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        (np.arange(12.0), "12 values"),
        (np.ones(30), "constant"),
        ({"1990Q4": 1.0, "1991Q1": 2.0}, "covers 2 dates"),
        ({"1990Q4": "high"}, "'high' at 1990Q4"),
        (pd.Series(np.arange(60.0), pd.period_range("1991-01", periods=60, freq="M")), "several values in 1991Q1"),
        ("a", "must be one series"),
    ],
)
def test_bad_instruments_are_named(instrument, message):
    with pytest.raises((bv.DataError, bv.ModelError), match=message):
        example(count=2).irf(1, Proxy(instrument, "a"))
