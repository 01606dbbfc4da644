"""Structural shocks at one date, as every identification gives them."""

from typing import Any, NamedTuple

import numpy as np

Facts = dict[str, Any]
"""Diagnostics by name: numbers such as an acceptance rate, and under `TIGHTEST` the text of a restriction."""

TIGHTEST = "tightest restriction"

SOURCE = "source"
"""Where draws were left out or weighted, the key among the facts of the fit's draw that fills each place."""


class Shocks(NamedTuple):
    """Structural shocks of unit variance at one date."""

    impact: np.ndarray  # on the VAR's variables, (draw, n, shock)
    facts: Facts
    source: np.ndarray | None = None  # the reduced-form draw that each belongs to, if not its own

    def noted(self) -> "Shocks":
        """With any `source` among the facts, which stay with a result for its standard error."""
        return self if self.source is None else self._replace(facts=self.facts | {SOURCE: self.source})
