"""Each sampler's normalised log prior and log likelihood, against SciPy's densities of the same state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.core.design import lagged
from bvarjax.core.hyper import as_float64
from bvarjax.core.sampler import Context, CurrentVAR, Precision
from bvarjax.core.spec import with_values
from bvarjax.data.observations import observe
from bvarjax.numerics import random

pytestmark = pytest.mark.usefixtures("x64")
P, V, D = bv.priors, bv.volatility, bv.drift
N, K, T, PADDING = 2, 3, 14, 2
SAMPLE = np.random.default_rng(0).standard_normal((T + 1, N)) * [1.0, 2.0]
X, Y = np.column_stack([np.ones(T), SAMPLE[:-1]]), SAMPLE[1:]
S2 = np.array([np.linalg.lstsq(X[:, [0, i + 1]], Y[:, i])[1].item() / T for i in range(N)])
MINNESOTA = P.Minnesota(0.3, 0.1, 4.0, own_lag_mean=0.0, k_q=0.2)
SD = np.sqrt(np.vstack([4 * S2, np.where(np.eye(N), 0.3, 0.1 * S2 / S2[:, None])]))
CONJUGATE = {"lag_decay": 2.0, "intercept_var": 4.0, "cov_df": 3.0, "cov_scale": 2.0, "own_lag_mean": 0.0}


def evaluated(model, change=None):
    """A chain's first state after `change`, its record and its log prior. The likelihood is checked on the way."""
    problem = model.prepare(observe(SAMPLE), PADDING)
    sampler, data = as_float64(problem.model).sampler(Context({})), problem.data
    state = jax.tree.map(np.asarray, jax.jit(sampler.init)(random.key(0), data))
    state = state if change is None else change(state, np.random.default_rng(1))
    record, prior, likelihood = jax.jit(
        lambda *both: [f(*both) for f in (sampler.record, sampler.log_prior, sampler.log_likelihood)]
    )(state, data)
    record = jax.tree.map(np.asarray, record)
    coefs = np.broadcast_to(record["coefs"], (T + PADDING, K, N))
    cov = np.broadcast_to(record.get("cov", record.get("base_cov")), (T + PADDING, N, N))
    if "base_cov" in record:
        cov = cov * np.r_[np.ones(9), 3, 2, 1 + 0.5 ** np.arange(1, 6)][:, None, None] ** 2
    assert likelihood == pytest.approx(sum(normal(Y[t] - X[t] @ coefs[t], cov[t]) for t in range(T)))
    return state, record, float(prior)


def normal(x, cov):
    return np.sum(stats.multivariate_normal(cov=cov).logpdf(x))


def scalars(x, sd):
    return stats.norm.logpdf(x, 0, sd).sum()


def wishart(root, df, scale):
    return stats.invwishart(df, scale).logpdf(root @ root.T)


def jiggled(array, rng):
    return array + 0.1 * rng.standard_normal(np.shape(array))


def with_coefs(state, rng):
    return state._replace(prior=state.prior._replace(coefs=jiggled(state.prior.coefs, rng)))


@pytest.mark.parametrize("volatility", [None, V.Pandemic(10, [3.0, 2.0], 0.5, 2)])
def test_conjugate(volatility):
    _, record, prior = evaluated(bv.BVAR(1, P.NormalInverseWishart(0.1, [4, 1, 2], [1, 3], 6), volatility))
    cov = record.get("cov", record.get("base_cov"))
    of_coefs = stats.matrix_normal(np.full((K, N), 0.1), np.diag([4, 1, 2]), cov).logpdf(record["coefs"])
    assert prior == pytest.approx(of_coefs + stats.invwishart(6, np.diag([1, 3])).logpdf(cov))


def test_the_asymmetric_prior_s_score_averages_to_the_gradient_of_its_marginal_likelihood():
    """Fisher's identity. With equal shrinkage the prior is `Conjugate`, which fixes its constant."""
    problem = bv.BVAR(1, P.AsymmetricConjugate(0.3, 0.1, **CONJUGATE)).prepare(observe(SAMPLE))
    prior, data = as_float64(problem.model.prior), problem.data.early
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
    def change(state, rng):
        return with_coefs(state._replace(prior=state.prior._replace(latent=np.array([0.2, 1.5]))), rng)

    state, _, prior = evaluated(bv.BVAR(1, P.SteadyState(1.0, 0.5, minnesota=MINNESOTA)), change)
    of_coefs = scalars(state.prior.coefs[1:], SD[1:]) + scalars([-0.8, 0.5], 0.5)
    assert prior == pytest.approx(of_coefs + wishart(state.volatility, N + 2, np.diag(S2)))


def test_selection_of_coefficients_and_covariances():
    def change(state, rng):
        return with_coefs(state._replace(volatility=state.volatility._replace(whitener=np.tri(N) * 0.7)), rng)

    state, _, prior = evaluated(
        bv.BVAR(1, P.SSVS(0.1, 3.0, "minnesota", True, minnesota=MINNESOTA, inclusion_prob=0.3)), change
    )
    of_coefs = scalars(state.prior.coefs, 3 * SD) + K * N * np.log(0.3)
    of_errors = scalars(0.7 * S2[0] ** 0.5, 6) + np.log(0.5) + stats.gamma(0.01, scale=100).logpdf(0.49 * S2).sum()
    assert prior == pytest.approx(of_coefs + of_errors)


@pytest.mark.parametrize("persistence", [None, 0.8])
def test_horseshoe_with_cogley_and_sargent_s_volatility(persistence):
    def change(state, rng):
        log_vol = state.volatility.log_vol._replace(path=jiggled(state.volatility.log_vol.path, rng))
        return with_coefs(
            state._replace(volatility=state.volatility._replace(log_vol=log_vol, relations=np.tri(N))), rng
        )

    model = bv.BVAR(1, P.Horseshoe(0.3**0.5, 0.1**0.5, 0.0), V.CogleySargent(0.2, vol_persistence=persistence))
    state, record, prior = evaluated(model, change)
    of_coefs = scalars(
        record["coefs"], np.vstack([10 * np.sqrt(np.mean(Y**2, 0)), SD[1:]])
    ) + N * N * stats.halfcauchy.logpdf(1)
    mean = record.get("log_vol_mean", np.log(S2) / 2)
    gaps = state.volatility.log_vol.path[: T + 1] - mean
    start = (
        scalars(gaps[0], 2) if persistence is None else scalars(gaps[0], 0.2 / 0.6) + scalars(mean - np.log(S2) / 2, 2)
    )
    steps = scalars(gaps[1:] - (persistence or 1) * gaps[:-1], 0.2)
    assert prior == pytest.approx(of_coefs + start + steps + scalars(1, 2 * np.sqrt(S2[1] / S2[0])))


def walk(path, mean, start_cov, root, df, scale):
    return (
        normal(path[0] - mean, start_cov)
        + normal(np.diff(path[: T + 1], axis=0), root @ root.T)
        + wishart(root, df, scale)
    )


def with_path(state, rng):
    return state._replace(path=jiggled(state.path, rng))


def test_a_random_walk_with_primiceri_s_volatility():
    def change(state, rng):
        volatility = type(state.volatility)(*(part._replace(path=jiggled(part.path, rng)) for part in state.volatility))
        return with_path(state._replace(volatility=volatility), rng)

    state, _, prior = evaluated(bv.TVPVAR(1, MINNESOTA, V.Primiceri(0.3, 0.1)), change)
    (relations, log_vol), var, ratio = state.volatility, np.diag(SD.T.ravel() ** 2), S2[1] / S2[0]
    expected = walk(state.path, 0, var, state.step_root, K * N + 2, 0.2**2 * var)
    expected += walk(relations.path[0], 0, 4 * ratio, relations.step_root[0], 2, 0.3**2 * 2 * ratio)
    expected += walk(log_vol.path, np.log(S2) / 2, np.eye(N), log_vol.step_root, N + 1, 0.1**2 * (N + 1) * np.eye(N))
    assert prior == pytest.approx(expected)


def test_data_based_with_mean_reversion():
    state, _, prior = evaluated(bv.TVPVAR(1, P.DataBased("objective", k_q=0.1), None, D.MeanReverting(0.7)), with_path)
    var = np.column_stack([2 * np.mean(Y**2, axis=0), Y.var(axis=0)[:, None] / Y.var(axis=0)]).ravel()
    gaps, step_sd = state.path[: T + 1] - state.path[0], np.diag(state.step_root)
    expected = scalars(state.path[0], var**0.5) + scalars(gaps[1:] - 0.7 * gaps[:-1], step_sd)
    expected += stats.invgamma(3, scale=0.1 * var).logpdf(step_sd**2).sum() + wishart(
        state.volatility, N + 2, np.diag(S2)
    )
    assert prior == pytest.approx(
        expected + N * N * stats.invgamma(1.5, scale=1.5).logpdf(1) + stats.gamma(2).logpdf(1)
    )


@pytest.mark.parametrize("drift", [D.MixtureInnovation(0.4, "equation"), D.Hierarchical("equation", 0.2)], ids=repr)
def test_breaks_and_trends(drift):
    state, record, prior = evaluated(bv.TVPVAR(1, MINNESOTA, None, drift), with_path)
    var, step_cov = np.diag(SD.T.ravel() ** 2), record["drift_cov"]
    expected = normal(state.path[0], var) + wishart(state.step_root, K * N + 2, 0.2**2 * var)
    if "breaks" in record:
        for step, seen in zip(
            np.diff(state.path, axis=0), np.repeat(record["breaks"][:T] > 0, K, axis=1), strict=False
        ):
            expected += normal(step[seen], step_cov[np.ix_(seen, seen)]) if seen.any() else 0
        expected += stats.bernoulli(0.4).logpmf(record["breaks"][:T]).sum()
    else:
        expected += normal(state.path[1 : T + 1] - state.path[0], step_cov) + T * normal(
            np.zeros(N), record["trend_cov"]
        )
        expected += wishart(state.drift.step_root, N + 20, 0.2**2 * (N + 20) * np.eye(N))
    assert prior == pytest.approx(expected + wishart(state.volatility, N + 2, np.diag(S2)))


def test_a_precision_may_be_full_shifted_and_scaled_by_series():
    rng = np.random.default_rng(0)
    whitener, shift, scale = rng.normal(size=(T, N, N)), rng.normal(size=(T, N)), rng.uniform(1, 3, (T, N))
    current = CurrentVAR(jnp.asarray(SD[None]), Precision(whitener, shift).scaled(scale))
    cov = scale[:, :, None] * np.linalg.inv(whitener.mT @ whitener) * scale[:, None]
    expected = sum(map(normal, Y - X @ SD - scale * shift, cov))
    assert current.log_likelihood(lagged(SAMPLE, 1, True)) == pytest.approx(expected)
    with pytest.raises(AssertionError, match="shape"):
        Precision(whitener[:5]).centred(lagged(SAMPLE, 1, True))
