"""The pure functions of every family, against SciPy, against what the sampler records, and against a fit."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Gamma
from scipy import stats

import bvarjax as bv
from bvarjax.core.estimate import Settings
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import Solved
from tests import joint
from tests.pure.test_closed_forms import assert_slope

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")]
P, V, D, KEY = bv.priors, bv.volatility, bv.drift, jax.random.key(0)
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(24, 2)) * [1.0, 2.0]
ROWS = np.arange(24)[:, None]
GAPS = np.where(np.isin(ROWS, [0, 7, 23]) & [True, False], np.nan, Y)
MIXED = np.where((ROWS % 3 != 2) & [False, True], np.nan, Y)
PANEL = RNG.normal(size=(24, 5)) + Y[:, :1]
MINNESOTA = P.Minnesota(0.05, 0.02, 1.0, own_lag_mean=0.0, k_q=0.1)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

ONE_VAR = {
    "common": bv.BVAR(1, volatility=V.Common(), tails=bv.tails.StudentT()),
    "separate scales": bv.BVAR(1, tails=bv.tails.Outliers()),
    "normal Wishart": bv.BVAR(1, P.IndependentNormalWishart()),
    "SSVS": bv.BVAR(1, P.SSVS()),
    "selection": bv.BVAR(1, P.VariableSelection(), V.Common()),
    "steady state": bv.BVAR(1, P.SteadyState(0.0, 1.0)),
    "horseshoe": bv.BVAR(1, P.Horseshoe(), V.CogleySargent()),
    "order invariant": bv.BVAR(1, MINNESOTA, V.OrderInvariant(), tails=bv.tails.Outliers()),
    "factor volatility": bv.BVAR(1, MINNESOTA, V.Factor(1)),
    "Primiceri": bv.TVPVAR(1, P.TrainingSample(10)),
    "mean reverting": bv.TVPVAR(1, P.DataBased(), None, D.MeanReverting()),
    "breaks": bv.TVPVAR(1, MINNESOTA, None, D.MixtureInnovation()),
    "hierarchical": bv.TVPVAR(1, MINNESOTA, None, D.Hierarchical(np.eye(6, 2))),
    "trends": bv.BVAR(1, MINNESOTA, V.CogleySargent(), trends=bv.Trends()),
    "cointegrated": bv.BVAR(1, P.Cointegrated(1)),
    "regimes": bv.RegimeVAR(1),
    "triple gamma": bv.TVPVAR(1, P.TripleGamma(), V.CogleySargent()),
}


def same_law(ours, theirs):
    """For each element, the p-value of the test that two samples have one distribution."""
    columns = (np.reshape(np.asarray(draws), (len(draws), -1)).T for draws in (ours, theirs))
    return np.array([stats.ks_2samp(*pair, method="asymp").pvalue for pair in zip(*columns, strict=True)])


def swept(var, key, y, sweeps=2):
    def step(state, both):
        return var.step(both[0], state, y, adapt=both[1] < sweeps // 2), None

    return jax.lax.scan(step, var.init(key, y), (jax.random.split(key, sweeps), jnp.arange(sweeps)))[0]


@pytest.mark.parametrize("name", [name if name in ("common", "breaks") else slow(name) for name in ONE_VAR])
def test_every_method_can_be_traced_in_all_that_is_a_number(name):
    def everything(model, y):
        var = bv.pure.bind(model, Y)
        drawn, params = var.draw_prior(KEY), var.params(swept(var, KEY, y))
        assert jax.tree.map(jnp.shape, drawn) == jax.tree.map(jnp.shape, params)
        density = jax.grad(lambda y: var.log_prior(drawn) + var.log_likelihood(drawn, y))(y)
        return density, var.simulate(KEY, params), var.forecast(params, y, 3, KEY), var.irf(params, 4)

    shapes = jax.eval_shape(jax.vmap(everything, (None, 0)), ONE_VAR[name], np.stack([Y] * 5))
    assert [each.shape for each in shapes] == [(5, 24, 2), (5, 24, 2), (5, 3, 2), (5, 5, 2, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ONE_VAR if name not in ("normal Wishart", "selection")])
def test_the_likelihood_paths_and_responses_are_those_of_what_a_fit_keeps(name):
    """Forecasts are compared with a fit's own, from a fit whose every draw is this one."""
    model, count = ONE_VAR[name], 3000
    var = bv.pure.bind(model, Y)

    @jax.jit
    def run(keys):
        params = var.params(state := swept(var, KEY, Y))
        paths = jax.vmap(lambda key: (var.simulate(key, params), var.forecast(params, Y, 3, key)))(keys)
        return var.record(state), var.log_likelihood(params, Y), var.irf(params, 2), *paths

    record, likelihood, responses, replicas, forecasts = jax.tree.map(np.asarray, run(jax.random.split(KEY, count)))
    fit = copied(model, var, record, count)
    dates = len(fit._reduced.dates)
    coefs, cov = (np.stack([fit._reduced.at(date)[place][0] for date in range(dates)]) for place in (0, 1))
    scale = record.get("outlier_scale", np.ones((dates, 2)))
    roots = np.linalg.cholesky(cov * scale[:, :, None] * scale[:, None])

    def shocks(y):
        errors = y[..., -dates:, :] - coefs[:, 0] - (y[..., -dates - 1 : -1, None, :] @ coefs[:, 1:])[..., 0, :]
        return np.linalg.solve(roots, errors[..., None])[..., 0]

    assert likelihood == pytest.approx(stats.norm.logpdf(shocks(Y)).sum() - np.linalg.slogdet(roots)[1].sum())
    np.testing.assert_array_equal(replicas[0, :-dates], Y[:-dates])
    assert stats.kstest(shocks(replicas).ravel(), "norm").pvalue > 1e-4
    np.testing.assert_allclose(responses, fit.irf(2).draws.to_numpy()[0, 0].reshape(3, 2, 2), atol=1e-12)
    theirs = fit.forecast(3).draws.to_numpy()[0]
    assert same_law(forecasts, theirs).min() > 1e-5


def copied(model, var, record, count):
    """A fit whose every draw is this record."""
    observations, tuned = observe(Y), var._statement.model
    problem = model.prepare(observations)
    solved = Solved(model, observations, 0, problem, tuned, {}, {})
    draws = {name: np.broadcast_to(value, (1, count, *value.shape)) for name, value in record.items()}
    return bv.Fit(solved.assembled(Settings(count, num_chains=1), draws))


@pytest.mark.parametrize("name", [slow("order invariant"), slow("Primiceri"), slow("triple gamma")])
def test_gradients_in_the_hyperparameters_the_parameters_and_the_data(name):
    drawn = bv.pure.bind(ONE_VAR[name], Y).draw_prior(KEY)
    discrete = {name: drawn.pop(name) for name in ["outlier_scale"] if name in drawn}

    def density(point):
        var, (params, y) = bv.pure.bind(point[0], Y), point[1:]
        params = params | discrete
        return var.log_prior(params) + var.log_likelihood(params, y) + var.forecast(params, y, 2).sum()

    assert_slope(density, (ONE_VAR[name], drawn, Y))


@pytest.mark.slow
def test_prior_draws_follow_an_independent_simulator():
    count, rng = 4000, np.random.default_rng(1)
    var = bv.pure.bind(bv.TVPVAR(1, MINNESOTA, None), Y)
    ours = jax.vmap(var.draw_prior)(jax.random.split(KEY, count))
    x = np.column_stack([np.ones(23), Y[:-1]])
    s2 = np.array([np.linalg.lstsq(x[:, [0, i + 1]], Y[1:, i])[1].item() / 23 for i in range(2)])
    start_cov = np.diag(np.vstack([s2, np.where(np.eye(2), 0.05, 0.02 * s2 / s2[:, None])]).T.ravel())
    step_cov = joint.inverse_wishart(rng, joint.replicated(0.01 * start_cov, count), 8)
    theirs = {
        "drift_cov": step_cov,
        "coefs": joint.random_walk(rng, 0.0, start_cov, step_cov, 23)[:, 1:].reshape(count, 23, 2, 3).mT,
        "cov": joint.inverse_wishart(rng, joint.replicated(np.diag(s2), count), 4),
    }
    for name, draws in theirs.items():
        chances = same_law(ours[name], draws)
        assert chances.min() > 1e-4 / len(chances), name


TIGHT = P.Conjugate(bv.Sample(Gamma(4.0, 100.0)), 2.0, 1.0, 6.0, 6.0, 0.0)
INDEPENDENT = P.IndependentNormalWishart(minnesota=MINNESOTA)
CALIBRATED = {
    "hyperparameter": (bv.BVAR(1, TIGHT), Y),
    "volatility and tails": (bv.BVAR(1, MINNESOTA, V.CogleySargent(0.1), tails=bv.tails.StudentT(6.0)), Y),
    "trends": (bv.BVAR(1, INDEPENDENT, trends=bv.Trends()), Y),
    "drift": (bv.TVPVAR(1, MINNESOTA, None), Y),
    "mixed frequencies": (
        bv.BVAR(1, INDEPENDENT, aggregation={"y2": "mean"}),
        MIXED,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALIBRATED)
def test_simulation_based_calibration(name):
    """The true value and a chain's last draw are exchangeable, unless the chain is given other data.

    The prior spreads the volatility's level over orders of magnitude, so that chain needs longer to leave its start.
    """
    var, count = bv.pure.bind(*CALIBRATED[name]), 600

    @jax.jit
    def run(keys, factor):
        def study(key):
            truth = var.draw_prior(key)
            y = var.simulate(key, truth)
            drawn = var.params(swept(var, key, factor * y, 400 if name == "volatility and tails" else 60))
            return [params | {"likelihood": var.log_likelihood(params, y)} for params in (truth, drawn)]

        return jax.lax.map(study, keys)

    for factor in (1.0, 1.5):
        truth, drawn = jax.tree.map(np.asarray, run(jax.random.split(KEY, count), factor))
        varies = {name: values.reshape(count, -1).std(axis=0) > 0 for name, values in truth.items()}
        scores = joint.z_scores(
            *({n: v.reshape(count, -1)[:, varies[n]] for n, v in p.items()} for p in (truth, drawn))
        )
        assert (max(map(abs, scores.values())) < stats.norm.isf(joint.LEVEL / 2 / len(scores))) == (factor == 1.0)


@pytest.mark.slow
def test_missing_values_are_integrated_out_of_the_likelihood_and_the_forecast():
    y = np.where(np.isin(ROWS, [7, 23]) & [True, False], np.nan, Y)
    var = bv.pure.bind(bv.BVAR(1, missing="estimate"), y)
    coefs, cov = np.array([[0.1, 0.2], [0.5, 0.1], [-0.2, 0.3]]), np.array([[1.0, 0.5], [0.5, 2.0]])
    inverse = np.linalg.inv(np.eye(48) - np.kron(np.eye(24, k=-1), coefs[1:].T))
    mean = inverse @ (np.tile(coefs[0], 24) + np.r_[y[0] @ coefs[1:], np.zeros(46)])
    joint_cov, values = inverse @ np.kron(np.eye(24), cov) @ inverse.T, y[1:].ravel()
    seen, params = np.flatnonzero(~np.isnan(values)), {"coefs": coefs, "cov": cov}
    block = joint_cov[np.ix_(seen, seen)]
    assert var.log_likelihood(params, y) == pytest.approx(
        stats.multivariate_normal(mean[seen], block).logpdf(values[seen])
    )
    ahead = mean[-2:] + joint_cov[-2:, seen] @ np.linalg.solve(block, values[seen] - mean[seen])
    np.testing.assert_allclose(var.forecast(params, y, 1)[0], ahead)
    np.testing.assert_array_equal(np.isnan(var.simulate(KEY, params)), np.isnan(y))
    assert_slope(lambda point: var.log_likelihood(*point) + var.forecast(*point, 2).sum(), (params, np.nan_to_num(y)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, data",
    [
        (bv.FAVAR(1, observed="y5", slow=["y1", "y2"], var=bv.BVAR(1), method="pca"), PANEL),
        (bv.DFM(1, 1, aggregation={"y2": "mean"}), np.where((ROWS % 3 != 2) & (np.arange(5) == 1), np.nan, PANEL)),
        (bv.KernelVAR(1, bandwidth=8.0, varying="cov"), Y),
        (bv.TVPVAR(1, MINNESOTA, None, missing="estimate"), GAPS),
    ],
    ids=["FAVAR", "DFM", "kernel", "gaps"],
)
def test_other_chains_run_on_the_data_that_they_are_given(model, data):
    var = bv.pure.bind(model, data)
    statement = var._statement
    both = [
        each._replace(var=None) if "var" in each._fields else each
        for each in (statement.with_series(data), statement.data)
    ]
    for ours, bound in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_allclose(ours, bound, atol=1e-12)
    params = jax.jit(jax.vmap(lambda y: var.params(swept(var, KEY, y, 10))))(np.stack([data, data, data + 20]))
    for name, values in params.items():
        assert np.isfinite(values).all() and np.allclose(values[0], values[1]), name
    assert not np.allclose(params["coefs"][0], params["coefs"][2], atol=0.1)


def test_principal_components_keep_their_weights():
    var = bv.pure.bind(bv.FAVAR(1, observed="y5", slow=["y1", "y2"], var=bv.BVAR(1), method="pca"), PANEL)
    data = var._statement.data
    np.testing.assert_allclose(var._statement.with_series(PANEL[::-1]).components, data.components[::-1], atol=1e-12)
    with pytest.raises(bv.ModelError, match="It offers init"):
        var.draw_prior(KEY)


def test_a_kernel_var_has_a_likelihood_and_no_prior():
    var, kernel = (bv.pure.bind(model, Y) for model in (bv.BVAR(1), bv.KernelVAR(1)))
    params = var.posterior(Y).mean
    dated = joint.replicated(params, 23)
    assert kernel.log_likelihood(dated, Y) == pytest.approx(var.log_likelihood(params, Y))
    np.testing.assert_allclose(kernel.forecast(dated, Y, 2), var.forecast(params, Y, 2))
    with pytest.raises(bv.ModelError, match="none for the paths"):
        kernel.log_prior(dated)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build, data",
    [
        (lambda value: bv.BVAR(3, P.Minnesota(value), V.CogleySargent()), Y),
        (lambda value: bv.TVPVAR(1, P.Minnesota(value, k_q=0.1), None), Y),
        (lambda value: bv.FAVAR(1, observed="y5", var=bv.BVAR(3, P.Conjugate(value)), method="gibbs"), PANEL),
        (lambda value: bv.KernelVAR(3, P.Conjugate(value), bandwidth=50 * value, varying="coefs"), Y),
        (lambda value: bv.BVAR(1, P.Conjugate(value), missing="estimate"), GAPS),
    ],
    ids=["BVAR", "TVPVAR", "FAVAR", "kernel", "gaps"],
)
def test_chains_under_vmap_over_hyperparameters_are_those_of_each_value(build, data):
    chex.clear_trace_counter()

    def last(value):
        var = bv.pure.bind(build(value), data)
        return var.record(swept(var, KEY, data))["cov"]

    batched = jax.jit(jax.vmap(chex.assert_max_traces(last, n=1)))
    first, second = batched(jnp.array([0.1, 0.3])), batched(jnp.array([0.3, 0.1]))
    np.testing.assert_allclose(first, second[::-1], rtol=1e-8)
    np.testing.assert_allclose(first[0], last(0.1), rtol=1e-6)
    assert not np.allclose(first[0], first[1])
