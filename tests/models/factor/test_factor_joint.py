"""Joint-distribution tests of the factor samplers, with missing values and a padded date."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Uniform

import bvarjax as bv
from bvarjax.core.design import Anchor, Columns, Design, lagged
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start, with_values
from bvarjax.drift.covariance import Law
from bvarjax.models.bvar.rows import Rows
from bvarjax.models.factor import loadings, noise, paths, static
from bvarjax.models.factor.engine import _PanelVAR
from bvarjax.models.factor.loading_drift import Drift
from bvarjax.models.factor.panel import Units
from bvarjax.models.factor.sampler import Data, PanelState
from bvarjax.models.var import slots
from bvarjax.numerics import random
from bvarjax.priors.base import Calibration, Statistics
from bvarjax.priors.scales import Scales
from bvarjax.volatility.independent import LEVEL_SD, LogVolatilities
from tests.joint import check_joint, inverse_wishart, normal, random_walk, replicated
from tests.models.tvp import flat
from tests.volatility.primiceri_prior import scale_state

COUNT, ROWS, SERIES = 2500, 8, 4
MASK = 1.0 * (np.arange(ROWS + 1) < ROWS)
PRESENT = MASK[:, None] * np.ones(SERIES)
PRESENT[:2, 1] = PRESENT[4, 2] = PRESENT[ROWS - 1, 3] = 0
WEIGHTS = np.array([[0.6, 0.1], [0.5, -0.6], [0.3, 0.7], [0.0, 0.0]])


def simulate_var(rng, coefs, cov, count):
    """A VAR(1) with coefficients (COUNT, ROWS, k, n). Its first and padded dates have the factors' initial prior."""
    variables = rng.standard_normal((COUNT, ROWS + 1, cov.shape[-1]))
    variables[..., :count] *= np.sqrt(paths.INITIAL_VAR)
    for t in range(1, ROWS):
        lag = np.einsum("rk,rkn->rn", variables[:, t - 1], coefs[:, t - 1, 1:])
        variables[:, t] = coefs[:, t - 1, 0] + lag + normal(rng, cov)
    return variables


class Measurement:
    """Draws of the measurement equations from their prior, and of panels given them and the VAR's variables."""

    def __init__(self, rng, variables, count, latent=True, error_lags=0, drifting=False):
        size = variables.shape[-1]
        self.count, self.error_lags, self.weights = count, error_lags, WEIGHTS[:, :count] if latent else None
        observed = np.arange(size) >= count
        self.units = Units(np.zeros(SERIES), np.ones(SERIES), 0.5 * observed, 1 + 0.5 * observed)
        self.usable = PRESENT * (np.pad(PRESENT, ((1, 0), (0, 0)))[:-1] if error_lags else 1)
        slopes = rng.normal(0, np.sqrt(loadings.LOADING_VAR), (COUNT, SERIES, size + 1))
        if latent:
            slopes -= np.linalg.pinv(self.weights.T) @ (self.weights.T @ slopes - np.eye(count, size + 1))
        coefs = rng.normal(0, noise.COEF_SD, 2 * COUNT * SERIES)
        coefs = coefs[np.abs(coefs) < 1][: COUNT * SERIES * error_lags].reshape(COUNT, error_lags, SERIES)
        log_sd = np.log(noise.VAR_SCALE / rng.gamma(noise.VAR_SHAPE, size=(COUNT, 1, SERIES))) / 2
        drift = volatility = None
        if drifting:
            k = rng.uniform(0.05, 0.5, (COUNT, size + 1))
            walks = np.cumsum(k[..., None, None] * rng.standard_normal((*k.shape, ROWS + 1, SERIES)), axis=2)
            drift = Drift(walks - walks[:, :, :ROWS].mean(axis=2, keepdims=True), scale_state(k, 1, 0.0))
            k = rng.uniform(0.05, 0.5, (COUNT, SERIES, 1))
            path = random_walk(rng, noise.LEVEL, LEVEL_SD**2 * np.eye(SERIES), k**2 * np.eye(SERIES), ROWS + 1)
            log_sd, volatility = path[:, 1:], LogVolatilities(path, scale_state(k, 1, 0.0))
        self.state = PanelState(None, variables[..., :count], slopes, drift, noise.Noise(log_sd, coefs, volatility))

        # A value that starts a run is conditioned on, so it is drawn without regard to the parameters.
        fitted, panel = self.fitted(self.state, variables[..., count:]), rng.standard_normal((COUNT, *PRESENT.shape))
        innovations = np.exp(log_sd) * rng.standard_normal(panel.shape)
        for t in range(ROWS):
            error = coefs.sum(axis=1) * (panel - fitted)[:, t - 1] + innovations[:, t]
            panel[:, t] = np.where(self.usable[t], fitted[:, t] + error, panel[:, t])
        self.drawn = panel * PRESENT, variables[..., count:]

    def fitted(self, state, observed):
        variables = (np.concatenate([state.factors, observed], -1) - self.units.variable_mean) / self.units.variable_sd
        design = np.concatenate([variables, np.ones((COUNT, ROWS + 1, 1))], -1)
        drift = 0 if state.drift is None else np.einsum("rjti,rtj->rti", state.drift.deviations, design)
        return design @ state.loadings.mT + drift

    def data(self, var, drawn):
        panel, observed = drawn
        components, exog = np.zeros((ROWS + 1, self.count)), np.empty((ROWS + 1, 0))
        return Data(var, panel, self.usable, components, observed, exog, MASK, self.units, self.weights)

    def statistics(self, state, drawn):
        errors = drawn[0] - self.fitted(state, drawn[1])
        innovations = errors - state.noise.coefs.sum(axis=1)[:, None] * np.roll(errors, 1, axis=1)
        found = {
            "loadings": state.loadings[:, [0, -1]],
            "log sd": state.noise.log_sd[:, [0, -1], :2],
            "innovations": np.sum(self.usable * (innovations / np.exp(state.noise.log_sd)) ** 2, axis=1),
        }
        if self.weights is not None:
            found["factors"] = state.factors[:, [0, 1, ROWS - 1, ROWS]]
            found["factor steps"] = np.sum(np.diff(state.factors[:, 1:ROWS], axis=1) ** 2, axis=1)
            found["loading size"] = np.sum(state.loadings**2, axis=(1, 2))
        if self.error_lags:
            found["noise coefs"] = state.noise.coefs
        if state.drift is not None:
            steps = np.diff(state.drift.deviations, axis=2) / state.drift.scale.value[..., None, None]
            found |= {"k_loadings": state.drift.scale.value, "loading steps": np.sum(steps**2, axis=(2, 3))}
            found["k_noise"] = state.noise.volatility.sampled.value
        return found


def blank_state(sampler, data):
    """A state for a VAR that is drawn afresh before it is used."""
    with jax.enable_x64():
        shapes = jax.eval_shape(sampler.init, random.key(0), data)
    return jax.tree.map(lambda leaf: np.zeros((COUNT, *leaf.shape), leaf.dtype), shapes)


def conjugate(rng, size):
    """A conjugate VAR(1), its calibrated data, and draws from its prior."""
    prior = with_values(bv.priors.Conjugate(0.05, 2.0, 0.5, 4.0, 2.0), {"own_lag_mean": np.full(size, 0.5)})
    cov = inverse_wishart(rng, replicated(2.0 * np.eye(size), COUNT), size + 5)
    coefs = 0.5 * np.eye(size + 1, size, -1) + np.sqrt([0.5] + [0.05] * size)[:, None] * normal(rng, cov, size + 1)
    scales = Scales(np.ones(size), np.zeros(size), np.zeros(size), np.empty(0), np.empty(0))
    data = Statistics(np.eye(2 * size + 1), np.asarray(ROWS - 1.0), scales, Columns(size, 1, True, 0))
    data = slots.Data(None, Calibration(Rows(data), Anchor(np.eye(size), 1.0)))
    return (
        dataclasses.replace(model := bv.BVAR(1).engine(), coefs=dataclasses.replace(model.coefs, prior=prior)),
        data,
        np.repeat(coefs[:, None], ROWS, axis=1),
        cov,
    )


def with_wrong_variance_prior(broken):
    return mock.patch.object(noise, "VAR_SCALE", noise.VAR_SCALE * (1 + broken))


@pytest.mark.slow
def test_the_rotation_alone():
    """In a whole sweep the other blocks would repair a small error. Here a Jacobian wrong by one power shows."""
    rng, dates, count, sd = np.random.default_rng(3), 12, 2 * COUNT, 0.7
    design = np.concatenate([rng.standard_normal((count, dates, 2)), np.ones((count, dates, 1))], axis=-1)
    slopes = rng.normal(0, np.sqrt(loadings.LOADING_VAR), (count, SERIES, 3))
    slopes -= np.linalg.pinv(WEIGHTS.T) @ (WEIGHTS.T @ slopes - np.eye(2, 3))
    panel = design @ slopes.mT + sd * rng.standard_normal((count, dates, SERIES))

    def sweep(key, state, panel, fault):
        design, slopes = state
        products = loadings.regressions(panel, np.full(panel.shape, sd**-2), design, np.ones((1, SERIES)))
        arguments = slopes, loadings.Posterior.of(products), products, WEIGHTS, dates + fault
        change, slopes = loadings.rotate(key, *arguments, lambda change: -jnp.sum((design @ change.T) ** 2) / 2)
        return design.at[:, :2].set(design @ change.T), slopes

    def statistics(state, panel):
        design, slopes = state
        fitted = np.linalg.solve(design.mT @ design, design.mT @ panel @ WEIGHTS)
        sizes = {"volume": np.linalg.slogdet(design.mT @ design)[1], "ridge": np.linalg.slogdet(fitted[:, :2])[1]}
        return sizes | {"loadings": slopes, "fitted": fitted, "errors": np.sum((panel - design @ slopes.mT) ** 2, 1)}

    check_joint(sweep, (design, slopes), panel, statistics, sweeps=40)


@pytest.mark.slow
def test_latent_favar_with_autoregressive_errors():
    rng = np.random.default_rng(0)
    var, var_data, coefs, cov = conjugate(rng, 3)
    panel = Measurement(rng, simulate_var(rng, coefs, cov, 2), 2, error_lags=1)
    sampler = _PanelVAR(var, 1, True, True, 1).sampler(Context({}))

    def sweep(key, state, drawn, fault):
        with with_wrong_variance_prior(fault == 1):
            return sampler.sweep(key, state, panel.data(var_data, drawn))

    states = panel.state._replace(var=blank_state(var.sampler(Context({})), var_data))
    check_joint(sweep, states, panel.drawn, panel.statistics)


@pytest.mark.slow
@pytest.mark.parametrize("latent", [True, False], ids=["static factor", "known factor"])
def test_static_model(latent):
    rng = np.random.default_rng(1)
    cov = inverse_wishart(rng, np.ones((COUNT, 1, 1)), 3)
    factors = np.sqrt(static.MEAN_VAR) * normal(rng, cov, 1) + normal(rng, cov, ROWS + 1)
    factors[:, ROWS] = rng.normal(0, np.sqrt(paths.INITIAL_VAR), (COUNT, 1))
    panel = Measurement(rng, factors, 1, latent)
    sampler = _PanelVAR(static._Static(), 0, True, latent).sampler(Context({}))
    design = Design(np.zeros((ROWS + 1, 1)), MASK[:, None], MASK, Columns(1, 0, True, 0))

    def sweep(key, state, drawn, fault):
        with with_wrong_variance_prior(fault == 1):
            return sampler.sweep(key, state, panel.data(design, drawn))

    states = panel.state._replace(var=blank_state(static._Static().sampler(Context({})), design))
    check_joint(sweep, states, panel.drawn, panel.statistics)


@pytest.mark.slow
def test_latent_tvp_favar_with_drifting_loadings_and_stochastic_noise():
    rng, size, df, k_q = np.random.default_rng(2), 2, 9, 0.3
    anchor = Anchor(np.array([[1.0, 0.4], [0.4, 0.8]]), np.asarray(4.0))
    spread = 0.05 * np.eye(size * (size + 1))
    law = Law(np.array([0, 0.5, 0.1, 0.2, -0.2, 0.4]), np.sqrt(spread), np.sqrt(df * spread), np.asarray(1.0 * df))
    step_cov = inverse_wishart(rng, replicated(df * k_q**2 * spread, COUNT), df)
    path = random_walk(rng, law.start_mean, spread, step_cov, ROWS)
    cov = inverse_wishart(rng, replicated(anchor.cov, COUNT), size + 2)
    variables = simulate_var(rng, path[:, 1:].reshape(COUNT, ROWS, size, -1).mT, cov, 1)
    panel = Measurement(rng, variables, 1, drifting=True)
    scale = bv.Sample(Uniform(0.05, 0.5), 0.2)
    model = _PanelVAR(bv.TVPVAR(1, bv.priors.TrainingSample(k_q=k_q), None).engine(), 1, True, True, 0, scale, scale)
    sampler = at_start(model).sampler(Context(marked(model, bv.Sample)))
    design = lagged(np.zeros((ROWS + 1, size)), 1, True)
    var_data = slots.Data(design, Calibration(law, anchor))

    def sweep(key, state, drawn, fault):
        mask = jnp.where(fault == 2, MASK * (np.arange(ROWS + 1) > 0), MASK)  # Deviations sum to zero elsewhere.
        with mock.patch.object(paths, "INITIAL_VAR", paths.INITIAL_VAR / (1 + (fault == 1))):
            return sampler.sweep(key, state, panel.data(var_data, drawn)._replace(mask=mask))

    def statistics(state, drawn):
        own = {"coefs": state.var.coefs.path[:, [0, ROWS - 1]], "cov": state.var.errors.volatility[:, 1]}
        return panel.statistics(state, drawn) | own

    roots = np.linalg.cholesky(step_cov), np.linalg.cholesky(cov)
    var = flat.State(path, roots[0], scale_state(np.full(COUNT, k_q)), (), roots[1]).nested()
    check_joint(sweep, panel.state._replace(var=var), panel.drawn, statistics, faults=2)
