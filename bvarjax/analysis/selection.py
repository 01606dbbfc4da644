"""Which series a result is about, and how they follow from the VAR's variables."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import ModelError, suggest
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Names
from bvarjax.core.var import VAR, Measurement
from bvarjax.data import record
from bvarjax.data.recipes import differences


def listed(value: object) -> list[Any]:
    """One item or several, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def positions(valid: pd.Index, names: Any, argument: str) -> np.ndarray:
    """Where the names that the user gave as `argument` stand among the valid ones. None is all of them."""
    if names is None:
        return np.arange(len(valid))
    places = {name: place for place, name in enumerate(valid)}
    # Columns are known by the text of their labels, which may have been numbers or tuples.
    names = [names] if isinstance(names, tuple) and str(names) in places else listed(names)
    names = [str(name) if str(name) in places else name for name in names]
    if not names:
        raise ModelError(f"{argument} is empty. {suggest('', valid)}")
    for count, name in enumerate(names):
        if not np.isscalar(name) or name not in places:
            raise ModelError(f"{argument} names {name!r}, which is not there. {suggest(name, valid)}")
        if name in names[:count]:
            raise ModelError(f"{argument} names {name!r} twice. Name it once.")
    return np.array([places[name] for name in names])


class Selection:
    """Some of a fit's series and VAR variables, which differ only in a factor model.

    Args:
        names: None for the observed series, "var" for the VAR's variables, or names of either. A name that
            belongs to both is the observed series.
    """

    def __init__(self, reduced: ReducedForm, names: Any = None, argument: str = "variables") -> None:
        self._reduced, series, variables = reduced, reduced.series, reduced.variables
        if isinstance(names, str) and names == "var" and names not in series:
            self.names, self._in_panel = variables, np.full(len(variables), -1)
        else:
            valid = series.append(variables.difference(series, sort=False))
            self.names = series if names is None else valid[positions(valid, names, argument)]
            self._in_panel = series.get_indexer(self.names)
        self._in_var = variables.get_indexer(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def floor(self) -> np.ndarray:
        """The floor of each, or -inf. The VAR's own variables are shadow values, which have none."""
        floor = -np.inf if self._reduced.floor is None else self._reduced.floor[self._in_var]
        return np.where(self._in_panel >= 0, floor, -np.inf)

    def joined(self, other: "Selection") -> tuple["Selection", np.ndarray]:
        """These series followed by those of `other` that are new, and where each of `other` stands among them."""
        keys = [list(zip(each._in_panel, each._in_var, strict=True)) for each in (self, other)]
        both, new = copy.copy(self), [key not in keys[0] for key in keys[1]]
        both.names = self.names.append(other.names[new])
        merged = list(dict.fromkeys(keys[0] + keys[1]))
        both._in_panel, both._in_var = np.array(merged).T
        return both, np.array([merged.index(key) for key in keys[1]])

    def measurement(self, var: VAR) -> Measurement:
        """How the selection loads on the VAR's variables."""
        own, panel = np.eye(var.size)[None, self._in_var], var.measurement
        if panel is None:
            return Measurement(own, np.zeros((1, len(self))), np.zeros((1, len(self))))
        loadings = np.where(self._in_panel[:, None] >= 0, panel.loadings[:, self._in_panel], own)
        noise_coefs = None if panel.noise_coefs is None else self.of_panel(panel.noise_coefs)
        return Measurement(loadings, self.of_panel(panel.offset), self.of_panel(panel.noise_var), noise_coefs)

    def of_panel(self, values: np.ndarray) -> np.ndarray:
        """From an array whose last axis is the whole panel, the selected series; zero for a VAR variable."""
        return np.where(self._in_panel >= 0, values[..., self._in_panel], 0.0)

    def observed(self) -> pd.DataFrame:
        """The selection's data, missing for a latent variable."""
        series = self._reduced.estimate.series
        values = np.where(self._in_panel >= 0, series.to_numpy()[:, self._in_panel], np.nan)
        return pd.DataFrame(values, series.index, self.names)

    def sums(self, cumulate: Names) -> np.ndarray:
        """How many running sums `cumulate` asks of each series: it is a bool, names, or "levels"."""
        if isinstance(cumulate, bool | np.bool_) or cumulate is None:
            return np.full(len(self), int(bool(cumulate)))
        if isinstance(cumulate, str) and cumulate == "levels":
            observed = self._in_panel >= 0
            if not record.entries(series := self._reduced.estimate.observations.series):
                raise ModelError(
                    'cumulate="levels" needs bv.fit(..., transform=) or data from bv.transform, which record '
                    "what was differenced. Otherwise name the series: cumulate=[...]."
                )
            sums = np.zeros(len(self), int)
            sums[observed] = [
                differences(each.name or "level") for each in record.trusted(series, self.names[observed]).values()
            ]
            return sums
        names = listed(cumulate)
        return self.names.isin(Selection(self._reduced, names, "cumulate").names if names else []).astype(int)


def cumulated(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """`values` over (draw, horizon, series, ...), with each series summed over horizons that often, in place."""
    for done in range(sums.max()):
        values[:, :, sums > done] = np.cumsum(values[:, :, sums > done], axis=1)
    return values
