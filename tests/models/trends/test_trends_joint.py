"""The samplers with a floor, with trends and with both, against their joint distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Uniform

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.design import lagged
from bvarjax.core.hyper import as_float64
from bvarjax.core.marks import marked
from bvarjax.core.observations import Observations
from bvarjax.core.sampler import Context
from bvarjax.models.trends.block import Walks
from bvarjax.models.var.errors import ErrorState
from bvarjax.numerics import random
from bvarjax.numerics.banded import Cells
from bvarjax.numerics.distributions import Normal
from bvarjax.volatility.cogley_sargent import CogleySargent
from tests import joint

ROWS, LAGS, COUNT, SD, DF, FLOOR = 16, 2, 2000, 0.3, 7, -0.3
FIRST = np.array([[0.5, -1.0, 0.2], [0.1, 0.4, -0.6]])
LOADINGS = np.array([[1.0, 0.0], [-0.5, 0.0], [0.0, 1.0]])  # A common trend, and a constant mean for the third series.
GAPS, SURVEYED = [5, 6, ROWS - 1], [1, 4, 8, 9, 12]


def simulated(rng, trends):
    """Parameters from the prior, and complete series given them."""
    coefs, cov = SD * rng.normal(size=(COUNT, 6, 3)), joint.inverse_wishart(rng, np.tile(np.eye(3), (COUNT, 1, 1)), DF)
    trend_sd, anchor_sd = rng.uniform(0.2, 1.0, (2, COUNT, 1))
    step_cov = (trend_sd[..., None] / 2) ** 2 * np.diag([1.0, 0.0]) + 1e-30 * np.eye(2)  # Four rows make a year.
    path = trends * joint.random_walk(rng, 0.0, np.eye(2), step_cov, ROWS - 1)
    cycle, errors = np.zeros((COUNT, ROWS, 3)), joint.normal(rng, cov, ROWS)
    cycle[:, :LAGS] = FIRST - path[:, :LAGS] @ LOADINGS.T
    for row in range(LAGS, ROWS):
        cycle[:, row] = (np.hstack([cycle[:, row - 1], cycle[:, row - 2]])[:, None] @ coefs)[:, 0] + errors[:, row]
    survey = (path[..., :1] + anchor_sd[:, None] * rng.normal(size=(COUNT, ROWS, 1))) * np.isin(range(ROWS), SURVEYED)[
        :, None
    ]
    return coefs, cov, (path, trend_sd, anchor_sd), cycle + path @ LOADINGS.T, survey


@pytest.mark.slow
@pytest.mark.parametrize(("trends", "floor"), [(False, True), (True, False), (True, True)])
def test_the_sampler_keeps_the_joint_distribution(trends, floor):
    rng = np.random.default_rng(0)
    coefs, cov, walk, table, survey = simulated(rng, trends)
    missing = np.zeros((ROWS, 3), bool)
    missing[GAPS, 1] = floor  # Without a floor the data are complete, which takes another route.
    below = (table <= [FLOOR, -np.inf, -np.inf]) & floor
    example = pd.DataFrame(np.where(missing, np.nan, np.abs(rng.normal(size=(ROWS, 3)))), columns=["a", "b", "c"])
    example.loc[7, "a"], sampled, part = -1.0, bv.Sample(Uniform(0.2, 1.0), 0.5), None
    example.iloc[:LAGS] = FIRST
    if trends:
        example["survey"] = np.where(survey[0] != 0, survey[0], np.nan)
        common = {"level": {"a": 1, "b": -0.5}}
        part = bv.Trends(common, {"level": "survey"}, trend_sd=sampled, anchor_sd=sampled, units=1)
    prior = bv.priors.IndependentNormalWishart(var=SD**2, scale=1.0, df=DF)
    model = bv.BVAR(LAGS, prior, None, trends, missing="estimate", trends=part, floor={"a": FLOOR} if floor else None)
    with runtime.computing():
        problem = model.prepare(Observations(example, example.iloc[:, :0]))
        sampler = as_float64(problem.model).sampler(Context(marked(problem.model, bv.Sample)))
        states = joint.replicated(jax.jit(sampler.init)(random.key(0), problem.data), COUNT)
    states = states._replace(coefs=states.coefs._replace(coefs=coefs), errors=ErrorState(np.linalg.cholesky(cov)))
    if trends:
        states = states._replace(mean=states.mean._replace(path=walk[0], trend_sd=walk[1], anchor_sd=walk[2]))
    unknown, cells = below | missing, None
    if floor:  # Each replication is censored at dates of its own.
        numbered = [[Cells.of(each, np.zeros((ROWS, 3, 1)), LAGS) for each in masks] for masks in (unknown, below)]
        cells = [jax.tree.map(lambda *each: np.stack(each), *every) for every in numbered]
        values = [np.pad(own[mask], (0, 32 - mask.sum())) for own, mask in zip(table, unknown, strict=True)]
        states = states._replace(observation=np.stack(values))
    faults = ["floor"] * floor + ["anchor", "jacobian"] * trends

    def sweep(key, state, given, fault):
        """The faults: a floor that is too low, a survey that is misread, and a wrong Jacobian in the speed's move."""
        (seen, survey, cells), data = given, problem.data
        broken = {name: fault == place + 1 for place, name in enumerate(faults)}
        if floor:
            own = data.observation
            bounds = own.bounds._replace(floor=own.bounds.floor - 0.2 * broken["floor"], censored=cells[1])
            gaps = own.gaps._replace(table=seen, cells=cells[0])
            data = data._replace(observation=own._replace(gaps=gaps, bounds=bounds))
        else:
            data = problem.model.with_design(data, lagged(seen, LAGS, False))
        if trends:
            anchors, start = survey * (1 + 0.3 * broken["anchor"]), Normal(jnp.zeros(2), jnp.ones(2))
            data = data._replace(mean=data.mean._replace(anchors=anchors, start=start))

        def between_knots(walks, path, spacing, right=Walks.between_knots):
            parts, free = right(walks, path, spacing)
            return parts, free + broken["jacobian"]

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Walks, "between_knots", between_knots)
            return sampler.sweep(key, state, data)

    def statistics(states, given):
        whole, root = given[0].copy(), states.errors.volatility
        found = {"coefs": states.coefs.coefs, "root": root[:, *np.tril_indices(3)]}
        if floor:
            whole[unknown] = states.observation[np.arange(32) < unknown.sum(axis=(1, 2))[:, None]]
            found |= {
                "shadow": whole[:, LAGS:, 0],
                "depth": (whole * below).sum(axis=(1, 2)),
                "gaps": whole[:, GAPS, 1],
            }
        if trends:
            path, trend_sd, anchor_sd = states.mean[:3]
            whole = whole - path @ LOADINGS.T
            found |= {"trend": path[..., 0], "constant": path[:, -1, 1], "trend_sd": trend_sd, "anchor_sd": anchor_sd}
            found["steps"] = np.sum((np.diff(path[..., 0]) / trend_sd) ** 2, axis=1)
            found["misses"] = np.sum(((path[..., :1] - given[1])[:, SURVEYED, 0] / anchor_sd) ** 2, axis=1)
        residuals = whole[:, LAGS:] - np.concatenate([whole[:, 1:-1], whole[:, :-2]], axis=2) @ states.coefs.coefs
        return found | {"size": np.sum(np.linalg.solve(root, residuals.mT) ** 2, axis=2)}

    joint.check_joint(
        sweep, states, (np.where(unknown, 0.0, table), survey, cells), statistics, sweeps=5, faults=len(faults)
    )


@pytest.mark.slow
def test_with_correlated_steps_too():
    rng, df, unit = np.random.default_rng(1), 8, 0.5
    coefs, cov = SD * rng.normal(size=(COUNT, 2, 2)), joint.inverse_wishart(rng, np.tile(np.eye(2), (COUNT, 1, 1)), DF)
    trend_sd = rng.uniform(0.2, 1.0, (COUNT, 2))
    step_cov = joint.inverse_wishart(rng, (df - 3) * (unit * trend_sd[:, None]) ** 2 * np.eye(2), df)
    path, cycle = joint.random_walk(rng, 0.0, np.eye(2), step_cov, ROWS - 1), joint.normal(rng, cov, ROWS)
    cycle[:, 0] = FIRST[0, :2] - path[:, 0]
    for row in range(1, ROWS):
        cycle[:, row] += (cycle[:, row - 1, None] @ coefs)[:, 0]
    trends = bv.Trends(trend_sd=bv.Sample(Uniform(0.2, 1.0), 0.5), units=1, start_mean=0, start_sd=1, step_df=df)
    model = bv.BVAR(1, bv.priors.IndependentNormalWishart(var=SD**2, scale=1.0, df=DF), trends=trends)
    example = pd.DataFrame(path[0] + cycle[0], columns=["a", "b"])
    with runtime.computing():
        problem = model.prepare(Observations(example, example.iloc[:, :0]))
        sampler = as_float64(problem.model).sampler(Context(marked(problem.model, bv.Sample)))
        states = joint.replicated(jax.jit(sampler.init)(random.key(0), problem.data), COUNT)
    states = states._replace(
        coefs=states.coefs._replace(coefs=coefs),
        errors=ErrorState(np.linalg.cholesky(cov)),
        mean=states.mean._replace(path=path, trend_sd=trend_sd, step_cov=step_cov),
    )

    def sweep(key, state, table, fault):
        """The fault: the prior of the steps' covariance has the wrong scale."""
        data = problem.model.with_design(problem.data, lagged(table, 1, False))
        walks = data.mean._replace(step_unit=data.mean.step_unit * (1 + 0.2 * fault))
        return sampler.sweep(key, state, data._replace(mean=walks))

    def statistics(states, table):
        own = states.mean
        steps = np.linalg.solve(np.linalg.cholesky(own.step_cov), np.diff(own.path, axis=1).mT)
        found = {"coefs": states.coefs.coefs, "path": own.path, "trend_sd": own.trend_sd, "cov": own.step_cov}
        return found | {"steps": steps @ steps.mT, "ratio": np.einsum("rii->ri", own.step_cov) / own.trend_sd**2}

    joint.check_joint(sweep, states, path + cycle, statistics, sweeps=5)


@pytest.mark.slow
def test_shadow_values_move_with_their_volatility():
    """The censored series is the second, so that its shock is not its error."""
    rng, vol_sd, floor = np.random.default_rng(2), 0.4, 0.3
    example = pd.DataFrame(1 + rng.random((ROWS, 2)), columns=["a", "b"])
    example.loc[7, "b"] = 0.0
    prior, volatility = bv.priors.IndependentNormalWishart(var=SD**2), CogleySargent(vol_sd, level=0, level_sd=0.5)
    model = bv.BVAR(1, prior, volatility, intercept=False, floor={"b": floor})
    with runtime.computing():
        problem = model.prepare(Observations(example, example.iloc[:, :0]))
        sampler = as_float64(problem.model).sampler(Context({}))
        states = joint.replicated(jax.jit(sampler.init)(random.key(0), problem.data), COUNT)
    anchor, own = problem.data.calibration.anchor, states.errors.volatility
    coefs, relations = SD * rng.normal(size=(COUNT, 2, 2)), np.tile(np.eye(2), (COUNT, 1, 1))
    relations[:, 1, 0] = 2 * np.sqrt(anchor.cov[1, 1] / anchor.cov[0, 0]) * rng.normal(size=COUNT)
    log_vol = joint.random_walk(rng, 0.0, 0.25 * np.eye(2), np.tile(vol_sd**2 * np.eye(2), (COUNT, 1, 1)), ROWS - 1)
    table = (np.exp(log_vol) * rng.normal(size=log_vol.shape)) @ np.linalg.inv(relations).mT
    table[:, 0] = example.iloc[0]
    for row in range(1, ROWS):
        table[:, row] += (table[:, row - 1, None] @ coefs)[:, 0]
    below = table <= [-np.inf, floor]
    cells = jax.tree.map(lambda *each: np.stack(each), *(Cells.of(each, np.zeros((ROWS, 2, 1)), 1) for each in below))
    states = states._replace(
        coefs=states.coefs._replace(coefs=coefs),
        errors=ErrorState(own._replace(relations=relations, log_vol=own.log_vol._replace(path=log_vol))),
        observation=np.stack(
            [np.pad(each[mask], (0, 32 - mask.sum())) for each, mask in zip(table, below, strict=True)]
        ),
    )

    def sweep(key, state, given, fault):
        """The faults: the move has a wrong Jacobian, or leaves the volatility behind."""

        def raising(*arguments, right=CogleySargent.raising):
            raised = right(*arguments)
            return lambda by: (raised(by * (fault != 2))[0], raised(by)[1] + 0.2 * (fault == 1) * by.sum())

        slot = problem.data.observation
        gaps, bounds = slot.gaps._replace(table=given[0], cells=given[1]), slot.bounds._replace(censored=given[1])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(CogleySargent, "raising", raising)
            return sampler.sweep(key, state, problem.data._replace(observation=slot._replace(gaps=gaps, bounds=bounds)))

    def statistics(states, given):
        whole, own = given[0].copy(), states.errors.volatility
        whole[below] = states.observation[np.arange(32) < below.sum(axis=(1, 2))[:, None]]
        path = own.log_vol.path
        shocks = (whole[:, 1:] - whole[:, :-1] @ states.coefs.coefs) @ own.relations.mT * np.exp(-path[:, 1:])
        found = {"coefs": states.coefs.coefs, "relation": own.relations[:, 1, 0], "log_vol": path.mean(axis=1)}
        found |= {"steps": np.sum(np.diff(path, axis=1) ** 2, axis=1), "size": np.sum(shocks**2, axis=1)}
        return found | {"shadow": whole[:, 1:, 1], "depth": (whole * below).sum(axis=(1, 2))}

    joint.check_joint(sweep, states, (np.where(below, 0.0, table), cells), statistics, sweeps=5, faults=2)
