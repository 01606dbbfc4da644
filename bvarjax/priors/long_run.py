"""The prior for the long run of Giannone, Lenza and Primiceri (2019), as dummy observations of `Conjugate`.

Write the VAR as Δy = c + Π y(-1) + lagged differences. Column i of Π H⁻¹ is the effect of the combination Hᵢ y on
the changes, and its prior is centred on zero with a standard deviation proportional to φᵢ / |Hᵢ ȳ|, where ȳ is the
mean of the initial rows. A combination that starts far from zero is therefore held closer to a unit root.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bvarjax.core.design import Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Optimize, numbers
from bvarjax.core.on_demand import dist
from bvarjax.core.shapes import Square
from bvarjax.core.types import Values
from bvarjax.data.collinearity import dependence
from bvarjax.numerics import linalg
from bvarjax.priors.scales import Scales

_RATE = (1 + 5**0.5) / 2  # A gamma with this rate, and a shape that is larger by one, has mode 1 and sd 1.


def default_tightness() -> Optimize:
    """The authors' treatment of each φ."""
    return Optimize(1.0, prior=dist.Gamma(1 + _RATE, _RATE))


def by_name(rows: Any) -> Any:
    """A table of H as a mapping, so that its columns are matched by name. Anything else stays as it is."""
    if not isinstance(rows, pd.DataFrame) or isinstance(rows.columns, pd.RangeIndex):
        return rows
    return {str(name): row.fillna(0.0).to_dict() for name, row in rows.iterrows()}


def combinations(rows: Any, labels: Labels) -> Values:
    """H as a checked matrix, with its columns in the order of the series."""
    size = len(labels.variables)
    names = [str(place) for place in range(size)]
    if isinstance(rows, Mapping):
        names, rows = list(rows), [labels.by_variable(f"long_run[{name!r}]", row, 0.0) for name, row in rows.items()]
    if np.shape(matrix := numbers(rows, "long_run")) != (size, size):
        raise ModelError(
            f"long_run needs {size} rows, each a combination of the {size} series; got shape {np.shape(matrix)}. "
            "A row may be a single series."
        )
    if isinstance(matrix, jax.core.Tracer):
        return matrix
    if not np.isfinite(matrix).all():
        raise ModelError(f"long_run must be finite; got {matrix.tolist()}.")
    if found := dependence(matrix.T, names):
        raise ModelError(
            f"Row {found[0]} of long_run is zero, or a combination of the rows before it. H must be invertible."
        )
    return matrix


def resting_levels(matrix: Square, measured: Scales) -> Square:
    """Row i is the level of the series at which combination i has its initial value, and the others are zero."""
    return (matrix @ measured.initial_mean)[:, None] * linalg.inverse(jnp.asarray(matrix)).T
