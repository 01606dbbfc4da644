"""Each part's statement: its density against SciPy's, and its agreement with its coordinates and its sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.distributions import Beta, Gamma, Normal
from scipy import stats

import bvarjax as bv
from bvarjax.core.design import Anchor, lagged
from bvarjax.core.hyper import as_float64
from bvarjax.core.marks import normalised
from bvarjax.core.sampler import Context, CurrentVAR, Precision
from bvarjax.core.spec import with_values
from bvarjax.core.trace import Drawing, Scoring
from bvarjax.data.observations import observe
from bvarjax.numerics import random
from bvarjax.numerics.standardised import Decoding, Encoding
from bvarjax.volatility.constant import _Constant
from bvarjax.volatility.selected import _Selected

pytestmark = pytest.mark.usefixtures("x64")
P, V, D = bv.priors, bv.volatility, bv.drift
N, K, T = 2, 3, 14
SAMPLE = np.random.default_rng(0).standard_normal((T + 1, N)) * [1.0, 2.0]
X, Y = np.column_stack([np.ones(T), SAMPLE[:-1]]), SAMPLE[1:]
S2 = np.array([np.linalg.lstsq(X[:, [0, i + 1]], Y[:, i])[1].item() / T for i in range(N)])
MINNESOTA = P.Minnesota(0.3, 0.1, 4.0, own_lag_mean=0.0, k_q=0.2)
SD = np.sqrt(np.vstack([4 * S2, np.where(np.eye(N), 0.3, 0.1 * S2 / S2[:, None])]))
START_COV = np.diag(SD.T.ravel() ** 2)
CONJUGATE = {"lag_decay": 2.0, "intercept_var": 4.0, "cov_df": 3.0, "cov_scale": 2.0, "own_lag_mean": 0.0}


def evaluated(model, known_scale=1.0):
    """The parameters after two sweeps, and their log prior.

    On the way, the likelihood that the statement gives them must be that of the coefficients and covariances that the
    sampler records.
    """
    problem = model.prepare(observe(SAMPLE))
    bound, hyperpriors = as_float64(problem.model), normalised(problem.model)
    sampler, design = bound.sampler(Context(hyperpriors)), lagged(SAMPLE, 1, True)

    @jax.jit
    def run(data):
        keys = jax.random.split(random.key(0))
        state = jax.lax.scan(lambda s, key: (sampler.sweep(key, s, data), None), sampler.init(keys[0], data), keys)[0]
        params = sampler.params(state, data)
        var = bound.declare(data._replace(design=design), trace := Scoring(hyperpriors, params))
        assert trace.params.keys() == params.keys()
        return params, sampler.record(state, data), trace.total, var.log_likelihood(design)

    params, record, prior, likelihood = jax.tree.map(np.asarray, run(problem.data))
    coefs, scale = np.broadcast_to(record["coefs"], (T, K, N)), record.get("outlier_scale", np.ones((T, N)))
    if "cov" not in record:
        scale = scale * np.reshape(known_scale * np.exp(record.get("log_vol", 0.0)), (-1, 1))
    cov = record.get("cov", record.get("base_cov")) * scale[:, :, None] * scale[:, None]
    assert likelihood == pytest.approx(sum(normal(Y[t] - X[t] @ coefs[t], cov[t]) for t in range(T)))
    return params, float(prior)


def normal(x, cov):
    return np.sum(stats.multivariate_normal(cov=cov).logpdf(x))


def scalars(x, sd):
    return stats.norm.logpdf(x, 0, sd).sum()


def wishart(cov, df=N + 2, scale=None):
    return stats.invwishart(df, np.diag(S2) if scale is None else scale).logpdf(cov)


def autoregression(gaps, persistence, step_sd):
    first = scalars(gaps[0], step_sd / np.sqrt(1 - persistence**2))
    return first + scalars(gaps[1:] - persistence * gaps[:-1], step_sd)


def walk(path, mean, start_cov, step_cov):
    """Of dates 1..T, with the start integrated out."""
    return normal(path[0] - mean, start_cov + step_cov) + normal(np.diff(path, axis=0), step_cov)


def path_of(params):
    return np.concatenate([params["coefs_start"][None], params["coefs"]]).mT.reshape(T + 1, -1)


def of_start_and_q(params):
    return normal(path_of(params)[0], START_COV) + wishart(params["drift_cov"], K * N + 2, 0.2**2 * START_COV)


NIW = P.NormalInverseWishart(0.1, [4, 1, 2], [1, 3], 6)


def of_niw(params):
    cov = params.get("cov", params.get("base_cov"))
    of_coefs = stats.matrix_normal(np.full((K, N), 0.1), np.diag([4, 1, 2]), cov).logpdf(params["coefs"])
    return of_coefs + wishart(cov, 6, np.diag([1, 3]))


def test_conjugate_with_a_known_scale():
    scale = np.r_[np.ones(9), 3, 2, 1 + 0.5 ** np.arange(1, 4)]
    params, prior = evaluated(bv.BVAR(1, NIW, V.Pandemic(10, [3.0, 2.0], 0.5, 2)), scale)
    assert prior == pytest.approx(of_niw(params))


@pytest.mark.slow
def test_conjugate_with_a_common_volatility_and_student_tails():
    """The hyperprior of vol_sd is cut at zero, which leaves it half its mass."""
    common = V.Common(vol_sd=bv.Sample(Normal(0.0, 0.5), 0.2), vol_persistence=0.8)
    params, prior = evaluated(bv.BVAR(1, NIW, common, tails=bv.tails.StudentT(5.0)))
    scale, sd = params["outlier_scale"], params["vol_sd"]
    of_scales = np.sum(stats.chi.logpdf(1 / scale, 5, scale=5**-0.5) - 2 * np.log(scale))
    of_path = autoregression(params["log_vol"], 0.8, sd) + stats.halfnorm(scale=0.5).logpdf(sd)
    assert prior == pytest.approx(of_niw(params) + of_scales + of_path)


@pytest.mark.slow
def test_the_asymmetric_prior_s_score_averages_to_the_gradient_of_its_marginal_likelihood():
    """Fisher's identity. With equal shrinkage the prior is `Conjugate`, which fixes its constant."""
    problem = bv.BVAR(1, P.AsymmetricConjugate(0.3, 0.1, **CONJUGATE)).prepare(observe(SAMPLE))
    prior, data = as_float64(problem.model.coefs.prior), problem.data.calibration.coefs.early
    point = {"own_var": 0.3, "cross_var": 0.1, "cov_df": 3.0, "cov_scale": 2.0}

    @jax.jit
    def run(keys):
        draws = jax.vmap(prior.draw, (0, None))(keys, prior.posterior(data))
        scores = jax.vmap(jax.grad(lambda v, *draw: with_values(prior, v).log_prior(*draw, data)), (None, 0, 0))
        exact = jax.grad(lambda v: with_values(prior, v).log_marginal_likelihood(data))(point)
        equal = with_values(prior, {"cross_var": 0.3}), P.Conjugate(0.3, **CONJUGATE)
        return scores(point, *draws), exact, [each.log_prior(draws[0][0], draws[1][0], data) for each in equal]

    scores, exact, equal = run(jax.random.split(random.key(0), 20_000))
    for name, values in scores.items():
        assert abs(values.mean() - exact[name]) < 5 * values.std() / np.sqrt(len(values))
    assert equal[0] == pytest.approx(equal[1])


def test_steady_state_with_a_constant_covariance():
    params, prior = evaluated(bv.BVAR(1, P.SteadyState(1.0, 0.5, minnesota=MINNESOTA)))
    of_coefs = scalars(params["coefs"][1:], SD[1:]) + scalars(params["steady_state"] - 1, 0.5)
    assert prior == pytest.approx(of_coefs + wishart(params["cov"]))


def test_selection_of_coefficients_with_a_common_volatility():
    selecting = P.SSVS(0.1, 3.0, "minnesota", minnesota=MINNESOTA, inclusion_prob=0.3)
    params, prior = evaluated(bv.BVAR(1, selecting, V.Common(vol_sd=0.2, vol_persistence=0.8)))
    of_coefs = scalars(params["coefs"], np.where(params["inclusion"], 3, 0.1) * SD)
    of_errors = wishart(params["base_cov"]) + autoregression(params["log_vol"], 0.8, 0.2)
    assert prior == pytest.approx(of_coefs + stats.bernoulli(0.3).logpmf(params["inclusion"]).sum() + of_errors)


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [None, 0.8])
def test_horseshoe_with_cogley_and_sargent_s_volatility(persistence):
    model = bv.BVAR(1, P.Horseshoe(0.3**0.5, 0.1**0.5, 0.0), V.CogleySargent(0.2, vol_persistence=persistence))
    (params, prior), level = evaluated(model), np.log(S2) / 2
    sd = np.vstack([10 * np.sqrt(np.mean(Y**2, 0)), SD[1:] * params["local_scale"]])
    expected = scalars(params["coefs"], sd) + stats.halfcauchy.logpdf(params["local_scale"]).sum()
    expected += scalars(params["relations"][1, 0], 2 * np.sqrt(S2[1] / S2[0]))
    if persistence is None:
        expected += walk(params["log_vol"], level, 4 * np.eye(N), 0.04 * np.eye(N))
    else:
        mean = params["log_vol_mean"]
        expected += scalars(mean - level, 2) + autoregression(params["log_vol"] - mean, 0.8, 0.2)
    assert prior == pytest.approx(expected)


@pytest.mark.slow
def test_order_invariant_volatility_with_outliers():
    volatility = V.OrderInvariant(0.49, vol_sd=bv.Sample(Gamma(4.0, 16.0), 0.2), vol_persistence=0.8)
    tails = bv.tails.Outliers(0.3, sizes=[2, 3], robust_scales=False)
    params, prior = evaluated(bv.BVAR(1, MINNESOTA, volatility, tails=tails))
    expected = scalars(params["coefs"], SD) + scalars(params["shock_rows"] - np.diag(S2**-0.5), 0.7 / np.sqrt(S2))
    expected += autoregression(params["shock_log_vol"], 0.8, params["vol_sd"])
    expected += stats.gamma(4, scale=1 / 16).logpdf(params["vol_sd"]).sum()
    assert prior == pytest.approx(expected + np.log(np.where(params["outlier_scale"] > 1, 0.15, 0.7)).sum())


def test_factor_volatility():
    params, prior = evaluated(bv.BVAR(1, MINNESOTA, V.Factor(2, 2.25, 0.5, vol_sd=0.2, vol_persistence=0.8)))
    mean = params["log_vol_mean"]
    expected = scalars(params["coefs"], SD) + scalars(params["error_loadings"], 1.5 * np.sqrt(S2)[:, None])
    expected += scalars(mean[:N] - np.log(S2) / 2, 0.5) + autoregression(params["log_vol"] - mean, 0.8, 0.2)
    assert prior == pytest.approx(expected) and not mean[N:].any()


@pytest.mark.slow
def test_a_random_walk_with_primiceri_s_volatility():
    (params, prior), ratio = evaluated(bv.TVPVAR(1, MINNESOTA, V.Primiceri(0.3, 0.1))), S2[1] / S2[0]
    expected = of_start_and_q(params) + normal(np.diff(path_of(params), axis=0), params["drift_cov"])
    of_relation, of_log_vol = params["relation_cov"].item(), params["log_vol_cov"]
    expected += walk(params["relations"][:, 1, :1], 0, 4 * ratio, of_relation) + wishart(of_relation, 2, 0.18 * ratio)
    expected += walk(params["log_vol"], np.log(S2) / 2, np.eye(N), of_log_vol)
    assert prior == pytest.approx(expected + wishart(of_log_vol, N + 1, 0.1**2 * (N + 1) * np.eye(N)))


@pytest.mark.slow
def test_data_based_with_mean_reversion():
    drift = D.MeanReverting(bv.Sample(Beta(5.0, 2.0), 0.7), ssvs=True)
    params, prior = evaluated(bv.TVPVAR(1, P.DataBased("objective", k_q=0.1), None, drift))
    units = np.column_stack([np.mean(Y**2, axis=0), Y.var(axis=0)[:, None] / Y.var(axis=0)])
    var, path, rho = (units * params["prior_var"].T).ravel(), path_of(params), params["persistence"]
    gaps, step_var = path - path[0], np.diag(params["drift_cov"])
    expected = scalars(path[0], var**0.5) + scalars(gaps[1:] - rho * gaps[:-1], step_var**0.5)
    expected += stats.invgamma(3, scale=0.1 * var).logpdf(step_var).sum() + wishart(params["cov"])
    expected += np.log(stats.beta(5, 2).pdf(rho) / 2 + stats.halfnorm(scale=0.1).pdf(rho) / 2).sum()
    expected += stats.invgamma(1.5, scale=1.5 / params["delta"]).logpdf(params["prior_var"][1:]).sum()
    assert prior == pytest.approx(expected + stats.gamma(2).logpdf(params["delta"]).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "drift", [D.MixtureInnovation(0.4, "equation"), D.Hierarchical(np.eye(K * N, 2), 0.2)], ids=repr
)
def test_breaks_and_trends(drift):
    params, prior = evaluated(bv.TVPVAR(1, MINNESOTA, None, drift))
    expected, path, step_cov = of_start_and_q(params), path_of(params), params["drift_cov"]
    if "breaks" in params:
        for step, seen in zip(np.diff(path, axis=0), np.repeat(params["breaks"] > 0, K, axis=1), strict=True):
            expected += normal(step[seen], step_cov[np.ix_(seen, seen)]) if seen.any() else 0
        expected += stats.bernoulli(0.4).logpmf(params["breaks"]).sum()
    else:
        expected += normal(path[1:] - path[0] - params["trends"] @ np.eye(2, K * N), step_cov)
        expected += walk(params["trends"], 0, 0, params["trend_cov"])
        expected += wishart(params["trend_cov"], 22, 0.2**2 * 22 * np.eye(2))
    assert prior == pytest.approx(expected + wishart(params["cov"]))


@pytest.mark.slow
def test_triple_gamma():
    params, prior = evaluated(bv.TVPVAR(1, P.TripleGamma(1.0, 3.0, 2.0, 4.0), None))

    def of_log(law, log_value):
        return np.sum(law.logpdf(np.exp(log_value)) + log_value)

    expected = of_log(stats.chi2(1), params["drift_log_step"] - params["drift_log_var"]) + wishart(params["cov"])
    for kind, law in ("level", stats.f(1, 3)), ("drift", stats.f(2, 4)):
        scale = params[f"{kind}_log_scale"]
        expected += of_log(law, params[f"{kind}_log_var"].T - scale) + of_log(law, -scale)
    assert prior == pytest.approx(expected + scalars(params["start_shocks"], 1) + scalars(params["drift_shocks"], 1))


FREE = {
    "cov": np.tri(3, dtype=bool),
    "log_vol_cov": np.tri(3, dtype=bool),
    "relations": np.tri(3, k=-1, dtype=bool),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "volatility", [_Constant(), _Selected(0.3, 2.0, 3.0, 2.0), V.Primiceri(0.3, 0.2), V.CogleySargent(0.2)], ids=repr
)
def test_the_density_of_the_coordinates_is_the_prior_times_their_jacobian(volatility):
    anchor, key = Anchor(jnp.array([[1.0, 0.4, -0.3], [0.4, 2.0, 0.5], [-0.3, 0.5, 0.7]]), 4.0), random.key(1)

    def decoded(point):
        volatility.declare(trace := Decoding({}, key, point), anchor, 3)
        free = [value[..., FREE[name]] if name in FREE else value for name, value in trace.params.items()]
        return ravel_pytree(free)[0], trace.params, trace.total

    @jax.jit
    def run():
        params = volatility.draw_prior(key, anchor, 3)
        volatility.declare(trace := Encoding({}, key, params), anchor, 3)
        point, unravel = ravel_pytree(trace.coordinates)
        slopes = jax.jacfwd(lambda point: decoded(unravel(point))[0])(point)
        return params, *decoded(trace.coordinates)[1:], volatility.log_prior(params, anchor, 3), slopes, point

    params, back, density, prior, slopes, point = jax.tree.map(np.asarray, run())
    for name in params:
        np.testing.assert_allclose(back[name], params[name], atol=1e-10)
    idle = ~slopes.any(axis=0)
    assert density - scalars(point[idle], 1) == pytest.approx(prior + np.linalg.slogdet(slopes[:, ~idle])[1])


def test_two_parts_cannot_give_one_name_to_two_parameters():
    trace = Drawing({}, random.key(0))
    trace.sample("a", Normal())
    with pytest.raises(bv.ModelError, match="parameter called 'a'"):
        trace.sample("a", Normal())


def test_a_precision_may_be_full_shifted_and_scaled_by_series():
    rng = np.random.default_rng(0)
    whitener, shift, scale = rng.normal(size=(T, N, N)), rng.normal(size=(T, N)), rng.uniform(1, 3, (T, N))
    precision = Precision(whitener, shift, np.linalg.slogdet(whitener)[1])
    current = CurrentVAR(jnp.asarray(SD[None]), precision.scaled(scale))
    cov = scale[:, :, None] * np.linalg.inv(whitener.mT @ whitener) * scale[:, None]
    expected = sum(map(normal, Y - X @ SD - scale * shift, cov))
    assert current.log_likelihood(lagged(SAMPLE, 1, True)) == pytest.approx(expected)
    with pytest.raises(AssertionError, match="shape"):
        Precision(whitener[:5]).centred(lagged(SAMPLE, 1, True))
