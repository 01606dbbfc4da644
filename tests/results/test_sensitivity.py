import numpy as np
import pytest

import bvarjax as bv
from tests.analysis.fits import moving_average

VALUES = {"lag_var": 0.05, "lag_decay": 1.5, "intercept_var": 10.0, "cov_df": 3.0, "cov_scale": 2.0}


def fitted(**values):
    model = bv.BVAR(2, prior=bv.priors.Conjugate(**VALUES | values))
    return bv.fit(model, bv.datasets.us_macro(), num_samples=2, progress=False)


def results(fit):
    """The log ML, and the forecasts and responses at the posterior mean, by hand."""
    coefs, path = fit.mean("coefs").to_numpy(), list(fit.data.to_numpy()[-2:])
    for _ in range(6):
        path.append(np.concatenate([[1], path[-1], path[-2]]) @ coefs)
    responses = moving_average(coefs[1:].reshape(2, 4, 4).mT, 6) @ np.linalg.cholesky(fit.mean("cov").to_numpy())
    return fit.log_marginal_likelihood, np.array(path[2:]), responses


@pytest.fixture(scope="module")
def sensitivity():
    return fitted().sensitivity(6)


@pytest.mark.slow
@pytest.mark.parametrize("name", VALUES)
def test_derivatives_agree_with_finite_differences_of_refits(sensitivity, name):
    step = 1e-4 * VALUES[name]
    up, down = (results(fitted(**{name: VALUES[name] + change})) for change in (step, -step))
    found = sensitivity.log_marginal_likelihood[name], sensitivity.forecast.loc[name], sensitivity.irf.loc[name]
    for derivative, high, low in zip(found, up, down, strict=True):
        np.testing.assert_allclose(derivative, (high - low) / (2 * step), rtol=1e-5, atol=1e-9 / VALUES[name])


def test_long_run_shocks_are_differentiated_too():
    def impact(lag_var):
        fit = fitted(lag_var=lag_var)
        total = np.eye(4) - fit.mean("coefs").to_numpy()[1:].reshape(2, 4, 4).sum(axis=0).T
        inverse = np.linalg.inv(total)
        return total @ np.linalg.cholesky(inverse @ fit.mean("cov").to_numpy() @ inverse.T)

    found, step = fitted().sensitivity(1, bv.identify.LongRun()).irf.loc["lag_var", 0], 1e-4 * VALUES["lag_var"]
    expected = (impact(VALUES["lag_var"] + step) - impact(VALUES["lag_var"] - step)) / (2 * step)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_table_and_plots_hold_the_derivatives(sensitivity):
    table = sensitivity.to_frame()
    assert table.shape == (1 + 6 * 4 + 7 * 16, 5) and "lag_decay" in repr(sensitivity)
    expected = sensitivity.irf.sel(hyperparameter="lag_var", horizon=3, variable="inflation", shock="tbill")
    assert table["lag_var"]["irf", "3", "inflation", "tbill"] == expected
    [ax] = sensitivity.plot("irf", variables="inflation", shocks="tbill").axes
    assert ax.lines[1].get_ydata()[3] == pytest.approx(float(expected) * VALUES["lag_var"] / 100)
    assert len(sensitivity.plot().axes) == 4 and len(sensitivity.plot("log_marginal_likelihood").axes[0].patches) == 5


def test_what_has_no_derivative_is_refused():
    with pytest.raises(bv.ModelError, match="by formula"):
        fitted().sensitivity(4, bv.identify.Signs({"x": {"tbill": "+"}}))
    diffuse = bv.fit(bv.BVAR(2, prior=bv.priors.Diffuse()), bv.datasets.us_macro(), num_samples=2, progress=False)
    with pytest.raises(bv.ModelError, match="no fixed or optimised"):
        diffuse.sensitivity()


SHORT = bv.datasets.us_macro()[["inflation", "tbill"]].iloc[:41]
mixes_slowly = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample).*:bvarjax.ConvergenceWarning")


def agree(found, name, expected, hyperparameter=slice(None), other_error=0.0):
    """Within 4.5 standard errors, which have 19 degrees of freedom; and those are small enough to mean something."""
    error = np.hypot(found.standard_error[name].loc[hyperparameter].to_numpy(), other_error)
    assert np.all(np.abs(np.asarray(getattr(found, name).loc[hyperparameter]) - expected) <= 4.5 * error + 1e-9)
    assert np.any(np.abs(expected) > 5 * error)


@pytest.mark.slow
@pytest.mark.parametrize("volatility", [None, bv.volatility.Common(vol_sd=1e-4, vol_persistence=0.5)])
@mixes_slowly
def test_covariances_with_the_score_are_the_closed_form_s_derivatives(volatility):
    """One step ahead the forecast is linear in the coefficients, so its two meanings agree."""
    prior, names = bv.priors.Conjugate(**VALUES), ["lag_var", "intercept_var", "cov_df", "cov_scale"]
    exact = bv.fit(bv.BVAR(1, prior), SHORT, num_samples=2, progress=False).sensitivity(1)
    fit = bv.fit(bv.BVAR(1, prior, volatility), SHORT, num_samples=4000, progress=False)
    found = fit.sensitivity(1, posterior=volatility is None)
    assert not exact.standard_error["irf"].any() and "standard error" in repr(found)
    for name in ("log_marginal_likelihood", "coefs", "cov", "forecast"):
        agree(found, name, np.asarray(getattr(exact, name).loc[names]), names)


@pytest.mark.slow
@mixes_slowly
@pytest.mark.study
def test_the_posterior_s_derivative_by_a_drift_scale_is_that_of_refits():
    def fit_at(k_q, draws):
        model = bv.TVPVAR(1, bv.priors.Minnesota(0.2, 0.05, 4.0, k_q=k_q), None)
        return bv.fit(model, SHORT, num_samples=draws, progress=False)

    def batches(k_q):
        return fit_at(k_q, 10_000).posterior["coefs"].isel(time=-1).to_numpy().reshape(20, -1, 3, 2).mean(axis=1)

    changes = (batches(0.125) - batches(0.075)) / 0.05
    found = fit_at(0.1, 10_000).sensitivity(2, posterior=True)
    error = changes.std(axis=0) / np.sqrt(19)
    agree(found, "coefs", changes.mean(axis=0), "k_q", error)
    ahead = np.r_[1, SHORT.iloc[-1]] @ found.coefs.loc["k_q"].to_numpy()
    np.testing.assert_allclose(found.forecast.loc["k_q"][0], ahead, rtol=1e-5)


def test_a_kernel_var_is_fitted_again_with_the_same_random_numbers():
    def fit_at(bandwidth):
        return bv.fit(bv.KernelVAR(1, bv.priors.Conjugate(**VALUES), bandwidth=bandwidth), SHORT, progress=False)

    found = fit_at(8.0).sensitivity(2)
    up, down = (fit_at(8.0 + step).mean("coefs").isel(time=-1).to_numpy() for step in (1e-3, -1e-3))
    agree(found, "coefs", (up - down) / 2e-3, "bandwidth")
    assert found.log_marginal_likelihood.isna().all()


@pytest.mark.slow
@mixes_slowly
@pytest.mark.study
def test_a_factor_model_s_forecasts_move_as_those_of_refits_do():
    def fit_at(lag_var):
        prior = bv.priors.Conjugate(**VALUES | {"lag_var": lag_var})
        model = bv.FAVAR(1, observed=["tbill"], var=bv.BVAR(1, prior))
        return bv.fit(model, bv.datasets.us_macro().iloc[:60], num_samples=4000, progress=False)

    up, down = (fit_at(value).forecast(1).mean().to_numpy() for value in (0.0505, 0.0495))
    agree(fit_at(0.05).sensitivity(1, posterior=True), "forecast", (up - down) / 0.001, "lag_var")
