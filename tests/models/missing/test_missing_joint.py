"""The whole sampler against its joint distribution, with a late start, a hole, a ragged end and a quarterly series."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Beta, Uniform

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.design import Anchor
from bvarjax.core.hyper import as_float64
from bvarjax.core.marks import marked
from bvarjax.core.observations import Observations
from bvarjax.core.sampler import Context
from bvarjax.models.missing.block import Gaps, Initial
from bvarjax.models.var.errors import ErrorState
from bvarjax.numerics import random
from bvarjax.tails.random_scale import TailsState
from bvarjax.volatility.independent import LogVolatilities
from tests import joint
from tests.models.missing import dense
from tests.volatility.primiceri_prior import scale_state

ROWS, COUNT, SD, DF = 21, 3000, 0.3, 7


def observed(table):
    """What is seen of each table, which cells are unknown, and one table as the user would give it."""
    seen = np.stack([table[..., 0], dense.aggregated(table[..., 1], "growth")], axis=-1)
    seen[:, [0, 1, 9, ROWS - 1], 0] = seen[:, np.arange(ROWS) % 3 != 2, 1] = np.nan
    seen[:, 2, 1] = np.nan
    unknown = np.isnan(seen[0]) | [False, True]
    example = pd.DataFrame(seen[0], pd.period_range("2000-01", periods=ROWS, freq="M"), ["m", "q"])
    return seen, unknown, example


def with_table(data, table, initial):
    gaps = data.observation.gaps._replace(table=table, initial=initial)
    return data._replace(observation=data.observation._replace(gaps=gaps))


@pytest.mark.slow
def test_the_sampler_keeps_the_joint_distribution():
    rng = np.random.default_rng(0)
    coefs, cov = SD * rng.normal(size=(COUNT, 3, 2)), joint.inverse_wishart(rng, np.tile(np.eye(2), (COUNT, 1, 1)), DF)
    table, errors = rng.normal(size=(COUNT, ROWS, 2)), joint.normal(rng, cov, ROWS)
    for row in range(1, ROWS):
        table[:, row] = coefs[:, 0] + (table[:, row - 1, None] @ coefs[:, 1:])[:, 0] + errors[:, row]
    seen, unknown, example = observed(table)
    prior = bv.priors.IndependentNormalWishart(var=SD**2, scale=1.0, df=DF)
    with runtime.computing():
        problem = bv.BVAR(1, prior, aggregation={"q": "growth"}).prepare(Observations(example, example.iloc[:, :0]))
        sampler = as_float64(problem.model).sampler(Context({}))
        first = jax.jit(sampler.init)(random.key(0), problem.data)
    states = joint.replicated(first, COUNT)
    states = states._replace(coefs=states.coefs._replace(coefs=coefs), errors=ErrorState(np.linalg.cholesky(cov)))
    cells = unknown.sum()
    states = states._replace(observation=np.pad(table[:, unknown], ((0, 0), (0, len(first.observation) - cells))))

    def sweep(key, state, values, fault):
        """The faults: a wrong prior for the first row, and a VAR that never sees the newly drawn values."""
        initial = Initial(jnp.zeros(2), jnp.where(fault == 1, 2.0, 1.0) * jnp.ones(2))
        data = with_table(problem.data, values, initial)
        return sampler.sweep(key, state._replace(observation=jnp.where(fault == 2, 0.0, state.observation)), data)

    def statistics(states, values):
        whole, coefs = values.copy(), states.coefs.coefs
        whole[:, unknown] = states.observation[:, :cells]
        residuals = whole[:, 1:] - coefs[:, :1] - whole[:, :-1] @ coefs[:, 1:]
        shocks = np.linalg.solve(states.errors.volatility, residuals.mT)
        root = states.errors.volatility[:, [0, 1, 1], [0, 0, 1]]
        return {"coefs": coefs, "root": root, "values": whole[:, unknown], "shocks": shocks, "size": (shocks**2).sum(2)}

    joint.check_joint(sweep, states, np.nan_to_num(seen), statistics, faults=2)


@pytest.mark.slow
def test_with_stochastic_volatility_and_outliers_too():
    rng, sizes, dates = np.random.default_rng(1), np.array([2.0, 4.0]), ROWS - 1
    coefs, slope = SD * rng.normal(size=(COUNT, 3, 2)), rng.normal(0, 0.5, COUNT)
    step_sd, probability = rng.uniform(0.05, 0.3, (COUNT, 2)), rng.beta(2, 8, (COUNT, 2))
    log_vol = joint.random_walk(rng, 0.0, 0.25 * np.eye(2), step_sd[:, None] ** 2 * np.eye(2), dates)
    scale = np.where(rng.random((COUNT, dates, 2)) < probability[:, None], rng.choice(sizes, (COUNT, dates, 2)), 1.0)
    relations = np.eye(2) + slope[:, None, None] * np.eye(2, k=-1)
    errors = scale * (np.exp(log_vol[:, 1:]) * rng.normal(size=scale.shape) @ np.linalg.inv(relations).mT)
    table = rng.normal(size=(COUNT, ROWS, 2))
    for row in range(1, ROWS):
        table[:, row] = coefs[:, 0] + (table[:, row - 1, None] @ coefs[:, 1:])[:, 0] + errors[:, row - 1]
    seen, unknown, example = observed(table)

    volatility = bv.volatility.CogleySargent(
        bv.Sample(Uniform(0.05, 0.3), 0.1), relation_var=0.25, level=0.0, level_sd=0.5
    )
    tails = bv.tails.Outliers(bv.Sample(Beta(2, 8), 0.2), sizes=list(sizes))
    model = bv.BVAR(
        1, bv.priors.IndependentNormalWishart(var=SD**2), volatility, tails=tails, aggregation={"q": "growth"}
    )
    with runtime.computing():
        problem = model.prepare(Observations(example, example.iloc[:, :0]))
        data = problem.data._replace(calibration=problem.data.calibration._replace(anchor=Anchor(np.eye(2), 1.0)))
        sampler = as_float64(problem.model).sampler(Context(marked(problem.model, bv.Sample)))
        states = joint.replicated(jax.jit(sampler.init)(random.key(0), data), COUNT)
    paths = LogVolatilities(log_vol, scale_state(step_sd[..., None], 1, 0.0))
    volatility = states.errors.volatility._replace(relations=relations, log_vol=paths)
    cells = unknown.sum()
    states = states._replace(
        coefs=states.coefs._replace(coefs=coefs),
        errors=ErrorState(volatility, TailsState(scale, scale_state(probability, 1, 0.0))),
        observation=np.pad(table[:, unknown], ((0, 0), (0, states.observation.shape[1] - cells))),
    )

    def sweep(key, state, values, fault):
        """The faults: the cells are drawn under a constant precision, or under that of the date before."""

        def from_noise(gaps, noise, var, *rest, right=Gaps.from_noise):
            whitener = var.precision.whitener
            whitener = jnp.select(
                [fault == 1, fault == 2], [jnp.eye(2) + 0 * whitener, jnp.roll(whitener, 1, 0)], whitener
            )
            return right(gaps, noise, var._replace(precision=var.precision._replace(whitener=whitener)), *rest)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Gaps, "from_noise", from_noise)
            return sampler.sweep(key, state, with_table(data, values, Initial(jnp.zeros(2), jnp.ones(2))))

    def statistics(states, values):
        whole, coefs, (volatility, tails) = values.copy(), states.coefs.coefs, states.errors
        whole[:, unknown] = states.observation[:, :cells]
        residuals = (whole[:, 1:] - coefs[:, :1] - whole[:, :-1] @ coefs[:, 1:]) / tails.scale
        shocks = residuals @ volatility.relations.mT / np.exp(volatility.log_vol.path[:, 1:])
        return {
            "coefs": coefs,
            "relation": volatility.relations[:, 1, 0],
            "log_vol": volatility.log_vol.path[:, [0, 10, dates]],
            "vol_sd": volatility.log_vol.sampled.value,
            "probability": tails.parameter.value,
            "scales": np.log(tails.scale).sum(axis=1),
            "values": whole[:, unknown],
            "size": (shocks**2).sum(axis=1),
            "size at outliers": (shocks**2 * tails.scale).sum(axis=1),
        }

    joint.check_joint(sweep, states, np.nan_to_num(seen), statistics, faults=2)
