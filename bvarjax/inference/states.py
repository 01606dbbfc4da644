"""A chain's state as arrays by name, which is how checkpoints and saved fits hold it.

A name is the path of fields that leads to the array, such as "errors.volatility.log_vol.path". So a release may reorder
or regroup its states freely, and need only list here what it renames.
"""

import re
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from bvarjax.core.errors import ModelError
from bvarjax.core.types import AnyArray, SamplerState

States = dict[str, np.ndarray]
"""The leaves of a state, each with the chains along its first axis."""

_BY_POSITION = "#"  # Format 1 knew a leaf only by its place, and such a leaf is called "#0", "#1", and so on.
_STOOD_LAST = re.compile(r"(var\.)?coefs\.(drift|restriction|schedule)\b")


def named(state: SamplerState) -> dict[str, AnyArray]:
    """The leaves by name, in the order of the tree."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in jax.tree.leaves_with_path(state)
    }


def stacked(states: Sequence[SamplerState]) -> States:
    """The states of several chains."""
    return named(jax.tree.map(lambda *leaves: np.stack(leaves), *states))


def by_position(leaves: Sequence[np.ndarray]) -> States:
    """The leaves that format 1 stored. `matched` names them, once it knows the model."""
    return {f"{_BY_POSITION}{place}": leaf for place, leaf in enumerate(leaves)}


def matched(stored: Mapping[str, np.ndarray], template: SamplerState) -> States:
    """Stored states under the names of `template`, which has their shapes, or a ModelError if they do not fit."""
    wanted = named(template)
    if len(stored) == len(wanted) and all(name.startswith(_BY_POSITION) for name in stored):
        stored = {name: stored[f"{_BY_POSITION}{place}"] for place, name in enumerate(_format_1_order(list(wanted)))}
    theirs = {name: (leaf.shape[1:], leaf.dtype) for name, leaf in stored.items()}
    if theirs != {name: (leaf.shape, leaf.dtype) for name, leaf in wanted.items()}:
        raise ModelError("These chains were run by a release with another sampler, and cannot go on. Fit again.")
    return {name: stored[name] for name in wanted}


def _format_1_order(names: list[str]) -> list[str]:
    """It was the present order, but that a TVP-VAR's errors came before its law of motion and the moves' tuning."""
    last = [name for name in names if _STOOD_LAST.match(name)]
    rest = [name for name in names if name not in last]
    place = 1 + max((i for i, name in enumerate(rest) if re.match(r"(var\.)?errors\.", name)), default=len(rest))
    return rest[:place] + last + rest[place:]
