import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_t

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.data.observations import observe
from tests.models.kernel import dense
from tests.models.kernel.dense import FIXED, PRIOR

DATA = dense.series()
X, Y = dense.regression(DATA)


def value(model, data):
    return model.objective(data)


def value_and_slopes(model, data):
    return jax.value_and_grad(value)(model, data)


def evaluate(model, data, function=value, padding=0):
    with runtime.computing():
        problem = model.prepare(observe(data), padding)
        return runtime.call(function, as_float64(problem.model), problem.data)


def reference(prior_at, x, y, kernel, varying="both", first=0):
    total, (count, n), standardised = 0.0, y.shape, np.zeros_like(y)
    for t in range(first, count):
        local, equal = (dense.weights(k, t - 1, count, one_sided=True) for k in (kernel, np.ones_like))
        coefs, precision, scale, df = dense.update(prior_at(t), x, y, equal if varying == "cov" else local)
        spread = 1 + x[t] @ np.linalg.solve(precision, x[t])
        standardised[t] = (y[t] - x[t] @ coefs) / np.sqrt(spread)
        if varying != "both":
            w = local if varying == "cov" else equal
            scale, df = prior_at(t)[2] + (w * standardised.T) @ standardised, prior_at(t)[3] + w.sum()
        total += multivariate_t(x[t] @ coefs, spread * scale / (df - n + 1), df - n + 1).logpdf(y[t])
    return total


@pytest.mark.slow
@pytest.mark.parametrize("varying", ["both", "coefs", "cov"])
def test_the_objective_sums_student_densities_of_the_past_and_ignores_padding(varying):
    ours = evaluate(bv.KernelVAR(1, PRIOR, bandwidth=7, varying=varying), DATA, padding=5)
    assert ours == pytest.approx(reference(lambda _: dense.conjugate(X, Y), X, Y, dense.gaussian(7), varying), abs=1e-7)
    wide = evaluate(bv.KernelVAR(1, PRIOR, bandwidth=99, kernel="flat", varying=varying), DATA, padding=5)
    assert wide == pytest.approx(bv.fit(bv.BVAR(1, PRIOR), DATA, num_samples=4).log_marginal_likelihood, abs=1e-8)


def test_an_improper_prior_learns_before_it_is_scored():
    ours = evaluate(bv.KernelVAR(1, bv.priors.Diffuse(), bandwidth=7), DATA)
    assert ours == pytest.approx(reference(lambda _: dense.diffuse(X, Y), X, Y, dense.gaussian(7), first=14), abs=1e-7)
    with pytest.raises(bv.DataError, match="start after 14 dates"):
        bv.fit(bv.KernelVAR(1, bv.priors.Diffuse(), bandwidth=bv.Optimize(7)), DATA[:14])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "lags", "rows"), [(2, 1, 41), (6, 4, 24)], ids=["by regressors", "by rows"])
def test_gradients_match_differences_of_the_formulas(size, lags, rows):
    """With a kernel that reaches zero, and a later prior that borrows lag_var from the first."""
    data = dense.series(rows, size)
    x, y = dense.regression(data, lags)

    def exact(bandwidth, lag_var):
        def prior_at(t):
            return dense.conjugate(x, y, lag_var=lag_var, cov_df=4.0 if t < 12 - lags else 9.0)

        return reference(prior_at, x, y, lambda d: np.maximum(1 - (d / bandwidth) ** 2, 0))

    later = {"1993Q1": bv.priors.Conjugate(**FIXED | {"lag_var": bv.Optimize(5.0), "cov_df": 9.0})}
    model = bv.KernelVAR(lags, PRIOR, bv.Optimize(9.5), lambda u: jnp.maximum(1 - u**2, 0), later_priors=later)
    ours, slopes = evaluate(model, data, value_and_slopes, padding=3)
    assert ours == pytest.approx(exact(9.5, 0.3), abs=1e-7)
    step = 1e-5
    assert slopes.bandwidth == pytest.approx((exact(9.5 + step, 0.3) - exact(9.5 - step, 0.3)) / (2 * step), rel=1e-5)
    assert slopes.prior.lag_var == pytest.approx(
        (exact(9.5, 0.3 + step) - exact(9.5, 0.3 - step)) / (2 * step), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.study
def test_the_default_model_converges_and_ignores_units_and_order():
    data = bv.datasets.us_macro().iloc[:, :3]
    units = np.array([1e-4, 1.0, 1e5])
    with warnings.catch_warnings():
        warnings.simplefilter("error", bv.ConvergenceWarning)
        fit, scaled, reordered = (bv.fit(bv.KernelVAR(2), d) for d in (data, data * units, data.iloc[:, ::-1]))
    assert fit.hyperparameters["lag_var"] != pytest.approx(0.05, rel=0.1)
    for other in (scaled, reordered):
        np.testing.assert_allclose(other.hyperparameters, fit.hyperparameters, rtol=1e-4)
    np.testing.assert_allclose(scaled.forecast(2).draws / units, fit.forecast(2).draws, atol=1e-3)
    np.testing.assert_allclose(reordered.mean("cov")[:, ::-1, ::-1], fit.mean("cov"), atol=1e-3)
    assert "effective observations" in str(fit.summary())
