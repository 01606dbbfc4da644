"""The whole sampler against its joint distribution, with a late start, a hole, a ragged end and a quarterly series."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.core.observations import Observations
from bvarjax.core.sampler import Context
from bvarjax.models.missing.block import Initial
from bvarjax.numerics import random
from tests import joint
from tests.models.missing import dense

ROWS, COUNT, SD, DF = 21, 3000, 0.3, 7


@pytest.mark.slow
def test_the_sampler_keeps_the_joint_distribution():
    rng = np.random.default_rng(0)
    coefs, cov = SD * rng.normal(size=(COUNT, 3, 2)), joint.inverse_wishart(rng, np.tile(np.eye(2), (COUNT, 1, 1)), DF)
    table, errors = rng.normal(size=(COUNT, ROWS, 2)), joint.normal(rng, cov, ROWS)
    for row in range(1, ROWS):
        table[:, row] = coefs[:, 0] + (table[:, row - 1, None] @ coefs[:, 1:])[:, 0] + errors[:, row]
    seen = np.stack([table[..., 0], dense.aggregated(table[..., 1], "growth")], axis=-1)
    seen[:, [0, 1, 9, ROWS - 1], 0] = seen[:, np.arange(ROWS) % 3 != 2, 1] = np.nan
    seen[:, 2, 1] = np.nan
    unknown = np.isnan(seen[0]) | [False, True]

    example = pd.DataFrame(seen[0], pd.period_range("2000-01", periods=ROWS, freq="M"), ["m", "q"])
    prior = bv.priors.IndependentNormalWishart(var=SD**2, scale=1.0, df=DF)
    with runtime.computing():
        problem = bv.BVAR(1, prior, aggregation={"q": "growth"}).prepare(Observations(example, example.iloc[:, :0]))
        sampler = as_float64(problem.model).sampler(Context({}))
        first = jax.jit(sampler.init)(random.key(0), problem.data)
    states = joint.replicated(first, COUNT)
    var = states.var._replace(prior=states.var.prior._replace(coefs=coefs), volatility=np.linalg.cholesky(cov))
    cells = unknown.sum()
    states = states._replace(var=var, values=np.pad(table[:, unknown], ((0, 0), (0, len(first.values) - cells))))

    def sweep(key, state, values, fault):
        """The faults: a wrong prior for the first row, and a VAR that never sees the newly drawn values."""
        initial = Initial(jnp.zeros(2), jnp.where(fault == 1, 2.0, 1.0) * jnp.ones(2))
        data = problem.data._replace(gaps=problem.data.gaps._replace(table=values, initial=initial))
        return sampler.sweep(key, state._replace(values=jnp.where(fault == 2, 0.0, state.values)), data)

    def statistics(states, values):
        whole, coefs = values.copy(), states.var.prior.coefs
        whole[:, unknown] = states.values[:, :cells]
        residuals = whole[:, 1:] - coefs[:, :1] - whole[:, :-1] @ coefs[:, 1:]
        shocks = np.linalg.solve(states.var.volatility, residuals.mT)
        root = states.var.volatility[:, [0, 1, 1], [0, 0, 1]]
        return {"coefs": coefs, "root": root, "values": whole[:, unknown], "shocks": shocks, "size": (shocks**2).sum(2)}

    joint.check_joint(sweep, states, np.nan_to_num(seen), statistics, faults=2)
