"""The sampler that `bv.fit` runs, one sweep at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bvarjax.core.errors import ModelError
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.types import PyTree
from bvarjax.inference.chains import adaptation_gain
from bvarjax.pure.layout import stream
from bvarjax.pure.statement import START, SWEEP, Statement


class ChainState(NamedTuple):
    """The sampler's own state, the data of its last sweep, and the number of sweeps in which it has adapted."""

    sampler: PyTree
    y: Dated
    adapted: Scalar


def _sampler(statement: Statement, gain: jax.Array | float = 0.0) -> Sampler:
    sampler = statement.model.sampler(Context(statement.hyperpriors, gain, changing_data=True))
    if sampler is None:
        raise ModelError("This model has no chain: its draws are exact, and independent between dates. Use bv.fit.")
    return sampler


def _strongly_typed(state: ChainState) -> ChainState:
    """So that a state has one type before a sweep and after it, and is traced once."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def init(statement: Statement, key: Key, y: Dated) -> ChainState:
    """The first state."""
    own = _sampler(statement).init(stream(key, START), statement.with_series(y))
    return _strongly_typed(ChainState(own, y, jnp.zeros(())))


def step(statement: Statement, key: Key, state: ChainState, y: Dated, adapt: ArrayLike) -> ChainState:
    """The state after one sweep."""
    sampler = _sampler(statement, jnp.where(adapt, adaptation_gain(state.adapted), 0.0))
    own = sampler.sweep(stream(key, SWEEP), state.sampler, statement.with_series(y))
    return _strongly_typed(ChainState(own, y, state.adapted + jnp.where(adapt, 1.0, 0.0)))


def params(statement: Statement, state: ChainState) -> Params:
    """The parameters in a state."""
    return _sampler(statement).params(state.sampler, statement.with_series(state.y))


def record(statement: Statement, state: ChainState) -> Params:
    """What a fit would keep of a state."""
    return _sampler(statement).record(state.sampler, statement.with_series(state.y))
