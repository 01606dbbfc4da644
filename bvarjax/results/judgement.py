"""The record of what a forecaster put into a forecast, step by step."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import ModelError
from bvarjax.core.spec import FrozenMapping
from bvarjax.identify.base import Identification
from bvarjax.results.conditions import Condition, is_number
from bvarjax.results.targets import period_of


class Judgement(NamedTuple):
    """One call that moved the draws."""

    kind: str  # "condition", "tilt" or "shock"
    conditions: tuple[Condition, ...] = ()  # with a period for each value
    sizes: Mapping[str, Mapping[Any, float]] = FrozenMapping()  # of each shock, by date
    identification: Identification | None = None
    member: str = ""  # the model of a pool that it belongs to


def dated_sizes(sizes: Any, ahead: pd.Index) -> dict[str, dict[Any, float]]:
    """The user's shocks, each with its size at some of the rows ahead."""
    sizes = sizes.to_frame() if isinstance(sizes, pd.Series) and sizes.name is not None else sizes
    if not isinstance(sizes, Mapping | pd.DataFrame) or not len(sizes):
        raise ModelError(f'sizes must map shocks to standard deviations, as in {{"oil": [2, 1]}}; got {sizes!r}.')
    found: dict[str, dict[Any, float]] = {}
    for shock, given in sizes.items():
        if isinstance(given, pd.Series):
            given = given.fillna(0.0)
            given = given.tolist() if given.index.equals(pd.RangeIndex(len(given))) else given
        if isinstance(given, Mapping | pd.Series):
            pairs = [(period_of(date, ahead, "sizes"), size) for date, size in given.items()]
        else:
            listed = list(given) if isinstance(given, Sequence) or np.ndim(given) else [given]
            pairs = [(ahead[0] + step, size) for step, size in enumerate(listed)]
        if not pairs or not all(is_number(size) for _, size in pairs):
            raise ModelError(f"The sizes of shock {shock!r} must be finite numbers; got {given!r}.")
        for date, _ in pairs:
            if getattr(date, "freq", None) != getattr(ahead, "freq", None) or date not in ahead:
                raise ModelError(
                    f"Shock {shock!r} has a size at {date}, which is not one of the forecast's rows, {ahead[0]} to "
                    f"{ahead[-1]}. Raise horizon, or drop it."
                )
        if len(dict(pairs)) < len(pairs):
            raise ModelError(f"Shock {shock!r} has two sizes for one date. Keep one.")
        found[str(shock)] = {date: float(size) for date, size in pairs}
    return found


def from_first_date(sizes: Mapping[str, Mapping[Any, float]], ahead: pd.Index) -> dict[str, list[float]]:
    """Dated sizes as lists that start at the first row ahead."""
    return {shock: [own.get(date, 0.0) for date in ahead[ahead <= max(own)]] for shock, own in sizes.items()}
