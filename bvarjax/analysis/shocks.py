"""Structural shocks at one date, as every identification gives them."""

from typing import NamedTuple

import numpy as np

Facts = dict[str, float]
"""Diagnostics by name, such as an acceptance rate."""


class Shocks(NamedTuple):
    """Structural shocks of unit variance at one date."""

    impact: np.ndarray  # on the VAR's variables, (draw, n, shock)
    facts: Facts
    source: np.ndarray | None = None  # the reduced-form draw that each belongs to, if not its own
