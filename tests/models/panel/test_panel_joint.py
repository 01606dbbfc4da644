"""The panel's sampler against the model's definition in NumPy."""

import jax
import numpy as np
import pytest
from numpyro.distributions import Gamma
from scipy import linalg

import bvarjax as bv
from bvarjax.core.design import Design
from bvarjax.core.marks import marked
from bvarjax.core.sampler import FIXED, Context
from bvarjax.core.spec import at_start
from bvarjax.data.panels import observe_for
from bvarjax.models.panel import sampler as steps
from bvarjax.models.panel.sampler import PanelState
from bvarjax.models.var.errors import ErrorState
from bvarjax.numerics import random
from bvarjax.tails.random_scale import TailsState
from tests.joint import check_joint, inverse_wishart, replicated
from tests.priors.scales import residual_sd
from tests.volatility.primiceri_prior import scale_state

COUNT, UNITS, LENGTH = 3000, 3, 7
SAMPLES = np.random.default_rng(1).standard_normal((UNITS, 12, 2)) * [[[1, 2]], [[3, 0.5]], [[1, 1]]] + 2
MINNESOTA = bv.priors.Minnesota(0.2, 0.1, 0.5, own_lag_mean=0.3)
MEAN, SD = np.array([[0, 0], [0.3, 0], [0, 0.3]]), np.sqrt([[0.5, 0.5], [0.2, 0.1], [0.1, 0.2]])
LAGS, INTERCEPTS = np.array([[0, 0], [1, 0.5], [0.5, 1]]), np.array([[1, 1], [0, 0], [0, 0]])
S = np.array([residual_sd(sample, 1) for sample in SAMPLES])
FACTORS = S[:, None] / np.column_stack([np.ones(UNITS), S])[..., None]


def bound(model):
    problem = model.prepare(observe_for(model, dict(enumerate(SAMPLES))))
    return problem, at_start(problem.model).sampler(Context(marked(problem.model, bv.Sample)))


@pytest.mark.parametrize("tails", [None, bv.tails.StudentT(5.0)])
@pytest.mark.slow
def test_joint_distribution(tails, monkeypatch, x64):
    spread = bv.Sample(Gamma(2, 5), 0.4)
    problem, sampler = bound(bv.PanelVAR(1, tails=tails, minnesota=MINNESOTA, unit_sd=spread, unit_intercept_sd=spread))
    rng = np.random.default_rng(0)
    tightness, common = rng.gamma(2, 1 / 5, (COUNT, 2)), SD * rng.standard_normal((COUNT, 3, 2))

    def own_sd(tightness):
        return tightness[:, 0, None, None, None] * INTERCEPTS + tightness[:, 1, None, None, None] * LAGS

    coefs = MEAN + common[:, None] + own_sd(tightness) * rng.standard_normal((COUNT, UNITS, 3, 2))
    roots = np.linalg.cholesky(inverse_wishart(rng, replicated(S[..., None] ** 2 * np.eye(2), COUNT), 4))
    mask = 1.0 * (np.arange(LENGTH)[:, None] < np.array([7, 5, 3])[:, None, None])
    scale, errors = 1.0, ErrorState(roots)
    if tails is not None:
        scale = np.where(mask, np.sqrt(5 / rng.chisquare(5, (COUNT, UNITS, LENGTH, 1 if tails.shared else 2))), 1.0)
        errors = ErrorState(roots, TailsState(scale, scale_state(np.full_like(scale[:, :, 0], 5.0), 1, 0.0)))
    x = np.where([0, 1, 1], rng.normal(0.5, 1, (COUNT, UNITS, LENGTH, 3)), 1.0) * mask
    y = x @ (FACTORS * coefs) + rng.standard_normal((COUNT, UNITS, LENGTH, 2)) @ roots.mT * scale * mask

    def sweep(key, state, design, fault):
        """Fault 1 understates the units' variance in the step of b, 2 in that of the tightness; 3 misplaces Σ."""
        integrated, root = steps.integrate_out, steps.precision_root
        anchor = problem.data.anchor._replace(cov=problem.data.anchor.cov * (1 + (fault == 3)))
        with monkeypatch.context() as patched:
            patched.setattr(steps, "integrate_out", lambda g, s, sd: integrated(g, s, sd * (1 - 0.7 * (fault == 1))))
            patched.setattr(steps, "precision_root", lambda gram, sd: root(gram, sd * (1 - 0.1 * (fault == 2))))
            return sampler.sweep(key, state, problem.data._replace(design=design, anchor=anchor))

    def statistics(state, design):
        residuals = (design.y - design.x @ (FACTORS * state.coefs)) / (state.errors.tails.scale if tails else 1.0)
        own = (state.coefs - MEAN - state.common[:, None]) / own_sd(state.tightness.value)
        return {
            "common": state.common,
            "coefs": state.coefs,
            "own parts": np.sum(own**2, axis=1),
            "tightness": state.tightness.value,
            "cov": state.errors.volatility[..., np.tri(2, dtype=bool)],
            "shocks": np.sum(np.linalg.solve(state.errors.volatility, residuals.mT) ** 2, axis=-1),
        }

    states = PanelState(common, coefs, scale_state(tightness, 1, 0.0), errors)
    design = Design(y, x, replicated(mask[..., 0], COUNT), problem.data.design.columns)
    check_joint(sweep, states, design, statistics, faults=3)


@pytest.mark.parametrize("pooling", ["partial", "full", "none"])
def test_coefficients_have_the_dense_posterior_given_the_rest(pooling, x64):
    model = bv.PanelVAR(1, pooling, standardize=True, minnesota=MINNESOTA, unit_sd=0.3, unit_intercept_sd=0.7)
    problem, count = bound(model)[0], 20_000
    sampler = problem.model.sampler(FIXED)

    def drawn(key):
        state = sampler.blocks[0](key, sampler.init(key, problem.data), problem.data)  # Σ starts at diag(s²).
        return sampler.record(state, problem.data)["coefs"]

    draws = np.asarray(jax.jit(lambda keys: jax.lax.map(drawn, keys))(jax.random.split(random.key(0), count)))
    own = SD if pooling == "none" else 0.7 * INTERCEPTS + 0.3 * LAGS * (pooling == "partial")
    shared = np.ones((UNITS, UNITS)) * (pooling != "none")
    prior = np.kron(shared, np.diag(SD.ravel() ** 2)) + np.kron(np.eye(UNITS), np.diag(own.ravel() ** 2))
    standard, mean = (SAMPLES - SAMPLES[:, :1]) / S[:, None], np.tile(MEAN.ravel(), UNITS)
    x = linalg.block_diag(*(np.kron(np.column_stack([np.ones(11), y[:-1]]), np.eye(2)) for y in standard))
    gain = prior @ x.T @ np.linalg.inv(x @ prior @ x.T + np.eye(len(x)))
    mean, cov = mean + gain @ (standard[:, 1:].ravel() - x @ mean), prior - gain @ x @ prior

    draws = draws.copy()
    draws[:, :, 0] += np.einsum("uj,duji->dui", SAMPLES[:, 0], draws[:, :, 1:]) - SAMPLES[:, 0]
    draws, sd = (draws / FACTORS).reshape(count, -1), np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(count)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / count)
