"""`DataBased` moves τ together with Q and the path, which must stay valid under each law of motion."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Beta, Gamma

import bvarjax as bv
from bvarjax.drift import hierarchical, mean_reverting, mixture_innovation
from bvarjax.priors import data_based
from tests.drift.joint_case import COUNT, LENGTH, MASK, PRIOR, Case, K, M, N
from tests.joint import inverse_wishart, normal
from tests.volatility.primiceri_prior import scale_state

pytestmark = pytest.mark.slow
UNIT = np.array([[0.4, 0.3], [0.25, 0.35]])


class DataBasedCase(Case):
    """τ is inverse gamma (2, 1), and the second coefficient is constant."""

    calibrated = data_based.Calibrated(UNIT, np.ones(K, bool), np.ones((1, K)), 2.0, np.ones(K))

    def __init__(self, threshold, count=COUNT):
        super().__init__(count, constant=[1])
        self.threshold, self.correlated = threshold, threshold == "soft"
        self.var = 1 / self.rng.gamma(2.0, size=(count, N, K))
        cov = (self.var * UNIT**2).reshape(count, M, 1) * np.eye(M)
        scale = self.k_q[:, None, None] * cov
        soft, hard = inverse_wishart(self.rng, scale, M + 2), scale / self.rng.gamma(3.0, size=(count, M, 1))
        self.draw(0.0, cov, soft if self.correlated else hard)

    def run(self, drift, path, own, statistics, fault, stable=False):
        def with_prior(state):
            sd = (UNIT * np.exp(state.prior.log_var / 2)).reshape(-1, M)
            drift_var = (state.step_root**2).sum(-1) / sd**2 / state.scale.value[:, None]
            shared = {"τ": state.prior.log_var, "start": state.path[:, 0] / sd, "Q / k_q τ": drift_var[:, self.drifts]}
            return shared | statistics(state)

        prior = bv.priors.DataBased("subjective", self.threshold, PRIOR.k_q)
        state = data_based.PriorVariances(np.log(self.var), np.zeros((self.count, 1)))
        self.check(drift, path, own, with_prior, fault, stable=stable, prior=prior, prior_state=state)


def ignoring_the_data(interweave, on):
    def broken(self, key, state, calibrated, path, step_root, evidence):
        evidence = evidence._replace(loadings=jnp.where(on, 0.0, evidence.loadings))
        return interweave(self, key, state, calibrated, path, step_root, evidence)

    return broken


def higher(rate, on):
    return lambda state, calibrated: rate(state, calibrated) * jnp.where(on, 1.3, 1.0)


BLIND = bv.priors.DataBased, "interweave", ignoring_the_data


def test_breaks_by_equation_with_a_diagonal_q():
    case = DataBasedCase("hard")
    prob = case.rng.beta(3, 5, (COUNT, N))
    breaks = MASK[:, None] * (case.rng.random((COUNT, LENGTH, N)) < prob[:, None])

    def statistics(state):
        steps = case.standardised(state, np.diff(state.path, axis=1))
        return {"break_prob": state.drift.prob.value, "breaks": state.drift.indicators.sum(axis=1), "steps": steps}

    drift = bv.drift.MixtureInnovation(bv.Sample(Beta(3, 5), 0.3), "equation", constant="a:b.l1")
    own = mixture_innovation.Breaks(breaks, scale_state(prob, 1, 0.0))
    case.run(drift, case.walked(np.repeat(breaks, K, axis=-1) * case.shocks), own, statistics, BLIND)


def test_mean_reversion_with_a_full_q():
    case = DataBasedCase("soft")
    gaps = [np.zeros((COUNT, M))]
    for shock in case.shocks.swapaxes(0, 1):
        gaps.append(0.6 * gaps[-1] + shock)

    def statistics(state):
        gaps = state.path - state.path[:, :1]
        return {"shocks": case.standardised(state, gaps[:, 1:] - 0.6 * gaps[:, :-1])}

    own = mean_reverting.Persistence(scale_state(np.full(COUNT, 0.6), 3, 0.0))
    drift, path = bv.drift.MeanReverting(0.6, constant="a:b.l1"), case.start[:, None] + np.stack(gaps, axis=1)
    case.run(drift, path, own, statistics, BLIND)


def test_stable_random_walk_with_a_diagonal_q():
    case = DataBasedCase("hard", 2 * COUNT)

    def statistics(state):
        return {"shocks": case.standardised(state, np.diff(state.path, axis=1))}

    drift, fault = bv.drift.RandomWalk(constant="a:b.l1"), (data_based, "_rate", higher)
    case.run(drift, case.walked(case.shocks), (), statistics, fault, stable=True)


@pytest.mark.parametrize("threshold", ["hard", "soft"])
def test_hierarchical(threshold):
    case, loadings = DataBasedCase(threshold), np.array([[1, 0], [0.5, 1], [-1, 0.5], [0, 1]])
    k_r, used = case.rng.gamma(4, 1 / 50, COUNT), loadings * case.drifts[:, None]
    trend_cov = inverse_wishart(case.rng, k_r[:, None, None] ** 2 * 22 * np.eye(2), 22)
    trends, passing = (np.pad(a, [(0, 0), (1, 0), (0, 0)]) for a in (normal(case.rng, trend_cov, LENGTH), case.shocks))
    own = hierarchical.CommonTrends(trends.cumsum(axis=1), np.linalg.cholesky(trend_cov), scale_state(k_r))

    def statistics(state):
        shocks = (state.path - state.path[:, :1] - state.drift.path @ used.T)[:, 1:]
        return {
            "k_r": state.drift.scale.value,
            "trends": state.drift.path[:, 3],
            "shocks": case.standardised(state, shocks),
        }

    drift = bv.drift.Hierarchical(loadings, bv.Sample(Gamma(4, 50), 0.1), constant="a:b.l1")
    path = case.start[:, None] + own.path @ used.T + passing
    case.run(drift, path, own, statistics, (data_based, "_rate", higher))
