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
