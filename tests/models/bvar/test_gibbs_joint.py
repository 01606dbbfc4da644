"""Joint-distribution tests of every Gibbs prior. The priors are drawn here in NumPy, from their definitions."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Beta, Gamma, Uniform

import bvarjax as bv
from bvarjax.core.design import Design
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.data.observations import observe
from bvarjax.models.var.errors import ErrorState, _ErrorModel
from bvarjax.models.var.slots import Data, State
from bvarjax.priors import likelihood
from bvarjax.priors.around_minnesota import Measured
from bvarjax.priors.conditionally_normal import CoefState
from bvarjax.priors.selection import Indicators
from bvarjax.volatility import cogley_sargent, selected
from bvarjax.volatility.independent import LogVolatilities
from tests.joint import check_joint, inverse_wishart, replicated
from tests.volatility import primiceri_prior
from tests.volatility.primiceri_prior import scale_state

COUNT, DATES, PADDING, N, K = 3000, 8, 2, 3, 4
LENGTH = DATES + PADDING
SAMPLE = np.random.default_rng(1).standard_normal((12, N)) * [1.0, 1.6, 0.7]
OWN, LAG = np.eye(K, N, -1), np.arange(K)[:, None] > 0
BELOW = np.tri(N, k=-1, dtype=bool)
VARIANCE = bv.Sample(Gamma(4, 8), 0.5)
MINNESOTA = bv.priors.Minnesota(VARIANCE, VARIANCE, 2.0, own_lag_mean={"y1": 0.5, "y2": 0.0, "y3": 0.0})
MEAN = OWN * [0.5, 0, 0]


def minnesota_sd(rng, s, intercept_var=2.0):
    """Draws of (cross_var, own_var), and the standard deviations that they imply."""
    hyper = rng.gamma(4, 1 / 8, (COUNT, 2))
    lags = np.where(np.eye(N), hyper[:, 1, None, None], hyper[:, 0, None, None] * s**2 / s[:, None] ** 2)
    return hyper, np.sqrt(np.concatenate([replicated(intercept_var * s[None] ** 2, COUNT), lags], axis=1))


def drawn(rng, mean, sd, latent, hyper):
    coefs = mean + sd * rng.standard_normal((COUNT, K, N))
    return CoefState(coefs, latent, hyper, np.full((COUNT, 2, hyper.shape[1]), -0.5))


def minnesota(rng, s):
    hyper, sd = minnesota_sd(rng, s)
    return drawn(rng, MEAN, sd, (), hyper), lambda state: {"coefs": state.coefs}


def restricted(rng, s):
    free = np.ones((K, N), bool)
    free[2, 0] = free[0, 2] = False
    hyper, sd = minnesota_sd(rng, s)
    return drawn(rng, MEAN, sd * free, (), hyper), lambda state: {"coefs": state.coefs[:, free]}


def ssvs(rng, s):
    x = np.column_stack([np.ones(len(SAMPLE) - 1), SAMPLE[:-1]])
    se = np.sqrt(np.outer(np.diag(np.linalg.inv(x.T @ x)), np.linalg.lstsq(x, SAMPLE[1:])[1] / (len(x) - K)))
    prob, kept = rng.beta(3, 4, (COUNT, 1)), replicated(~LAG & np.ones(N, bool), COUNT)
    included = (rng.random((COUNT, K, N)) < prob[:, None]) | kept

    def statistics(state):
        sd = np.where(state.latent.included, 3.0, 0.4) * se
        return {"coefs": state.coefs, "z": state.coefs / sd, "included": state.latent.included[:, 1:]}

    return drawn(rng, 0.0, np.where(included, 3.0, 0.4) * se, Indicators(included, kept), prob), statistics


def variable_selection(rng, s):
    (hyper, sd), kept = minnesota_sd(rng, s), MEAN != 0
    included = (rng.random((COUNT, K, N)) < 0.3) | kept
    state = drawn(rng, MEAN, sd * included, Indicators(included, replicated(kept, COUNT)), hyper)
    return state, lambda state: {"coefs": state.coefs, "included": state.latent.included[:, ~kept]}


def steady_state(rng, s):
    hyper, sd = minnesota_sd(rng, s)
    state = drawn(rng, MEAN, sd, rng.normal([2, -1, 0], [0.5, 1, 2], (COUNT, N)), hyper)
    state.coefs[:, 0] = state.latent - np.einsum("rj,rji->ri", state.latent, state.coefs[:, 1:])
    return state, lambda state: {"coefs": state.coefs, "steady state": state.latent}


def horseshoe(rng, s):
    hyper, local = rng.gamma(4, 1 / 16, (COUNT, 2)), np.abs(rng.standard_cauchy((COUNT, N, N)))

    def sd(hyper, local):
        lags = np.where(np.eye(N), hyper[:, 1, None, None], hyper[:, 0, None, None]) * local * s / s[:, None]
        return np.concatenate([replicated(10 * np.sqrt(np.mean(SAMPLE[1:] ** 2, 0))[None], COUNT), lags], axis=1)

    def statistics(state):
        return {
            "coefs": state.coefs,
            "local": state.latent,
            "z": (state.coefs - MEAN) / sd(state.sampled, state.latent),
        }

    return drawn(rng, MEAN, sd(hyper, local), local, hyper), statistics


def wishart(rng, anchor):
    state = np.linalg.cholesky(inverse_wishart(rng, replicated(np.asarray(anchor.cov), COUNT), N + 2))
    return state, lambda root: root[:, None], lambda root: {"cov": root[:, np.tri(N, dtype=bool)]}


def selected_cov(rng, anchor):
    included = (rng.random((COUNT, N, N)) < 0.5) & BELOW
    rows = np.where(included, 1.5, 0.2) * rng.standard_normal((COUNT, N, N)) * BELOW
    rows += np.eye(N) * np.sqrt(rng.gamma(3.0, 1 / 2.0, (COUNT, N, 1)))

    def statistics(state):
        return {"factor": state.whitener[:, np.tri(N, dtype=bool)], "cov included": state.included[:, BELOW]}

    state = selected.SelectedFactor(rows / np.sqrt(np.diag(anchor.cov)), included)
    return state, lambda state: np.linalg.inv(state.whitener)[:, None], statistics


def cogley(rng, anchor, stationary=False):
    s, step_sd = np.sqrt(np.diag(anchor.cov)), rng.uniform(0.1, 0.5, (COUNT, N))
    relations = np.eye(N) + BELOW * 2 * s[:, None] / s * rng.standard_normal((COUNT, N, N))
    shift, noise = 2 * rng.standard_normal((COUNT, N)), step_sd * rng.standard_normal((LENGTH + 1, COUNT, N))
    persistence = rng.beta(5, 2, (COUNT, N)) if stationary else 1.0
    path = [noise[0] / np.sqrt(1 - persistence**2) if stationary else 0 * shift]
    for step in noise[1:]:
        path.append(persistence * path[-1] + step)
    sampled = np.stack([persistence, shift, step_sd] if stationary else [step_sd], axis=-1)
    log_vol = LogVolatilities(np.stack(path, 1) + (np.log(s) + shift)[:, None], scale_state(sampled, 1, 0.0))

    def statistics(state):
        path, (sampled, _) = state.log_vol
        steps = (np.diff(path, axis=1) ** 2).sum(1) / sampled[..., -1] ** 2
        return {"A": state.relations[:, BELOW], "log_vol": path[:, [0, DATES]], "law": sampled, "steps": steps}

    def roots(state):
        return np.linalg.inv(state.relations)[:, None] * np.exp(state.log_vol.path[:, 1:, None])

    return cogley_sargent.CogleySargentState(relations, replicated(np.log(s), COUNT), log_vol), roots, statistics


def cogley_with_own_priors(rng, anchor):
    """The relations' variance is sampled, and the log volatilities start at N(0.5, 2²)."""
    (state, roots, statistics), var = cogley(rng, anchor), rng.gamma(4, 1 / 8, COUNT)
    state = state._replace(
        relations=np.where(BELOW, state.relations * np.sqrt(var / 4)[:, None, None], state.relations),
        log_vol=state.log_vol._replace(path=state.log_vol.path - state.level[:, None] + 0.5),
        relation_var=scale_state(var, 1),
    )
    return state, roots, lambda state: statistics(state) | {"relation_var": state.relation_var.value}


def stationary_cogley(rng, anchor):
    return cogley(rng, anchor, stationary=True)


def primiceri(rng, anchor):
    state = primiceri_prior.draw_volatility(rng, anchor, np.full(COUNT, 0.3), np.full(COUNT, 0.1), LENGTH)

    def statistics(state):
        return {"log_vol": state.log_vol.path[:, [0, DATES]], "relations": state.relations.path[:, -1, DATES]}

    return state, primiceri_prior.error_roots, statistics


def case(draw_prior, draw_errors, prior, volatility=None, *, by_equation=False):
    name = f"{draw_prior.__name__}-{draw_errors.__name__}-{'by equation' if by_equation else 'at once'}"
    return pytest.param(SimpleNamespace(**locals()), id=name)


STEP_SD, SCALE = bv.Sample(Uniform(0.1, 0.5), 0.3), bv.Sample(Gamma(4, 16), 0.25)
SELECTING = bv.priors.SSVS(0.4, 3.0, covariance=True, inclusion_prob=bv.Sample(Beta(3, 4), 0.5), keep="const")
HORSESHOE = bv.priors.Horseshoe(SCALE, SCALE, MINNESOTA.own_lag_mean)
STATIONARY = bv.volatility.CogleySargent(STEP_SD, vol_persistence=bv.Sample(Beta(5, 2), 0.7))
OWN_PRIORS = bv.volatility.CogleySargent(STEP_SD, relation_var=VARIANCE, level=0.5)
RESTRICTED = bv.priors.IndependentNormalWishart(zeros={"y1": "y2", "y3": "const"}, minnesota=MINNESOTA)
EXACT_ZEROS = bv.priors.VariableSelection(inclusion_prob=0.3, minnesota=MINNESOTA)
STEADY = bv.priors.SteadyState([2, -1, 0], [0.5, 1, 2], minnesota=MINNESOTA)
CASES = [
    case(restricted, wishart, RESTRICTED, by_equation=True),
    case(ssvs, selected_cov, SELECTING),
    case(variable_selection, wishart, EXACT_ZEROS),
    case(steady_state, wishart, STEADY),
    case(horseshoe, stationary_cogley, HORSESHOE, STATIONARY, by_equation=True),
    case(steady_state, cogley, STEADY, bv.volatility.CogleySargent(STEP_SD), by_equation=True),
    case(variable_selection, wishart, EXACT_ZEROS, by_equation=True),
    case(minnesota, cogley_with_own_priors, MINNESOTA, OWN_PRIORS),
    case(
        ssvs,
        primiceri,
        dataclasses.replace(SELECTING, covariance=False),
        bv.volatility.Primiceri(0.3, 0.1),
        by_equation=True,
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_joint_distribution(case, monkeypatch, x64):
    monkeypatch.setattr(likelihood, "LARGEST_JOINT_BLOCK", 0 if case.by_equation else K * N)
    problem = bv.BVAR(1, case.prior, case.volatility).prepare(observe(SAMPLE, None))
    model, calibration, rng = problem.model, problem.data.calibration, np.random.default_rng(0)
    if case.draw_errors is selected_cov:  # The default Gamma(0.01, 0.01) underflows when drawn.
        model = dataclasses.replace(model, errors=_ErrorModel(selected._Selected(0.2, 1.5, 3.0, 2.0), None))
    sampler = at_start(model).sampler(Context(marked(model, bv.Sample)))
    prior, prior_statistics = case.draw_prior(rng, np.sqrt(np.diag(calibration.anchor.cov)))
    errors, roots, error_statistics = case.draw_errors(rng, calibration.anchor)

    mask = replicated(1.0 * (np.arange(LENGTH) < DATES), COUNT)
    x = np.where(LAG.T, rng.standard_normal((COUNT, LENGTH, K)) + rng.standard_normal((COUNT, LENGTH, 1)), 1.0)
    x *= mask[..., None]
    y = x @ prior.coefs + (roots(errors) @ rng.standard_normal((COUNT, LENGTH, N, 1)))[..., 0] * mask[..., None]

    def sweep(key, state, design, fault):
        """Fault 1 misplaces the coefficients' prior, and fault 2 that of the errors."""
        measured, factor = calibration.coefs, jnp.where(fault == 1, 2.0, 1.0)
        summary, own = measured if isinstance(measured, Measured) else (measured, None)
        scales = summary.scales._replace(residual_var=summary.scales.residual_var * factor ** np.array([2, 0, -2]))
        coefs = dataclasses.replace(summary, scales=scales)
        if isinstance(measured, Measured):
            coefs = Measured(coefs, jax.tree.map(lambda leaf: leaf * factor, own))
        anchor = calibration.anchor._replace(cov=calibration.anchor.cov * jnp.where(fault == 2, 4.0, 1.0))
        return sampler.sweep(key, state, Data(design, calibration._replace(coefs=coefs, anchor=anchor)))

    def statistics(state, design):
        residuals = design.y - design.x @ state.coefs.coefs
        shocks = np.linalg.solve(roots(state.errors.volatility), residuals[..., None])[:, :DATES, :, 0]
        return {
            **prior_statistics(state.coefs),
            **error_statistics(state.errors.volatility),
            "hyperparameters": state.coefs.sampled,
            "shocks": (shocks**2).sum(axis=1),
            "shock correlation": (shocks[..., 0] * shocks[..., 2]).sum(axis=1),
        }

    check_joint(
        sweep, State(prior, ErrorState(errors)), Design(y, x, mask, problem.data.design.columns), statistics, faults=2
    )


def test_minnesota_hyperparameters_given_drifting_coefficients(x64):
    rng, size = np.random.default_rng(0), K * N
    problem = bv.BVAR(1, MINNESOTA, bv.volatility.CogleySargent()).prepare(observe(SAMPLE, None))
    prior, summary = problem.model.coefs.prior, problem.data.calibration.coefs
    context = Context(marked(prior, bv.Sample))
    prior = at_start(prior)
    hyper, sd = minnesota_sd(rng, np.sqrt(summary.scales.residual_var))
    sd = sd.mT.reshape(COUNT, size)
    start = MEAN.T.ravel() + sd * rng.standard_normal(sd.shape)
    step_root = np.linalg.cholesky(inverse_wishart(rng, (0.3 * sd[:, None]) ** 2 * np.eye(size), size + 2))
    first = jax.eval_shape(lambda: prior.init_drifting(jax.random.key(0), summary, context))
    states = first._replace(vector=scale_state(hyper, 1, -2.0), named=prior.sampled(context).named(hyper))

    def sweep(key, state, data, fault):
        return prior.update_drifting(key, state, summary, *data, jnp.full(size, 0.3 + 0.02 * fault), context)

    check_joint(sweep, states, (start, step_root), lambda state, data: state.named)
