import jax
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.observations import observe
from bvarjax.data.regression import regression
from bvarjax.priors.scales import scales

DATES = pd.period_range("1960Q1", periods=124, freq="Q")
SEASONS = pd.get_dummies(DATES.quarter, prefix="q", dtype=float).set_axis(DATES)
NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(124, 2)), DATES, ["a", "b"])
SEASONAL = (NOISE + SEASONS.to_numpy() @ [[0, 0], [10, 5], [-10, 3], [20, -9]]).iloc[:120]
STEP = pd.DataFrame({"step": 1.0 * (np.arange(124) >= 60)}, DATES)


@pytest.mark.parametrize("exog", [SEASONS, SEASONS.iloc[:, 1:].assign(one=1.0)], ids=["seasons", "constant"])
def test_regressors_may_stand_in_for_the_intercept(exog):
    design, _ = regression(observe(SEASONAL, exog), 1, False)
    fit = bv.fit(bv.BVAR(1, bv.priors.Diffuse(), intercept=False), SEASONAL, exog=exog, num_samples=4)
    np.testing.assert_allclose(fit.mean("coefs"), np.linalg.lstsq(design.x, design.y)[0], atol=1e-9)
    shrunk = bv.fit(bv.BVAR(1, intercept=False), SEASONAL, exog=exog)
    assert (shrunk.forecast(1, exog=exog).std() < 1.3).all()
    with pytest.raises(bv.DataError, match="intercept=False"):
        bv.fit(bv.BVAR(1), SEASONAL, exog=exog)


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (STEP.assign(twice=2 * STEP.step), "'twice' is perfectly collinear with 'step'"),
        (STEP.assign(step=0.0), "'step' is constant"),
        (NOISE[["a"]].rename(columns={"a": "copy"}), "'a' is perfectly collinear with 'copy'"),
    ],
)
@pytest.mark.parametrize("intercept", [True, False])
def test_regressors_that_add_nothing_are_refused(exog, message, intercept):
    with pytest.raises(bv.DataError, match=message):
        bv.fit(bv.BVAR(1, intercept=intercept), NOISE, exog=exog)
    with pytest.raises(bv.DataError, match=message):
        bv.backtest(bv.OLS(1, intercept), NOISE, exog=exog, start="1990Q1")


def test_a_backtest_leaves_out_what_a_window_cannot_estimate():
    def forecasts(exog):
        return bv.backtest(bv.OLS(1), NOISE, start="1985Q1", window=30, exog=exog).forecasts["forecast"]

    for exog in (STEP, 1 - STEP, STEP.assign(late=STEP.step.shift(3, fill_value=0.0))):
        np.testing.assert_allclose(forecasts(exog), forecasts(None))


def test_scales_are_those_of_autoregressions_with_the_regressors():
    exog = SEASONS.iloc[:, 1:].assign(pulse=1.0 * (np.arange(124) == 70))
    design, _ = regression(observe(SEASONAL, exog), 2, True)
    expected = []
    for series in range(2):
        x = design.x[:, [0, 1 + series, 3 + series, 5, 6, 7, 8]]
        expected.append(np.linalg.lstsq(x, design.y[:, series])[1][0] / (118 - 4))
    with jax.enable_x64():
        for padded in (design, design.padded(5)):
            np.testing.assert_allclose(jax.jit(scales)(padded).residual_var, expected)


def test_minnesota_bands_allow_for_the_regressors():
    exog = SEASONS.iloc[:, 1:]
    spread = bv.fit(bv.BVAR(2, bv.priors.Minnesota()), SEASONAL, exog=exog).forecast(1, exog=exog).std()
    np.testing.assert_allclose(spread[0], NOISE.std(), rtol=0.1)


@pytest.mark.parametrize("exog", [STEP, 1 - STEP], ids=["on", "off"])
def test_a_dummy_that_switches_after_the_training_sample_gets_a_wide_prior(exog):
    def calibrated(exog):
        design, labels = regression(observe(NOISE, exog), 1, True)
        prior.check_training(design, labels)
        with jax.enable_x64():
            law = jax.tree.map(np.asarray, jax.jit(prior.calibrate)(design).coefs)
        rows = np.kron(np.eye(2), design.x[[0, -1]])
        return rows @ law.start_mean, np.linalg.norm(rows @ law.start_root, axis=1), law

    prior = bv.priors.TrainingSample()
    (mean, spread, law), (plain_mean, plain_spread, _) = calibrated(exog), calibrated(None)
    np.testing.assert_allclose(mean, plain_mean, atol=1e-8)
    np.testing.assert_allclose(spread[::2], plain_spread[::2], rtol=1e-6)
    assert (spread[1::2] > 50).all()
    assert np.linalg.norm(law.scale_root, axis=1).max() < 5
