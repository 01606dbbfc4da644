import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Gamma, Uniform

import bvarjax as bv
from bvarjax.core.design import Anchor, Columns, Design
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.data.observations import observe
from bvarjax.drift.covariance import Law
from bvarjax.priors.base import Calibration
from bvarjax.priors.minnesota import Sampled
from tests.joint import check_joint, inverse_wishart, random_walk, replicated
from tests.models.bvar.test_gibbs_joint import MEAN, MINNESOTA, SAMPLE, cogley, minnesota_sd, wishart
from tests.models.tvp.flat import State, sweep_of
from tests.volatility.primiceri_prior import draw_volatility, error_roots, scale_state, volatility_statistics

COUNT, DATES, PADDING, N, K, DF = 3000, 8, 2, 3, 2, 9
ANCHOR = Anchor(np.array([[1.0, 0.4, -0.3], [0.4, 2.0, 0.5], [-0.3, 0.5, 0.7]]), np.asarray(4.0))
VAR = np.kron(ANCHOR.cov, [[0.5, 0.1], [0.1, 0.3]])
LAW = Law(np.linspace(-1, 1, N * K), 2 * np.linalg.cholesky(VAR), np.linalg.cholesky(DF * VAR), np.asarray(1.0 * DF))


def residuals(state, design):
    return design.y - np.einsum("rtnk,rtk->rtn", state.path[:, 1:].reshape(*design.y.shape, -1), design.x)


def primiceri(rng):
    errors = bv.volatility.Primiceri(bv.Sample(Gamma(4, 8), 0.5), bv.Sample(Uniform(0.02, 0.15), 0.1))
    state = draw_volatility(rng, ANCHOR, rng.gamma(4, 1 / 8, COUNT), rng.uniform(0.02, 0.15, COUNT), DATES + PADDING)
    return errors, ANCHOR, state, error_roots, lambda state: volatility_statistics(state, DATES)


def homoskedastic(rng):
    state = np.linalg.cholesky(inverse_wishart(rng, replicated(ANCHOR.cov, COUNT), N + 2))
    return None, ANCHOR, state, lambda root: root[:, None], lambda root: {"cov": root[:, 2]}


def cogley_sargent(rng):
    anchor = Anchor(np.diag(np.diag(ANCHOR.cov)), np.asarray(1.0))
    return bv.volatility.CogleySargent(bv.Sample(Uniform(0.1, 0.5), [0.3] * N)), anchor, *cogley(rng, anchor)


@pytest.mark.slow
@pytest.mark.parametrize("draw_errors", [primiceri, homoskedastic, cogley_sargent])
def test_joint_distribution(draw_errors, monkeypatch):
    """The homoskedastic case has two groups in k_q. The log volatilities are sheared, as in a larger model."""
    monkeypatch.setattr("bvarjax.volatility.primiceri.FEWEST_SHEARED", N)
    rng, stochastic = np.random.default_rng(0), draw_errors is not homoskedastic
    length = DATES + PADDING
    groups = None if stochastic else np.array([0, 1] * N)
    k_q = rng.gamma(4, 1 / 8, (COUNT,) if stochastic else (COUNT, 2))
    each = np.repeat(k_q[:, None], N * K, 1) if stochastic else k_q[:, groups]
    step_cov = inverse_wishart(rng, DF * each[:, :, None] * VAR * each[:, None], DF)
    path = random_walk(rng, LAW.start_mean, 4 * VAR, step_cov, length)
    errors, true_anchor, volatility, roots, error_statistics = draw_errors(rng)
    states = State(path, np.linalg.cholesky(step_cov), scale_state(k_q), (), volatility)

    mask = replicated(1.0 * (np.arange(length) < DATES), COUNT)
    x = rng.standard_normal((COUNT, length, K)) * mask[..., None]
    y = np.einsum("rtnk,rtk->rtn", path[:, 1:].reshape(COUNT, length, N, K), x)
    y += (roots(volatility) @ rng.standard_normal((COUNT, length, N, 1)))[..., 0] * mask[..., None]
    designs = Design(y, x, mask, Columns(N, 0, False, K))
    model = bv.TVPVAR(1, bv.priors.TrainingSample(k_q=bv.Sample(Gamma(4, 8), 0.5)), errors)
    sampler = sweep_of(model, groups)

    def sweep(key, state, design, fault):
        law = LAW._replace(df=LAW.df + (fault == 1))
        anchor = true_anchor._replace(cov=true_anchor.cov + jnp.diag((fault == 2) * jnp.array([3.0, 0.0, 0.0])))
        return sampler(key, state, design, Calibration(law, anchor))

    def statistics(state, design):
        shocks = np.linalg.solve(roots(state.volatility), residuals(state, design)[..., None])[:, :DATES, :, 0]
        steps = np.linalg.solve(state.step_root, np.diff(state.path[:, : DATES + 1], axis=1).mT)
        scale = state.scale.value[:, None] if stochastic else state.scale.value[:, groups]
        return error_statistics(state.volatility) | {
            "k_q": state.scale.value,
            "coefs": state.path[:, [0, DATES]],
            "Q / k_q²": (state.step_root**2).sum(-1) / scale**2,
            "steps": (steps**2).sum(axis=(1, 2)),
            "shocks": (shocks**2).sum(axis=1),
            "shock correlation": (shocks[..., 0] * shocks[..., 2]).sum(axis=1),
        }

    check_joint(sweep, states, designs, statistics, faults=2)


@pytest.mark.slow
def test_joint_distribution_under_minnesota(x64):
    """Its own and cross variances are sampled with k_q, and scale both the start and the drift."""
    rng, length, size = np.random.default_rng(0), DATES + PADDING, MEAN.size
    model = bv.TVPVAR(1, dataclasses.replace(MINNESOTA, k_q=bv.Sample(Gamma(4, 8), 0.5)), volatility=None)
    problem = model.prepare(observe(SAMPLE, None))
    calibration, context = problem.data.calibration, Context(marked(problem.model, bv.Sample))

    hyper, sd = minnesota_sd(rng, np.sqrt(calibration.coefs.scales.residual_var))
    sd, k_q = sd.mT.reshape(COUNT, size), rng.gamma(4, 1 / 8, COUNT)
    step_cov = inverse_wishart(rng, (k_q[:, None] * sd)[:, None] ** 2 * np.eye(size), size + 2)
    path = random_walk(rng, MEAN.T.ravel(), sd[:, None] ** 2 * np.eye(size), step_cov, length)
    error_root = wishart(rng, calibration.anchor)[0]
    prior = Sampled(scale_state(hyper, 1, -2.0), at_start(problem.model).coefs.prior.sampled(context).named(hyper))
    states = State(path, np.linalg.cholesky(step_cov), scale_state(k_q), prior, error_root)

    mask = replicated(1.0 * (np.arange(length) < DATES), COUNT)
    x = rng.standard_normal((COUNT, length, len(MEAN))) * mask[..., None]
    y = np.einsum("rtnk,rtk->rtn", path[:, 1:].reshape(COUNT, length, N, -1), x)
    y += rng.standard_normal((COUNT, length, N)) @ error_root.mT * mask[..., None]

    def sweep(key, state, design, fault):
        scales = calibration.coefs.scales
        scales = scales._replace(residual_var=scales.residual_var * jnp.array([1.0 + 3 * fault, 1.0, 1.0]))
        seen = calibration._replace(coefs=dataclasses.replace(calibration.coefs, scales=scales))
        return sweep_of(problem.model)(key, state, design, seen)

    def statistics(state, design):
        steps = np.linalg.solve(state.step_root, np.diff(state.path[:, : DATES + 1], axis=1).mT)
        return state.prior.named | {
            "k_q": state.scale.value,
            "coefs": state.path[:, [0, DATES]],
            "Q / k_q²": (state.step_root**2).sum(-1) / state.scale.value[:, None] ** 2,
            "steps": (steps**2).sum(axis=(1, 2)),
            "shocks": (np.linalg.solve(state.volatility, residuals(state, design).mT) ** 2).sum(axis=-1),
        }

    check_joint(sweep, states, Design(y, x, mask, problem.data.design.columns), statistics)
