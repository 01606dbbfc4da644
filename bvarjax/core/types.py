"""Names for the types that many signatures share."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import jax

PyTree: TypeAlias = Any
"""Nested tuples, dicts and dataclasses of arrays, whose layout only the part that made them knows."""

Values: TypeAlias = Union[np.ndarray, "jax.Array"]
"""An array, in code that serves both NumPy and JAX."""

Coords: TypeAlias = dict[str, pd.Index]
"""The labels of each dimension."""

Table: TypeAlias = pd.DataFrame | pd.Series | Values | Mapping[Any, Any] | Sequence[Any]
"""Dates by series, as a user passes them."""

Names: TypeAlias = Hashable | Iterable[Hashable]
"""One label, or several."""

Dates: TypeAlias = Hashable | slice | Iterable[Hashable]
"""A date, a list of dates, a slice that includes both its ends, or "all"."""

AnyArray: TypeAlias = Any
"""An array of NumPy's or JAX's, in code that runs on both. The type checker cannot follow arithmetic on their union."""

Subset: TypeAlias = slice | np.ndarray | None
"""Some of a fit's draws, by position. None is all of them."""

# What follows has no single type, since each part, or each user, chooses its own.

Numbers: TypeAlias = Any
"""An argument that is a number, an array, a mapping by name or a keyword, and that binding turns into an array."""

Chosen: TypeAlias = Any
"""An argument that names series or coefficients, and that binding turns into positions."""

ModelData: TypeAlias = PyTree
"""The arrays that a model's `prepare` gives to its traced methods."""

SamplerState: TypeAlias = PyTree
"""What a sampler carries from one sweep to the next."""

Calibrated: TypeAlias = PyTree
"""What a prior read off the data, once."""

Latent: TypeAlias = PyTree
"""A prior's own random variables, such as local scales or indicators."""
