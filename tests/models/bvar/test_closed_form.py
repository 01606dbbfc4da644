"""The conjugate BVAR against textbook formulas, and against Chan, Jacobi and Zhu's Table 2."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from numpyro.distributions import Gamma, Uniform
from scipy import optimize, stats

import bvarjax as bv
from bvarjax.core import program

DATA = bv.datasets.us_macro()
NAMES = ["lag_var", "lag_decay", "intercept_var", "cov_df", "cov_scale"]
KAPPA = [0.2, 1.5, 20.0, 2.0, 1.5]
MODEL = bv.BVAR(2, bv.priors.Conjugate(*KAPPA, own_lag_mean=0.5))


def textbook(y, lags=2, kappa=KAPPA, own=0.5):
    """The regression and its prior (mean, precision, scale, df), from the paper's section 2.1."""
    n, dates = y.shape[1], range(lags, len(y))
    x = np.array([[1.0, *y[t - lags : t][::-1].ravel()] for t in dates])
    s2 = np.array([np.linalg.lstsq(x[:, [0, *range(1 + r, x.shape[1], n)]], y[lags:, r])[1][0] for r in range(n)])
    s2 /= len(dates)
    var = [kappa[2]] + [kappa[0] / (lag ** kappa[1] * s) for lag in range(1, lags + 1) for s in s2]
    prior = own * np.eye(x.shape[1], n, -1), np.diag(1 / np.array(var)), kappa[4] * np.diag(s2), kappa[3] + n + 1
    return x, y[lags:], prior


def updated(x, y, prior):
    mean, precision, scale, df = prior
    new_precision = precision + x.T @ x
    new_mean = np.linalg.solve(new_precision, precision @ mean + x.T @ y)
    errors, shift = y - x @ new_mean, new_mean - mean
    return new_mean, new_precision, scale + errors.T @ errors + shift.T @ precision @ shift, df + len(y)


def sum_of_predictive_densities(x, y, prior):
    total = 0.0
    for t in range(len(y)):
        mean, precision, scale, df = updated(x[:t], y[:t], prior)
        df -= y.shape[1] - 1
        shape = (1 + x[t] @ np.linalg.solve(precision, x[t])) * scale / df
        total += stats.multivariate_t(x[t] @ mean, shape, df).logpdf(y[t])
    return total


@pytest.mark.parametrize("rows", [len(DATA), 9], ids=["long", "more coefficients than dates"])
def test_marginal_likelihood_and_means_equal_the_textbook(rows):
    fit = bv.fit(MODEL, DATA.iloc[:rows])
    regression = textbook(DATA.to_numpy()[:rows])
    mean, _, scale, df = updated(*regression)
    assert fit.log_marginal_likelihood == pytest.approx(sum_of_predictive_densities(*regression), abs=1e-7)
    np.testing.assert_allclose(fit.mean("coefs"), mean, rtol=1e-7)
    np.testing.assert_allclose(fit.mean("cov"), scale / (df - 5), rtol=1e-7)


def test_draws_have_the_dense_posteriors_moments():
    posterior = bv.fit(MODEL, DATA.iloc[:30], num_samples=10_000).posterior
    mean, precision, scale, df = updated(*textbook(DATA.to_numpy()[:30]))
    cov = scale / (df - 5)
    root = np.linalg.cholesky(np.kron(np.linalg.inv(precision), cov))
    white = np.linalg.solve(root, (posterior.coefs.values - mean).reshape(20_000, -1).T).T
    pairs = np.triu_indices(len(root))
    errors = np.column_stack(
        [
            white,
            white[:, pairs[0]] * white[:, pairs[1]] - (pairs[0] == pairs[1]),
            (posterior.cov.values - cov).reshape(20_000, -1),
        ]
    )
    z = errors.mean(axis=0) / stats.sem(errors)
    assert np.abs(z).max() < stats.norm.isf(1e-4 / 2 / len(z))


@pytest.mark.slow
def test_gradient_and_hessian_agree_with_finite_differences(x64):
    y = DATA.to_numpy()

    @jax.jit
    def at(kappa):
        return bv.log_marginal_likelihood(bv.BVAR(2, bv.priors.Conjugate(*kappa, own_lag_mean=0.5)), y)

    assert at(np.array(KAPPA)) == pytest.approx(bv.fit(MODEL, DATA).log_marginal_likelihood, abs=1e-8)
    gradient = jax.jit(jax.grad(bv.log_marginal_likelihood))(MODEL, y).prior
    hessian = jax.jit(jax.hessian(at))(np.array(KAPPA))
    for i, (name, step) in enumerate(zip(NAMES, np.diag(1e-3 * np.array(KAPPA)), strict=True)):
        up, middle, down = (float(at(KAPPA + sign * step)) for sign in (1, 0, -1))
        assert getattr(gradient, name) == pytest.approx((up - down) / (2 * step[i]), rel=1e-4)
        assert hessian[i, i] == pytest.approx((up - 2 * middle + down) / step[i] ** 2, rel=1e-3)


def test_default_models_gradient_goes_into_optax_and_vmap(x64):
    model, samples = bv.BVAR(2), np.stack([DATA.to_numpy(), DATA.to_numpy()[::-1]])
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(bv.log_marginal_likelihood), in_axes=(None, 0)))
    values, gradients = evaluate(model, samples)
    solver = optax.sgd(-1e-5)
    updates, _ = solver.update(jax.tree.map(lambda leaf: leaf[0], gradients), solver.init(model))
    moved = optax.apply_updates(model, updates)
    assert float(moved.prior.lag_var) == pytest.approx(0.05 + 1e-5 * gradients.prior.lag_var[0])
    assert bv.fit(moved, DATA).log_marginal_likelihood > values[0]


def test_single_precision_is_refused():
    with pytest.raises(bv.ModelError, match="float64"):
        bv.log_marginal_likelihood(MODEL, DATA)


def with_lag_var(value):
    return dataclasses.replace(MODEL, prior=dataclasses.replace(MODEL.prior, lag_var=value))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_posterior_mode_equals_scipys(optimizer):
    def loss(value):
        return -bv.fit(with_lag_var(value), DATA, num_samples=1).log_marginal_likelihood - stats.gamma.logpdf(
            value, 20, scale=0.01
        )

    best = optimize.minimize_scalar(loss, bounds=(0.001, 1), options={"xatol": 1e-8})
    fit = bv.fit(with_lag_var(bv.Optimize(0.5, prior=Gamma(20, 100))), DATA, optimizer=optimizer)
    assert fit.hyperparameters["lag_var"] == pytest.approx(best.x, rel=1e-4)
    assert fit.hyperparameters["lag_decay"] == 1.5
    assert fit.diagnostics().facts["optimiser"] == "converged"


def test_an_optimum_on_a_boundary_warns_by_name():
    with pytest.warns(bv.ConvergenceWarning, match="boundary.* lag_var"):
        fit = bv.fit(with_lag_var(bv.Optimize(2.0, prior=Uniform(1, 3))), DATA)
    assert fit.hyperparameters["lag_var"] == pytest.approx(1, abs=1e-3)


def test_an_unfinished_search_warns_by_name():
    with pytest.warns(bv.ConvergenceWarning, match="did not converge in lag_var"):
        bv.fit(with_lag_var(bv.Optimize(5.0)), DATA, optimizer=optax.sgd(1e-7))


@pytest.mark.slow
@pytest.mark.parametrize("levels", [False, True])
def test_rescaling_rescales_the_results_and_nothing_else(levels):
    data = DATA.cumsum() / 4 + 800 if levels else DATA
    factors = np.array([0.01, 1e4, 1.0, 0.01])
    fit, scaled = bv.fit(bv.BVAR(2), data), bv.fit(bv.BVAR(2), data * factors)
    np.testing.assert_allclose(scaled.hyperparameters, fit.hyperparameters, rtol=1e-4)
    jacobian = (len(data) - 2) * np.log(factors).sum()
    assert scaled.log_marginal_likelihood == pytest.approx(fit.log_marginal_likelihood - jacobian, abs=1e-3)
    np.testing.assert_allclose(scaled.forecast(4).draws / factors, fit.forecast(4).draws, atol=1e-3)


def test_reordering_changes_nothing():
    fit, reordered = bv.fit(bv.BVAR(2), DATA), bv.fit(bv.BVAR(2), DATA.iloc[:, ::-1])
    mean = fit.mean("coefs")
    np.testing.assert_allclose(reordered.mean("coefs").reindex_like(mean), mean, atol=1e-5)


def test_own_lag_means_by_name_fall_back_on_the_automatic_choice():
    prior = dataclasses.replace(MODEL.prior, lag_var=1e-12, own_lag_mean={"inflation": 0.7})
    fit = bv.fit(bv.BVAR(2, prior), DATA)
    np.testing.assert_allclose(np.diag(fit.mean("coefs")[1:5]), [0, 0.7, 1, 1], atol=1e-6)
    assert "own_lag_mean" in str(fit.summary())


def test_exogenous_regressors_are_estimated_and_enter_forecasts():
    rng = np.random.default_rng(0)
    oil = rng.standard_normal(300)
    fit = bv.fit(bv.BVAR(1, bv.priors.Conjugate(*KAPPA), intercept=False), 3 * oil + rng.standard_normal(300), exog=oil)
    assert list(fit.posterior.regressor.values) == ["y1.l1", "x1"]
    assert fit.mean("coefs").sel(regressor="x1").item() == pytest.approx(3, abs=4 / np.sqrt(300))
    shift = fit.forecast(1, exog=[1.0]).draws - fit.forecast(1, exog=[0.0]).draws
    assert shift.shape == (2, 1000, 1, 1)
    np.testing.assert_allclose(shift.squeeze(), fit.posterior.coefs.sel(regressor="x1").squeeze())
    with pytest.raises(bv.ModelError, match="exog="):
        fit.forecast(1)


def test_new_values_seeds_and_lengths_of_run_compile_nothing():
    bv.fit(with_lag_var(bv.Optimize(0.5, prior=Gamma(20, 100))), DATA)
    before = program.programs_built
    prior = bv.priors.Conjugate(bv.Optimize(0.1, prior=Gamma(2, 3.5)), 1, 2, 3, 4)
    bv.fit(bv.BVAR(2, prior), DATA.add_prefix("new "), seed=5, num_samples=7, num_chains=3, thin=2, num_warmup=1)
    assert program.programs_built == before


@pytest.mark.parametrize(
    ("optimised", "kappa", "log_ml"),
    [
        (0, [0.05, 1, 100, 1, 1], 11093.39),
        (3, [0.0512, 3.174, 28.20, 1, 1], 11215.68),
        (5, [0.0406, 3.239, 24.16, 12.98, 10.33], 11395.34),
    ],
)
def test_table_2(shared, optimised, kappa, log_ml):
    start = [bv.Optimize(value) if i < optimised else value for i, value in enumerate([0.05, 1, 100, 1, 1])]
    data = bv.read(shared / "data/us_eighteen_variables.csv")
    fit = bv.fit(bv.BVAR(4, bv.priors.Conjugate(*start, own_lag_mean=0)), data, num_samples=10)
    assert fit.log_marginal_likelihood == pytest.approx(log_ml, abs=0.02)
    np.testing.assert_allclose(fit.hyperparameters[NAMES], kappa, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [bv.priors.Conjugate(*KAPPA, own_lag_mean=0.5), bv.priors.AsymmetricConjugate()])
def test_the_gradient_in_the_data_with_more_regressors_than_dates(x64, prior):
    y, direction = np.random.default_rng(0).normal(size=(2, 16, 6))
    value = jax.jit(lambda y: bv.log_marginal_likelihood(bv.BVAR(3, prior), y))
    difference = (value(y + 1e-6 * direction) - value(y - 1e-6 * direction)) / 2e-6
    assert np.sum(np.array(jax.jit(jax.grad(value))(y)) * direction) == pytest.approx(float(difference), rel=1e-5)


def test_under_vmap_no_stack_of_matrices_reaches_lapack(x64):
    """Two such calls at once can deadlock XLA's threads."""
    slopes = jax.vmap(jax.grad(lambda y: bv.log_marginal_likelihood(MODEL, y)))
    calls = [line for line in jax.jit(slopes).lower(np.ones((7, 30, 4))).as_text().splitlines() if "@lapack" in line]
    assert calls and not any("tensor<7x" in line for line in calls)


def test_a_mark_in_an_ordinary_field_is_refused():
    class Own(bv.priors.Diffuse):
        widths: object = 1.0

    for value in bv.Optimize(1.0), {"a": [bv.Sample(Gamma(2.0, 2.0), 1.0)]}:
        with pytest.raises(bv.ModelError, match="widths is not a hyperparameter"):
            Own(value)
