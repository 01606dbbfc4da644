"""Joint-distribution tests of the tails and of the volatilities that ignore order, in whole samplers.

Each part is drawn here in NumPy from its definition. It gives its state, and functions of a state: the root of each
date's covariance (for the tails, the scales), and statistics.
"""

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
from bvarjax.models.bvar.separate_scales import SeparateState
from bvarjax.models.var.errors import ErrorState
from bvarjax.models.var.slots import State
from bvarjax.numerics import power_normal, random
from bvarjax.priors import likelihood
from bvarjax.priors.conditionally_normal import CoefState
from bvarjax.tails import random_scale
from bvarjax.volatility import common, factor, order_invariant
from bvarjax.volatility.independent import LogVolatilities
from tests.joint import check_joint, inverse_wishart, replicated
from tests.volatility.primiceri_prior import scale_state

COUNT, DATES, PADDING, N, K = 2500, 6, 2, 3, 4
LENGTH = DATES + PADDING
SAMPLE = np.random.default_rng(1).standard_normal((12, N)) * [1.0, 1.6, 0.7]
MASK = 1.0 * (np.arange(LENGTH) < DATES)
SIZES = [2.0, 3.0, 6.0]
AR = {"vol_sd": bv.Sample(Uniform(0.1, 0.5), 0.3), "vol_persistence": bv.Sample(Beta(5, 2), 0.7)}


def part(state, root, statistics):
    return SimpleNamespace(**locals())


def autoregressions(rng, count, level_sd=None):
    step_sd, persistence = rng.uniform(0.1, 0.5, (COUNT, count)), rng.beta(5, 2, (COUNT, count))
    noise, shift = rng.standard_normal((LENGTH + 1, COUNT, count)), 2 * rng.standard_normal((COUNT, count))
    sds = np.stack([step_sd / np.sqrt(1 - persistence**2), *[step_sd] * LENGTH])
    path = [sds[0] * noise[0]]
    for step in (sds * noise)[1:]:
        path.append(persistence * path[-1] + step)
    path, sampled = np.stack(path, 1), [persistence, step_sd]
    if level_sd is not None:
        path, sampled = path + (shift * level_sd / 2)[:, None], [persistence, shift, step_sd]
    return LogVolatilities(path, scale_state(np.stack(sampled, -1), 1, 0.0))


def of_paths(log_vol):
    path, (sampled, _) = log_vol
    steps = (np.diff(path[:, : DATES + 1], axis=1) ** 2).sum(1) / sampled[..., -1] ** 2
    return {"log_vol": path[:, [0, DATES]], "law": sampled, "steps": steps}


def common_path(rng):
    log_vol = autoregressions(rng, 1)
    state = common.CommonPath(log_vol, np.full((COUNT, 1), -0.7))
    return part(state, lambda path: np.exp(path.log_vol.path[:, 1:]), lambda path: of_paths(path.log_vol))


def common_errors(rng, s):
    path, cov = common_path(rng), inverse_wishart(rng, replicated(np.diag(s**2), COUNT), N + 2)
    return part(
        common.CommonState(np.linalg.cholesky(cov), path.state),
        lambda state: state.root[:, None] * path.root(state.path)[..., None],
        lambda state: {"root": state.root[:, np.tri(N, dtype=bool)]} | path.statistics(state.path),
    )


def invariant_errors(rng, s):
    rows, log_vol = rng.normal(np.eye(N), 0.7, (COUNT, N, N)), autoregressions(rng, N)
    return part(
        order_invariant.InvariantState(rows, replicated(s, COUNT), log_vol, np.full((COUNT, N), -0.7)),
        lambda state: np.linalg.inv(state.rows / s)[:, None] * np.exp(state.log_vol.path[:, 1:, None]),
        lambda state: {"B": state.rows, "det": np.linalg.det(state.rows)} | of_paths(state.log_vol),
    )


def factor_errors(rng, s, triangular=False):
    free = np.tri(N, 2, -1, dtype=bool) | (not triangular)
    log_vol = autoregressions(rng, N + 2, 0.5 * np.array([1] * N + [triangular] * 2))
    loadings = np.where(free, rng.normal(0, 1.5, (COUNT, N, 2)), np.eye(N, 2))
    factor_sd = np.exp(log_vol.path[:, 1:, N:])
    factors = rng.normal(0, factor_sd) * MASK[:, None]

    def statistics(state):
        standardised = (state.factors / np.exp(state.log_vol.path[:, 1:, N:]))[:, :DATES]
        return {"loadings": state.loadings[:, free], "factors": (standardised**2).sum(1)} | of_paths(state.log_vol)

    drawn = part(
        factor.FactorState(loadings, factors, replicated(s, COUNT), log_vol, np.full((COUNT, 2), -0.7)),
        lambda state: np.diag(s) * np.exp(state.log_vol.path[:, 1:, None, :N]),
        statistics,
    )
    drawn.shift = lambda state: s * (state.factors @ state.loadings.mT)
    return drawn


def triangular_errors(rng, s):
    return factor_errors(rng, s, triangular=True)


def draw_tails(rng, tails):
    shape = COUNT, LENGTH, 1 if tails.common else N
    if isinstance(tails, bv.tails.Outliers):
        value = rng.beta(2, 6, (COUNT, 1, shape[2]))
        scale = np.where(rng.random(shape) < value, rng.choice(SIZES, shape), 1.0)
    else:
        value = rng.uniform(2.5, 12, (COUNT, 1, shape[2]))
        scale = np.sqrt(value / rng.chisquare(value, shape))

    def statistics(state):
        logs = np.log(state.scale[:, :DATES])
        own = {"scale": logs[:, 0], "scales": logs.sum(1), "tails": state.parameter.value}
        return own | {"scales by law": (logs**2).sum(1) * state.parameter.value, "together": logs.prod(2).sum(1)}

    state = random_scale.TailsState(np.where(MASK[:, None], scale, 1.0), scale_state(value[:, 0], 1, 0.0))
    return part(state, lambda state: state.scale, statistics)


def regressors(rng):
    x = rng.standard_normal((COUNT, LENGTH, K)) + rng.standard_normal((COUNT, LENGTH, 1))
    return np.where(np.arange(K) > 0, x, 1.0) * MASK[:, None]


def of_shocks(shocks):
    shocks = shocks[:, :DATES, :, 0]
    return {"shocks": (shocks**2).sum(axis=1), "shock correlation": (shocks[..., 0] * shocks[..., 2]).sum(axis=1)}


def check(problem, states, design, statistics, faults, monkeypatch):
    """Fault i multiplies the ith named argument by three; "power" is that of |z| in `power_normal`."""
    model, hyperpriors, exact = at_start(problem.model), marked(problem.model, bv.Sample), power_normal.redraw

    def sweep(key, state, design, fault):
        wrong = {name: jnp.where(fault == number, 3.0, 1.0) for number, name in enumerate(faults, 1)}
        monkeypatch.setattr(
            power_normal, "redraw", lambda key, z, power, *rest: exact(key, z, power + wrong.get("power", 1) - 1, *rest)
        )
        broken = jax.tree.map_with_path(lambda path, leaf: leaf * wrong.get(path[-1].name, 1.0), model)
        priors = hyperpriors
        if "probability" in wrong:
            priors = priors | {
                "probability": priors["probability"]._replace(distribution=Beta(2 * wrong["probability"], 6))
            }
        return broken.sampler(Context(priors)).sweep(key, state, model.with_design(problem.data, design))

    check_joint(sweep, states, design, statistics, sweeps=6, faults=len(faults))


def outliers(common=False):
    return bv.tails.Outliers(bv.Sample(Beta(2, 6), 0.2), common, SIZES)


def student(common=False):
    return bv.tails.StudentT(bv.Sample(Uniform(2.5, 12.0), 6.0), common)


INVARIANT = bv.volatility.OrderInvariant(0.49, **AR)
FACTOR = bv.volatility.Factor(2, 2.25, 0.5, **AR)
GIBBS = [
    pytest.param(invariant_errors, INVARIANT, outliers(), ["relation_var", "power", "probability"], id="invariant"),
    pytest.param(factor_errors, FACTOR, student(), ["loading_var", "power"], id="factor"),
    pytest.param(common_errors, bv.volatility.Common(**AR), outliers(True), ["probability"], id="common"),
    pytest.param(triangular_errors, dataclasses.replace(FACTOR, triangular=True), outliers(), ["level_sd"], id="unit"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("draw_errors", "volatility", "tails", "faults"), GIBBS)
def test_with_a_conditionally_normal_prior(draw_errors, volatility, tails, faults, monkeypatch, x64):
    if volatility is FACTOR:  # Its equations are drawn apart. The triangular factors keep the joint block.
        monkeypatch.setattr(likelihood, "LARGEST_JOINT_BLOCK", 0)
    prior = bv.priors.IndependentNormalWishart(var=0.25)
    problem, rng = bv.BVAR(1, prior, volatility, tails=tails).prepare(observe(SAMPLE, None)), np.random.default_rng(0)
    errors, scales = draw_errors(rng, np.sqrt(np.diag(problem.data.calibration.anchor.cov))), draw_tails(rng, tails)
    shift = getattr(errors, "shift", lambda state: 0.0)
    x, coefs, noise = regressors(rng), rng.normal(0, 0.5, (COUNT, K, N)), rng.standard_normal((COUNT, LENGTH, N, 1))
    usual = shift(errors.state) + (errors.root(errors.state) @ noise)[..., 0]
    y = x @ coefs + scales.state.scale * usual * MASK[:, None]
    design = Design(y, x, replicated(MASK, COUNT), problem.data.design.columns)
    own = CoefState(coefs, (), np.zeros((COUNT, 0)), np.zeros((COUNT, 2, 0)))
    states = State(own, ErrorState(errors.state, scales.state))

    def statistics(state, design):
        volatility, tails = state.errors
        usual = (design.y - design.x @ state.coefs.coefs) / tails.scale - shift(volatility)
        shocks = of_shocks(np.linalg.solve(errors.root(volatility), usual[..., None]))
        return {"coefs": state.coefs.coefs} | errors.statistics(volatility) | scales.statistics(tails) | shocks

    check(problem, states, design, statistics, faults, monkeypatch)


CLOSED = [
    pytest.param(student(True), False, ["lag_var", "power"], id="shared"),
    pytest.param(outliers(), False, ["lag_var", "cov_scale"], id="by series"),
    pytest.param(outliers(), True, ["cov_scale"], id="sampled shrinkage"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("tails", "sampled", "faults"), CLOSED)
def test_with_the_conjugate_prior_and_a_common_volatility(tails, sampled, faults, monkeypatch, x64):
    monkeypatch.setattr(likelihood, "LARGEST_JOINT_BLOCK", 0)
    prior = bv.priors.Conjugate(
        bv.Sample(Gamma(4, 8), 0.5) if sampled else 0.5, 2.0, 2.0, 3.0, 1.5, 0.3, initial_obs=2.0
    )
    model = bv.BVAR(1, prior, None if sampled else bv.volatility.Common(**AR), tails=tails)
    problem, rng = model.prepare(observe(SAMPLE[: DATES + 1], None), PADDING), np.random.default_rng(0)
    s2, lag_var = (
        problem.data.calibration.coefs.early.scales.residual_var,
        rng.gamma(4, 1 / 8, COUNT) if sampled else [0.5] * COUNT,
    )

    # The prior is the Minnesota one, updated with the dummy observation.
    mean, var = 0.3 * np.eye(K, N, -1), np.column_stack([np.full(COUNT, 2.0), np.outer(lag_var, 1 / s2)])
    dummy_x, dummy_y = np.r_[1.0, SAMPLE[0]] / 2, SAMPLE[0] / 2
    surprise, spread = dummy_y - dummy_x @ mean, (1 + var @ dummy_x**2)[:, None, None]
    gain = (var * dummy_x)[:, :, None]
    mean, var = mean + gain * surprise / spread, var[:, None] * np.eye(K) - gain * gain.mT / spread
    scale, df = np.diag(1.5 * s2) + np.outer(surprise, surprise) / spread, 3 + N + 2
    cov = inverse_wishart(rng, scale, df)
    coefs = mean + np.linalg.cholesky(var) @ rng.standard_normal((COUNT, K, N)) @ np.linalg.cholesky(cov).mT

    path, scales = part(None, lambda _: 1.0, lambda _: {}) if sampled else common_path(rng), draw_tails(rng, tails)
    x, noise = regressors(rng), rng.standard_normal((COUNT, LENGTH, N, 1))
    roots = (scales.state.scale * path.root(path.state))[..., None] * np.linalg.cholesky(cov)[:, None]
    y = x @ coefs + (roots @ noise)[..., 0] * MASK[:, None]
    design = Design(y, x, replicated(MASK, COUNT), problem.data.design.columns)

    var_state, parameters = SeparateState(None, coefs, cov), lambda state: (state.coefs, state.cov)
    if sampled or tails.common:
        sampler = at_start(problem.model).sampler(Context(marked(problem.model, bv.Sample)))
        first = replicated(jax.jit(sampler.init)(random.key(0), problem.data).coefs, COUNT)
    if sampled:
        var_state = var_state._replace(point=first.point._replace(free=np.log(lag_var)[:, None]))
    if tails.common:
        var_state, parameters = standing_for(first, coefs, cov, problem.model.coefs.prior)
    states = State(var_state, ErrorState(path.state, scales.state))

    def statistics(state, design):
        coefs, cov = parameters(state.coefs)
        usual = (design.y - design.x @ coefs) / state.errors.tails.scale / path.root(state.errors.volatility)
        own = {"coefs": coefs, "cov": cov} | ({"lag_var": state.coefs.point.free} if sampled else {})
        shocks = of_shocks(np.linalg.solve(np.linalg.cholesky(cov)[:, None], usual[..., None]))
        return own | path.statistics(state.errors.volatility) | scales.statistics(state.errors.tails) | shocks

    check(problem, states, design, statistics, faults, monkeypatch)


def standing_for(first, coefs, cov, prior):
    """A closed form's state is a posterior and a key. Here is one whose draw is (coefs, cov), and how to read one."""
    draw = jax.jit(lambda state: jax.lax.map(lambda s: prior.draw(random.from_key_data(s.words), s.posterior), state))
    unit = first.posterior._replace(
        mean=coefs, var_root=np.zeros((COUNT, K, K)), scale_root=replicated(np.eye(N), COUNT)
    )
    noise = np.linalg.cholesky(draw(first._replace(posterior=unit))[1])
    posterior = unit._replace(scale_root=np.linalg.cholesky(cov) @ np.linalg.inv(noise))
    return first._replace(posterior=posterior), lambda state: tuple(map(np.asarray, draw(state)))
