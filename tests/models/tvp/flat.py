"""A TVP-VAR's sampler on a flat state, which is how the joint-distribution tests draw one."""

import dataclasses
from typing import Any, NamedTuple

import bvarjax as bv
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.models.tvp.sampler import DriftingState
from bvarjax.models.var import slots
from bvarjax.models.var.errors import ErrorState


class State(NamedTuple):
    path: Any
    step_root: Any
    scale: Any
    prior: Any
    volatility: Any
    drift: Any = ()
    restriction: Any = ()
    schedule: Any = ()

    def nested(self):
        return slots.State(DriftingState(*self[:4], *self[5:]), ErrorState(self.volatility))

    @classmethod
    def of(cls, state):
        return cls(*state.coefs[:4], state.errors.volatility, *state.coefs[4:])


def sweep_of(model, groups=None):
    """(key, state, design, calibration) -> state, for a model whose parts need no binding, or are bound."""
    model = model.engine() if isinstance(model, bv.TVPVAR) else model
    coefs = dataclasses.replace(model.coefs, groups=None if groups is None else tuple(groups))
    sampler = at_start(dataclasses.replace(model, coefs=coefs)).sampler(Context(marked(model, bv.Sample)))
    return lambda key, state, *data: State.of(sampler.sweep(key, state.nested(), slots.Data(*data)))
