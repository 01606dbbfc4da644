import dataclasses

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA, FIXED

MODEL = bv.BVAR(2, bv.priors.Conjugate(**FIXED))
LATEST = np.r_[1.0, DATA.iloc[-1], DATA.iloc[-2]]


def check_moments(draws, law, x, factor=1.0):
    errors = draws - x @ law.mean
    dense.assert_mean(errors, 0)
    dense.assert_mean(errors[:, :, None] * errors[:, None], (factor**2 + x @ law.var @ x) * law.mean_cov)


def test_each_horizon_is_the_predictive_of_its_own_regression():
    fit = bv.fit(MODEL, DATA, num_samples=10_000)
    forecast = fit.forecast(4, method="direct").draws
    assert forecast.coords.equals(fit.forecast(4).draws.coords)
    for horizon in range(1, 5):
        x, y = dense.regression(DATA, horizon=horizon)
        law = dense.update(dense.minnesota(dense.ar_variances(x, y), **FIXED), x, y)
        check_moments(dense.pooled(forecast)[:, horizon - 1], law, LATEST)
    np.testing.assert_array_equal(fit.forecast(2, method="direct").draws, forecast[:, :, :2])


def test_exogenous_regressors_belong_to_the_date_forecast():
    exog = pd.Series(np.random.default_rng(0).standard_normal(60), DATA.index, name="z")
    data = DATA.add(3 * exog, axis=0)
    fit = bv.fit(bv.BVAR(2, bv.priors.Diffuse()), data, exog=exog, num_samples=10_000)
    forecast = fit.forecast(2, exog=[0.0, 2.0], method="direct").draws
    x, y = dense.regression(data, horizon=2)
    x = np.column_stack([x, exog.iloc[3:]])
    mean = np.linalg.lstsq(x, y)[0]
    law = dense.Law(mean, np.linalg.inv(x.T @ x), (y - x @ mean).T @ (y - x @ mean), 57 - 8)
    check_moments(dense.pooled(forecast)[:, 1], law, np.r_[1.0, data.iloc[-1], data.iloc[-2], 2.0])


def test_a_volatility_moves_on_to_the_date_forecast():
    model = dataclasses.replace(MODEL, volatility=bv.volatility.Pandemic("2009Q1", scales=9.0, decay=0.5))
    forecast = bv.fit(model, DATA, num_samples=10_000).forecast(2, method="direct").draws
    x, y = dense.regression(DATA, horizon=2)
    factors = np.r_[np.ones(54), 9, 9, 9][:, None]
    law = dense.update(dense.minnesota(dense.ar_variances(x[:54], y[:54]), **FIXED), x / factors, y / factors)
    check_moments(dense.pooled(forecast)[:, 1], law, LATEST, factor=3.0)


def test_stable_fits_keep_their_number_of_draws():
    fit = bv.fit(dataclasses.replace(MODEL, stable=True), DATA)
    assert fit.forecast(2, method="direct").draws.shape == fit.forecast(2).draws.shape


def test_bad_requests_are_named():
    fit = bv.fit(MODEL, DATA)
    with pytest.raises(bv.DataError, match="up to horizon 54"):
        fit.forecast(55, method="direct")
    with pytest.raises(bv.ModelError, match="method cannot be"):
        fit.forecast(2, method="drect")


@pytest.mark.slow
def test_a_flat_gibbs_prior_gives_the_least_squares_forecast():
    prior = bv.priors.IndependentNormalWishart(mean=0.0, var=1e8)
    fit = bv.fit(bv.BVAR(2, prior, stable=True), DATA, progress=False)
    assert fit._reduced.at(-1).largest_root().max() < 1
    # The coefficients centre on least squares whatever Σ is, so the draws are uncorrelated.
    draws = dense.pooled(fit.forecast(3, method="direct").draws)[:, 2]
    dense.assert_mean(draws, LATEST @ np.linalg.lstsq(*dense.regression(DATA, horizon=3))[0])
