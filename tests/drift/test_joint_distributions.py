"""Every law of motion, with and without the stability restriction, leaves its joint distribution unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Beta, Gamma

import bvarjax as bv
from bvarjax.core.spec import hyper
from bvarjax.drift import hierarchical, mean_reverting, mixture_innovation
from bvarjax.inference.metropolis import accepted
from bvarjax.models.tvp import sampler as tvp_sampler
from bvarjax.models.tvp import stable as tvp_stable
from bvarjax.numerics import random
from bvarjax.priors.base import DriftPrior
from tests.drift.joint_case import COUNT, DATES, LENGTH, MASK, MEAN, PRIOR, Case, M
from tests.joint import inverse_wishart, normal, replicated
from tests.volatility.primiceri_prior import scale_state

WIDER = np.array([1.3, 1.6, 1.0, 1.2])
WIDE = 1.0 * (np.random.default_rng(1).random(COUNT) < 0.5)


class _TwoScales(DriftPrior):
    """A prior with a state: with probability one half, drift is wider by the factors `WIDER`."""

    k_q: float = hyper(default=1.0)

    def law(self, state, calibrated):
        return calibrated._replace(scale_root=WIDER[:, None] ** state * calibrated.scale_root)

    def update_drifting(self, key, state, calibrated, start, step_root, scale, context):
        narrow, wide = (self.law(value, calibrated).log_density(scale, step_root) for value in (0, 1))
        return 1.0 * (random.uniform(key) < jax.nn.sigmoid(wide - narrow))

    def interweave(self, key, state, calibrated, path, step_root, evidence):
        def log_likelihood(path):
            return -jnp.sum((evidence.obs - jnp.einsum("tnm,tm->tn", evidence.loadings, path[1:])) ** 2) / 2

        factor = WIDER ** (1 - 2 * state)
        proposed = 1 - state, path + (factor - 1) * (path - path[0]), factor[:, None] * step_root
        return accepted(key, log_likelihood(proposed[1]) - log_likelihood(path), proposed, (state, path, step_root))[0]


@pytest.mark.slow
def test_constant_coefficients_under_a_prior_with_a_state():
    case = Case(constant=[1], spread=WIDER ** WIDE[:, None])

    def statistics(state):
        assert (state.path[:, :, 1] == state.path[:, :1, 1]).all()
        drift_var = (state.step_root**2).sum(-1)[:, 0] / state.scale.value**2
        return {
            "wide": state.prior,
            "Q given the prior's state": drift_var / WIDER[0] ** (2 * state.prior),
            "shocks": case.standardised(state, np.diff(state.path, axis=1)),
        }

    def unfilled(completed, on):
        return lambda key, law, constant, scale, root: jnp.where(
            on, root + jnp.diag(jnp.array(constant)), completed(key, law, constant, scale, root)
        )

    drift, fault = bv.drift.RandomWalk(constant="a:b.l1"), (tvp_sampler, "completed", unfilled)
    case.check(drift, case.walked(case.shocks), (), statistics, fault, prior=_TwoScales(PRIOR.k_q), prior_state=WIDE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "ssvs", "stable"),
    [
        ("estimated", False, False),
        ("prior", True, False),
        ("prior", False, True),
        ("estimated", True, True),
    ],
)
def test_mean_reverting(mean, ssvs, stable):
    case = Case(COUNT * (1 + stable), constant=[2] * ssvs)
    shape = (case.count, M) if ssvs else (case.count,)
    persistence, included = case.rng.beta(4, 2, shape), case.rng.random(shape) < 0.5
    if ssvs:
        persistence = np.where(included, persistence, 0.1 * np.abs(case.rng.standard_normal(shape)))

    def expected(persistence, start, before):
        centre = start[:, None] if mean == "estimated" else MEAN
        return centre + np.where(case.drifts, persistence.reshape(len(start), 1, -1), 1) * (before - centre)

    path = case.start[:, None]
    for shock in case.shocks.swapaxes(0, 1):
        path = np.concatenate([path, expected(persistence, case.start, path[:, -1:]) + shock[:, None]], axis=1)
    own = mean_reverting.Persistence(scale_state(persistence, 3, 0.0), included if ssvs else ())

    def statistics(state):
        value = state.drift.diagonal.value
        shocks = state.path[:, 1:] - expected(value, state.path[:, 0], state.path[:, :-1])
        both = {"inclusion": 1.0 * state.drift.inclusion, "slab": value * state.drift.inclusion} if ssvs else {}
        return both | {"persistence": value, "shocks": case.standardised(state, shocks)}

    def weaker(transition, on):
        return lambda value, law: transition(value * jnp.where(on, 0.5, 1.0), law)

    drift = bv.drift.MeanReverting(bv.Sample(Beta(4, 2), 0.5), mean, ssvs, constant=["b:a.l1"] * ssvs)
    case.check(drift, path, own, statistics, (mean_reverting, "_transition", weaker), stable=stable)


@pytest.mark.parametrize("stable", [False, True])
@pytest.mark.slow
def test_hierarchical(stable):
    case, loadings = Case(COUNT * (1 + stable), constant=[1]), np.array([[1, 0], [0.5, 1], [-1, 0.5], [0, 1]])
    k_r, used = case.rng.gamma(4, 1 / 50, case.count), loadings * case.drifts[:, None]
    trend_cov = inverse_wishart(case.rng, k_r[:, None, None] ** 2 * replicated(22 * np.eye(2), case.count), 22)
    trends, passing = (np.pad(a, [(0, 0), (1, 0), (0, 0)]) for a in (normal(case.rng, trend_cov, LENGTH), case.shocks))
    trends = trends.cumsum(axis=1)
    own = hierarchical.CommonTrends(trends, np.linalg.cholesky(trend_cov), scale_state(k_r))

    def statistics(state):
        trends, root, scale = state.drift
        return {
            "k_r": scale.value,
            "R / k_r²": (root**2).sum(-1) / scale.value[:, None] ** 2,
            "trends": trends[:, DATES],
            "trend steps": (np.linalg.solve(root, np.diff(trends[:, : DATES + 1], axis=1).mT) ** 2).sum(axis=(1, 2)),
            "shocks": case.standardised(state, (state.path - state.path[:, :1] - trends @ used.T)[:, 1:]),
        }

    def longer_steps(update_cov, on):
        return lambda *args: update_cov(*args[:-2], args[-2] * jnp.where(on, 1.3, 1.0), args[-1])

    drift = bv.drift.Hierarchical(loadings, bv.Sample(Gamma(4, 50), 0.1), constant="a:b.l1")
    path, fault = case.start[:, None] + trends @ used.T + passing, (hierarchical, "update_cov", longer_steps)
    case.check(drift, path, own, statistics, fault, stable=stable)


@pytest.mark.parametrize("groups", [None, "equation"])
@pytest.mark.slow
def test_mixture_innovation(groups):
    case = Case(
        constant=[1] if groups else [], groups=np.array([0, 1, 0, 1]) if groups else None, spread=WIDER ** WIDE[:, None]
    )
    prob = case.rng.beta(3, 5, (COUNT, 2) if groups else COUNT)
    breaks = MASK[:, None] * (case.rng.random((COUNT, LENGTH, 2 if groups else 1)) < prob.reshape(COUNT, 1, -1))
    path = case.walked(np.repeat(breaks, M // breaks.shape[-1], axis=-1) * case.shocks)

    def statistics(state):
        breaks, steps = state.drift.indicators, np.diff(state.path, axis=1)
        assert not breaks[:, DATES:].any()
        assert not (steps * (1 - np.repeat(breaks, M // breaks.shape[-1], axis=-1))).any()
        return {
            "wide": state.prior,
            "break_prob": state.drift.prob.value,
            "breaks": breaks[:, :DATES],
            "excess breaks": breaks.sum(axis=1) - DATES * state.drift.prob.value.reshape(COUNT, -1),
            "steps": ((steps**2).sum(axis=1) / ((state.step_root**2).sum(-1) + ~case.drifts))[:, case.drifts],
        }

    def likelier(draw_breaks, on):
        return lambda key, breaks, log_odds, *rest: draw_breaks(key, breaks, log_odds + 0.3 * on, *rest)

    def not_filled_in(shocks, on):
        def broken(self, key, own, path, given):
            filled, broke = shocks(self, key, own, path, given)
            return jnp.where(on, jnp.diff(path, axis=0), filled), broke

        return broken

    drift = bv.drift.MixtureInnovation(bv.Sample(Beta(3, 5), 0.3), groups, constant=["a:b.l1"] * bool(groups))
    fault = (type(drift), "shocks", not_filled_in) if groups else (mixture_innovation, "draw_breaks", likelier)
    own = mixture_innovation.Breaks(breaks, scale_state(prob, 1, 0.0))
    case.check(drift, path, own, statistics, fault, prior=_TwoScales(PRIOR.k_q), prior_state=WIDE)


@pytest.mark.slow
@pytest.mark.parametrize("stable", [True, "single-move", "multi-move"])
def test_stable_random_walk(stable):
    single = stable == "single-move"
    case = Case(2 * COUNT, constant=[1] * single, groups=np.array([0, 1, 1, 0]) if stable is True else None)

    def statistics(state):
        return {"shocks": case.standardised(state, np.diff(state.path, axis=1))}

    def last_date_unchecked(lag_coefs, on):
        return lambda path, design: lag_coefs(path, design).at[DATES - 1].multiply(1 - on.astype(float))

    drift, fault = bv.drift.RandomWalk(constant=["a:b.l1"] * single), (tvp_stable, "_lag_coefs", last_date_unchecked)
    case.check(drift, case.walked(case.shocks), (), statistics, fault, stable=stable)
