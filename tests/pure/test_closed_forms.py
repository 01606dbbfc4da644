"""The pure functions of a closed form: their values, their derivatives, and what they refuse."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.distributions import Gamma, Normal
from numpyro.infer.util import log_density
from scipy import stats

import bvarjax as bv
from bvarjax.numerics import random

pytestmark = pytest.mark.usefixtures("x64")
P, KEY = bv.priors, jax.random.key(0)
DATA = pd.DataFrame(
    np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0) * [1.0, 3.0],
    pd.period_range("2000Q1", periods=30, freq="Q"),
    ["a", "b"],
)
Y = DATA.to_numpy()
MODEL = bv.BVAR(2, P.Conjugate(0.2, 2.0, 10.0, 3.0, 3.0))


@pytest.fixture(scope="module")
def var():
    return bv.pure.bind(MODEL, DATA)


def regressors(y, t):
    return np.r_[1.0, y[t - 1], y[t - 2]]


def assert_slope(function, point):
    """The gradient along a random direction is the central difference."""
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: leaf * rng.uniform(0.5, 1.0, np.shape(leaf)), point)
    along = jax.jit(jax.value_and_grad(lambda s: function(jax.tree.map(lambda a, b: a + s * b, point, direction))))
    slope = float(along(0.0)[1])
    assert slope == pytest.approx(float(along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, rel=1e-5) and abs(slope) > 1e-6


def test_the_posterior_is_that_of_a_fit(var):
    fit, posterior = bv.fit(MODEL, DATA, num_samples=10), var.posterior(Y)
    for name in ("coefs", "cov"):
        np.testing.assert_allclose(posterior.mean[name], fit.mean(name), rtol=1e-9)
    assert posterior.log_marginal_likelihood == pytest.approx(fit.log_marginal_likelihood)


@pytest.mark.slow
def test_the_prior_and_the_likelihood_make_the_posterior_that_least_squares_gives():
    mean, spread, scale = np.full((5, 2), 0.1), np.arange(1.0, 6.0), np.diag([1.0, 3.0])
    var = bv.pure.bind(bv.BVAR(2, P.NormalInverseWishart(0.1, spread, [1.0, 3.0], 6)), Y[:26])
    x, y, posterior = np.array([regressors(Y, t) for t in range(2, 26)]), Y[2:26], var.posterior(Y[:26])
    cov = np.linalg.inv(np.diag(1 / spread) + x.T @ x)
    coefs = cov @ (mean / spread[:, None] + x.T @ y)
    squares = scale + (y - x @ coefs).T @ (y - x @ coefs) + (coefs - mean).T @ ((coefs - mean) / spread[:, None])

    params = jax.tree.map(np.asarray, posterior.draw(KEY))
    exact = stats.matrix_normal(coefs, cov, params["cov"]).logpdf(params["coefs"])
    exact += stats.invwishart(30, squares).logpdf(params["cov"])
    joint = var.log_prior(params) + var.log_likelihood(params, Y[:26])
    assert joint - posterior.log_marginal_likelihood == pytest.approx(exact)

    ahead = regressors(Y, 26)
    student = stats.multivariate_t(ahead @ coefs, squares * (1 + ahead @ cov @ ahead) / 29, 29)
    assert posterior.log_predictive(Y[26:27]) == pytest.approx(student.logpdf(Y[26]))
    in_turn = student.logpdf(Y[26]) + var.posterior(Y[:27]).log_predictive(Y[27:28])
    assert posterior.log_predictive(Y[26:28]) == pytest.approx(in_turn)

    draws = jax.vmap(posterior.draw)(jax.random.split(KEY, 4000))
    assert stats.kstest(draws["cov"][:, 1, 1], stats.invgamma(14.5, scale=squares[1, 1] / 2).cdf).pvalue > 1e-4
    marginal = stats.t(29, coefs[1, 0], np.sqrt(cov[1, 1] * squares[0, 0] / 29))
    assert stats.kstest(draws["coefs"][:, 1, 0], marginal.cdf).pvalue > 1e-4


def test_a_predictive_density_integrates_to_one_over_the_row_that_it_scores():
    """It would not if the prior's scales, or anything else, were read off that row."""
    posterior = bv.pure.bind(bv.BVAR(1), DATA["a"][:12]).posterior(Y[:12, 0])
    grid = np.linspace(-60, 60, 2001)
    assert np.trapezoid(np.exp(jax.vmap(posterior.log_predictive)(grid[:, None])), grid) == pytest.approx(1, abs=1e-6)


def test_forecasts_and_responses_follow_the_recursion(var):
    params = jax.tree.map(np.asarray, var.posterior(Y).draw(KEY))
    path, responses = list(Y[:20]), [np.zeros((2, 2)), np.linalg.cholesky(params["cov"])]
    for t in range(20, 23):
        path.append(regressors(path, t) @ params["coefs"])
        responses.append(params["coefs"][1:3].T @ responses[-1] + params["coefs"][3:].T @ responses[-2])
    np.testing.assert_allclose(var.forecast(params, Y[:20], 3), path[20:])
    np.testing.assert_allclose(var.forecast(params, Y[18:20], 3), path[20:])
    np.testing.assert_allclose(var.irf(params, 3), responses[1:])


@pytest.mark.slow
def test_exogenous_regressors_and_a_known_scale():
    exog = np.random.default_rng(2).normal(size=(30, 1))
    model = bv.BVAR(2, MODEL.prior, bv.volatility.Pandemic(26, [3.0, 2.0], 0.5, 2))
    var = bv.pure.bind(model, Y, exog=exog)
    assert var.posterior(Y).log_marginal_likelihood == pytest.approx(bv.log_marginal_likelihood(model, Y, exog))
    params = var.posterior(Y).mean
    np.testing.assert_allclose(var.forecast(params, Y[:27], 1)[0], np.r_[regressors(Y, 27), exog[27]] @ params["coefs"])
    paths = jax.vmap(lambda key: var.forecast(params, Y, 1, key, exog=[[2.0]])[0, 0])(jax.random.split(KEY, 4000))
    law = stats.norm(np.r_[regressors(Y, 30), 2.0] @ params["coefs"][:, 0], 1.125 * params["base_cov"][0, 0] ** 0.5)
    assert stats.kstest(paths, law.cdf).pvalue > 1e-4
    with pytest.raises(bv.DataError, match=r"as exog, an array of the shape \(2, 1\)"):
        var.forecast(params, Y, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior, lags",
    [
        (P.Conjugate(0.2, 2.0, 10.0, 3.0, 3.0, 0.5, 2.0, 3.0), 10),
        (P.AsymmetricConjugate(0.2, 0.1, 2.0, 10.0, 3.0, 3.0, 0.5), 10),
        (P.Minnesota(0.2, 0.1, 10.0, 2.0, 1.0, 0.5, k_q=1.0), 10),
        (P.Diffuse(), 2),
    ],
    ids=["conjugate", "asymmetric", "minnesota", "diffuse"],
)
def test_gradients_in_the_hyperparameters_and_the_data(prior, lags):
    """With ten lags there are 21 regressors and 18 dates."""

    def loss(point):
        model, y = point
        var = bv.pure.bind(model, DATA[:28])
        posterior = var.posterior(y[:28])
        params = posterior.draw(KEY)
        paths = var.forecast(params, y[:28], 2, KEY).sum() + var.irf(posterior.mean, 2).sum()
        return paths + posterior.log_predictive(y[28:]) + var.log_likelihood(params, y[:28])

    assert_slope(loss, (bv.BVAR(lags, prior), Y))


@pytest.mark.slow
def test_smooth_gamma_draws_are_quantiles_and_have_their_derivative():
    shapes, key = np.tile([0.01, 0.4, 1.0, 7.0, 3000.0], (2000, 1)), random.smooth(random.key(0))
    chances = np.asarray(random.uniform(key, (2, *shapes.shape)))

    def exact(shapes):
        return stats.gamma.ppf(chances[0], shapes + 1) * chances[1] ** (1 / shapes)

    draws, slopes = jax.jvp(lambda shapes: random.gamma(key, shapes), (shapes,), (shapes,))
    np.testing.assert_allclose(draws, exact(shapes), rtol=1e-9, atol=1e-300)
    np.testing.assert_allclose(slopes, (exact(shapes * 1.000001) - exact(shapes * 0.999999)) / 2e-6, 1e-5, 1e-300)
    assert stats.kstest(draws[:, 1], stats.gamma(0.4).cdf).pvalue > 1e-4


def test_vmap_over_hyperparameters_and_data_sets_is_a_loop_and_is_traced_once():
    chex.clear_trace_counter()

    def score(lag_var, y):
        return bv.pure.bind(bv.BVAR(2, P.Conjugate(lag_var)), DATA).posterior(y).log_marginal_likelihood

    batched = jax.jit(jax.vmap(chex.assert_max_traces(score, n=1)))
    for values, ys in ([0.1, 0.5], [Y, Y[::-1]]), ([0.3, 0.2], [2 * Y, Y]):
        np.testing.assert_allclose(batched(np.array(values), np.array(ys)), list(map(score, values, ys)))


def test_a_bound_model_is_a_pytree_whose_methods_are_traced_once(var, monkeypatch):
    chex.clear_trace_counter()
    sweep = jax.jit(chex.assert_max_traces(lambda var, state: var.step(KEY, state, var.y), n=1))
    other = bv.pure.bind(bv.BVAR(2, P.Conjugate(0.5, 1.0, 10.0, 3.0, 3.0)), 2 * DATA.shift(4, freq="Q"))
    state = sweep(other, sweep(var, var.init(KEY, Y)))
    np.testing.assert_allclose(var.params(state)["cov"], other.record(state)["cov"])
    monkeypatch.setattr(P.Conjugate, "draw", None)
    other.params(state)


def test_a_new_binding_sees_a_change_in_a_prior_of_one_s_own():
    spread = {"value": 1.0}

    class Changing(bv.parts.NIWPrior):
        def distribution(self, measured, columns):
            var = jnp.full(columns.count, spread["value"])
            return bv.parts.normal_inverse_wishart(jnp.zeros((columns.count, 2)), var, jnp.ones(2), 4.0)

    first = bv.pure.bind(bv.BVAR(1, Changing()), Y).draw_prior(KEY)["coefs"]
    spread["value"] = 4.0
    np.testing.assert_allclose(bv.pure.bind(bv.BVAR(1, Changing()), Y).draw_prior(KEY)["coefs"], 2 * first)


def test_any_key_serves_and_two_methods_do_not_share_its_numbers(var):
    params = var.draw_prior(KEY)
    chex.assert_trees_all_equal(params, var.draw_prior(jax.random.PRNGKey(0)))
    assert not np.allclose(params["cov"], var.draw_prior(jax.random.key(0, impl="rbg"))["cov"])
    assert not np.allclose(var.simulate(KEY, params)[2], var.forecast(params, Y[:2], 1, KEY)[0])


def test_tables_are_matched_by_dates_and_names(var):
    params = {name: draws[0, 0] for name, draws in bv.fit(MODEL, DATA, num_samples=10).posterior.items()}
    assert var.log_likelihood(params, DATA.iloc[::-1, ::-1]) == pytest.approx(var.log_likelihood(params, Y))


def test_the_likelihood_serves_in_a_numpyro_model(var):
    params = var.posterior(Y).mean

    def model():
        numpyro.factor("y", var.log_likelihood(params | {"coefs": numpyro.sample("b", Normal().expand((5, 2)))}, Y))

    expected = stats.norm.logpdf(params["coefs"]).sum() + var.log_likelihood(params, Y)
    assert log_density(model, (), {}, {"b": params["coefs"]})[0] == pytest.approx(expected)


def test_sampled_hyperparameters_are_parameters():
    var = bv.pure.bind(bv.BVAR(2, P.Conjugate(bv.Sample(Gamma(2.0, 10.0), 0.2), 2.0, 10.0, 3.0, 3.0)), DATA)
    params = var.posterior(Y).mean
    given = bv.pure.bind(MODEL, DATA).log_prior(params)
    assert var.log_prior(params) == pytest.approx(given + stats.gamma(2, scale=0.1).logpdf(0.2))


def test_bad_input_is_named(var):
    params, gap = var.posterior(Y).mean, np.where(np.arange(30)[:, None] == 5, np.nan, Y)
    diffuse = bv.pure.bind(bv.BVAR(2, P.Diffuse()), DATA)
    for words, call in {
        "cannot be traced. Bind once": lambda: jax.jit(lambda y: bv.pure.bind(MODEL, y))(Y),
        "horizon sets the result's shape": lambda: jax.jit(var.irf)(params, 3),
        "key must be one JAX key": lambda: var.draw_prior(0),
        "For several, use jax.vmap": lambda: var.draw_prior(jax.random.split(KEY)),
        "params has no 'cov'": lambda: var.log_prior({"coefs": params["coefs"]}),
        r"params\['coefs'\] has the shape \(2, 5\)": lambda: var.simulate(KEY, params | {"coefs": params["coefs"].T}),
        "dates by 2 series": lambda: var.posterior(Y.T),
        "no column 'b'": lambda: var.posterior(DATA[["a"]]),
        "row 5 of 'a'": lambda: var.log_likelihood(params, gap),
        "needs the 30 of the data": lambda: var.init(KEY, Y[:20]),
        "needs at least 3": lambda: var.posterior(Y[:2]),
        "state must be what init": lambda: var.step(KEY, params, Y),
        "improper, so it has no draws": lambda: diffuse.draw_prior(KEY),
        "improper and has no marginal": lambda: diffuse.posterior(Y).log_marginal_likelihood,
        "Set stable=False": lambda: bv.pure.bind(bv.BVAR(2, stable=True), DATA),
        "no closed form": lambda: bv.pure.bind(bv.BVAR(2, P.Horseshoe()), DATA).posterior(Y),
        "has no chain": lambda: bv.pure.bind(bv.KernelVAR(1), DATA).init(KEY, Y),
    }.items():
        with pytest.raises((bv.ModelError, bv.DataError), match=words):
            call()


def test_jax_s_settings_are_left_alone():
    with jax.enable_x64(False):
        var = bv.pure.bind(MODEL, DATA)
        with pytest.raises(bv.ModelError, match="needs float64"):
            var.draw_prior(KEY)
        assert jnp.zeros(1).dtype == np.float32
