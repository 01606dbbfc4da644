"""The samplers that draw one equation at a time keep the joint distribution, and each of their moves is seen to matter.

The errors have a known precision that is not triangular, varies by date and shifts their mean, as a volatility may.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Beta, Gamma, TransformedDistribution, constraints
from numpyro.distributions.transforms import AffineTransform

import bvarjax as bv
from bvarjax.core.design import Anchor, Columns, Design
from bvarjax.core.sampler import Precision
from bvarjax.models.tvp import diagonal, shrunk
from bvarjax.models.tvp.equations import Variances, exchange_drift
from bvarjax.numerics.drifting_regression import Equation, Standardised
from bvarjax.priors import data_based, triple_gamma
from bvarjax.priors.base import Calibration
from bvarjax.volatility.base import GibbsVolatility
from tests.joint import check_joint, replicated
from tests.models.tvp.flat import State, sweep_of
from tests.volatility.primiceri_prior import scale_state

COUNT, DATES, LENGTH, N, K = 4000, 6, 7, 2, 3
MASK = 1.0 * (np.arange(LENGTH) < DATES)
UNIT = np.array([[1.5, 1.0, 0.5], [0.7, 2.0, 1.0]])
WHITENER = np.array([[0.9, 0.6], [-0.2, -0.7]]) * np.linspace(0.6, 1.4, LENGTH)[:, None, None]
SHIFT = np.column_stack([np.linspace(-2, 2, LENGTH), np.ones(LENGTH)])
ANCHOR = Anchor(np.eye(N), 1.0)


class _Known(GibbsVolatility):
    def precision(self, state):
        return Precision(jnp.asarray(WHITENER), jnp.asarray(SHIFT))

    def update(self, key, state, errors, context):
        return state


def fitted(path, x):
    return np.einsum("rtnk,rtk->rtn", path[:, 1:].reshape(len(x), LENGTH, N, K), x)


def designs(rng, path):
    x = (rng.standard_normal((COUNT, LENGTH, K)) + rng.standard_normal((COUNT, LENGTH, 1))) * MASK[:, None]
    errors = np.linalg.solve(WHITENER, rng.standard_normal((COUNT, LENGTH, N, 1)))[..., 0] + SHIFT
    return Design(fitted(path, x) + errors * MASK[:, None], x, replicated(MASK, COUNT), Columns(N, 0, False, K))


def path_statistics(state, design):
    shocks = np.einsum("tij,rtj->rti", WHITENER, design.y - fitted(state.path, design.x) - SHIFT)[:, :DATES]
    return {"coefs": state.path[:, [0, DATES]], "shocks": shocks[:, 0], "squares": (shocks**2).sum(axis=1)}


def sampler_of(prior):
    return sweep_of(bv.TVPVAR(1, prior, _Known()))


class Faults(NamedTuple):
    """Breaks one step of a sampler's module for each value of the traced `fault`."""

    module: object

    def sweep(self, sampler, calibrated, own):
        def sweep(key, state, design, fault):
            choose, each = Equation.choose, self.module.each_equation

            def without_prior(key, data, at, moves):
                return exchange_drift(key, data, lambda s: at(s)._replace(log_prior=at(s)[2] * (fault != 1)), moves)

            def alone(key, design, precision, *rest):
                whitener = jnp.where(fault == 3, precision.whitener * np.eye(N), precision.whitener)
                return each(key, design, precision._replace(whitener=whitener), *rest)

            def unweighted(data, key, course, candidates):
                return choose(data, key, course, candidates._replace(log_weight=candidates.log_weight * (fault != 2)))

            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(self.module, "exchange_drift", without_prior)
                patch.setattr(Equation, "choose", unweighted)
                patch.setattr(self.module, "each_equation", alone)
                own(patch, fault == 4)
                return sampler(key, state, design, Calibration(calibrated, ANCHOR))

        return sweep


def test_exchanges_of_drift():
    """On their own, since the steps that follow them in a sweep repair most of a fault."""
    rng = np.random.default_rng(0)
    log_step = np.array([-3.0, -1.0, 0.0]) + 1.5 * rng.standard_normal((COUNT, K))
    x = rng.standard_normal((COUNT, DATES, K)) + np.array([3.0, 3.0, 0.0])
    path = np.cumsum(np.exp(log_step / 2)[:, None] * rng.standard_normal(x.shape), axis=1)
    obs = np.sum(x * (rng.standard_normal((COUNT, 1, K)) + path), axis=-1) + rng.standard_normal((COUNT, DATES))

    def sweep(key, state, data, fault):
        def at(shift):
            log_prior = -jnp.sum((state + shift - np.array([-3.0, -1.0, 0.0])) ** 2) / 4.5
            return Variances(jnp.ones(K), jnp.exp(state + shift), log_prior)

        softmax, likelihood = jax.nn.softmax, Equation.log_likelihood
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(jax.nn, "softmax", lambda drift: softmax(drift * (fault != 1)))  # No Hastings correction
            patch.setattr(Equation, "log_likelihood", lambda *args: likelihood(*args) * (fault != 2))
            return state + exchange_drift(key, data, at, 3)

    def statistics(state, data):
        noise = np.log(np.mean(np.diff(data.obs) ** 2, axis=1))
        return {"log variances": state, "fit": np.log(np.sum(np.exp(state) * np.mean(data.x**2, 1), 1)) - noise}

    check_joint(sweep, log_step, Equation(obs, x), statistics, faults=2)


@pytest.mark.slow
def test_hard_thresholding():
    rng, learned = np.random.default_rng(0), np.array([False, True, True])
    var, k_q = np.where(learned, 1 / rng.gamma(2.0, size=(COUNT, N, K)), 2.0), rng.gamma(2, 1 / 10, COUNT)
    start_sd = (UNIT * var**0.5).reshape(COUNT, -1)
    step_sd = start_sd * (k_q[:, None] / rng.gamma(3.0, size=start_sd.shape)) ** 0.5
    sds = np.concatenate([start_sd[:, None], np.repeat(step_sd[:, None], LENGTH, axis=1)], axis=1)
    path = np.cumsum(sds * rng.standard_normal(sds.shape), axis=1)
    own = data_based.PriorVariances(np.log(var), np.zeros((COUNT, 1)))
    states = State(path, step_sd[:, None] * np.eye(N * K), scale_state(k_q), own, ())
    calibrated = data_based.Calibrated(jnp.asarray(UNIT), learned, jnp.asarray(1.0 * learned[None]), 2.0, np.ones(K))

    def odds_left_out(patch, on):
        log_sigmoid = jax.nn.log_sigmoid
        patch.setattr(jax.nn, "log_sigmoid", lambda x: log_sigmoid(x) * ~on)

    def statistics(state, design):
        sd, step_sd = (UNIT * np.exp(state.prior.log_var / 2)).reshape(COUNT, -1), state.step_root.sum(axis=1)
        return path_statistics(state, design) | {
            "τ": state.prior.log_var[:, :, 1:],
            "k_q": state.scale.value,
            "start": state.path[:, 0] / sd,
            "Q": step_sd,
            "Q / k_q τ": (step_sd / sd) ** 2 / state.scale.value[:, None],
            "steps": (np.diff(state.path[:, : DATES + 1], axis=1) ** 2).sum(axis=1) / step_sd**2,
        }

    sampler = sampler_of(bv.priors.DataBased(k_q=bv.Sample(Gamma(2, 10), 0.2)))
    sweep = Faults(diagonal).sweep(sampler, calibrated, odds_left_out)
    check_joint(sweep, states, designs(rng, path), statistics, faults=4)


def shrinkage(rng):
    """The hierarchy as Cadonna, Frühwirth-Schnatter and Knaus write it, with tails light enough for float64."""
    pole, tail = 3 + 3 * rng.beta(5, 4, (COUNT, N)), rng.gamma(20, 1 / 4, (COUNT, N))
    a, c, common = pole[..., None] / 2, tail[..., None] / 2, 2 * rng.f(pole, tail)
    local = rng.gamma(c, common[..., None] / c, (COUNT, N, K))
    return triple_gamma.Shrinkage(np.log(rng.gamma(a, 2 / (a * local))), np.log(2 / common), pole, tail)


def triple_gamma_case():
    rng, units = np.random.default_rng(0), triple_gamma.Units(jnp.asarray(UNIT), jnp.asarray(UNIT[::-1] / 3))
    level, drift = shrinkage(rng), shrinkage(rng)
    root = rng.standard_normal((COUNT, N, K)) * np.exp(drift.log_var / 2)
    walk = np.cumsum(rng.standard_normal((COUNT, LENGTH + 1, N, K)), axis=1)
    levels = UNIT * np.exp(level.log_var / 2) * rng.standard_normal(root.shape)
    path = levels[:, None] + (np.asarray(units.step) * root)[:, None] * walk
    start_sd = np.sqrt(UNIT**2 * np.exp(level.log_var) + (np.asarray(units.step) * root) ** 2)
    shocks = Standardised(path[:, 0] / start_sd, (np.sign(root)[:, None] * np.diff(walk, axis=1)).swapaxes(1, 2))
    path = path.reshape(COUNT, LENGTH + 1, -1)
    states = State(path, None, None, triple_gamma.TripleVariances(level, drift, np.log(root**2)), (), shocks)
    scaled = TransformedDistribution(Beta(5, 4), AffineTransform(3.0, 3.0, constraints.unit_interval))
    pole, tail = bv.Sample(scaled, 4.0), bv.Sample(Gamma(20, 4), 5.0)
    return sampler_of(bv.priors.TripleGamma(pole, tail, pole, tail)), units, states, designs(rng, path)


@pytest.mark.slow
def test_triple_gamma():
    sampler, units, states, data = triple_gamma_case()

    def scale_prior_left_out(patch, on):
        whole = triple_gamma.Shrinkage.log_density

        def log_density(own):
            return jnp.where(on, own.log_local(own.log_var).sum(-1), whole(own))

        patch.setattr(triple_gamma.Shrinkage, "log_density", log_density)

    def statistics(state, design):
        level, drift, log_step = state.prior
        step_var = (np.asarray(units.step) ** 2 * np.exp(log_step)).reshape(COUNT, -1)
        steps = np.diff(state.path[:, : DATES + 1], axis=1) / step_var[:, None] ** 0.5
        named = {f"level {name}": value for name, value in level._asdict().items()}
        named |= {f"drift {name}": value for name, value in drift._asdict().items()}
        return (
            path_statistics(state, design)
            | named
            | {
                "θ / ξ²": log_step - drift.log_var,
                "ξ² / scale": drift.log_var - drift.log_scale[..., None],
                "start": state.path[:, 0] / np.sqrt((UNIT**2 * np.exp(level.log_var)).reshape(COUNT, -1) + step_var),
                "steps": (steps**2).sum(axis=1),
                "kept steps": (steps * state.drift.steps.swapaxes(1, 2).reshape(COUNT, LENGTH, -1)[:, :DATES]).sum(
                    axis=1
                ),
            }
        )

    check_joint(Faults(shrunk).sweep(sampler, units, scale_prior_left_out), states, data, statistics, faults=4)
