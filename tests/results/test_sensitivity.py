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
    with pytest.raises(bv.ModelError, match="no closed form"):
        diffuse.sensitivity()
