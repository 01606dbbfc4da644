"""A chain whose every property is known, and which compiles in a moment."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bvarjax.core.design import Labels
from bvarjax.core.estimate import Settings
from bvarjax.core.model import Model, Problem
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Sampler
from bvarjax.numerics import random


class _State(NamedTuple):
    level: float
    variance: float  # of the sample: worked out at the start, and never changed
    mode: float  # -1 or 1, which changes its size by a hair and never its sign
    sweeps: int


class Level(Model):
    """One series is white noise about a level, whose posterior is N(the sample's mean, 0.1²).

    The chain is an AR(1) that starts at 50. A sample that ends in 1234.5 makes it fail in its third sweep.
    """

    root: float = 0.7
    apart: float = 0.0  # half the distance between two modes

    def prepare(self, observations, padding=0):
        series = observations.series
        coords = Labels.of(series.columns, [], series.index, 1, True).coords()
        dims = {"coefs": ("regressor", "equation"), "cov": ("variable", "variable2")}
        values = series.to_numpy()[:, 0]
        data = np.array([values.mean(), values.var(), self.root, self.apart, values[-1] == 1234.5])
        return Problem(Level(), data, dims, coords, Settings(500, 400))

    def sampler(self, context):
        def init(key, data):
            return _State(50.0, data[1], jnp.sign(random.normal(key)), 0)

        def block(key, state, data):
            mean, _, root, _, fails = data
            level = mean + root * (state.level - mean) + 0.1 * jnp.sqrt(1 - root**2) * random.normal(key)
            level = jnp.where(fails * state.sweeps >= 2, jnp.nan, level)
            return _State(level, state.variance, state.mode * (1 + 1e-8), state.sweeps + 1)

        def record(state, data):
            coefs = jnp.array([[state.level + data[3] * state.mode], [0.0]])
            return {"coefs": coefs, "cov": jnp.full((1, 1), state.variance)}

        return Sampler(init, [block], record)

    def reduce(self, estimate):
        return ReducedForm(estimate, 1, True)
