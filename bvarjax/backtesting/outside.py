"""Somebody else's forecasts, scored beside the models'."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis import scores
from bvarjax.core.errors import DataError, suggest
from bvarjax.core.spec import Spec
from bvarjax.data.dates import boundary

_COLUMNS = ["origin", "date", "variable", "forecast"]


class Outside(Spec):
    """Forecasts from elsewhere, such as a survey's, as a model in `bv.backtest`. They are in the backtest's units.

    Args:
        table: A row for each forecast, with the columns `origin`, `date`, `variable` and `forecast`. The origin is the
            backtest's: the last row that the models see. A quarter among months stands for its last month. With a
            column `std` the forecasts are normal densities; without one they have only `rmsfe` and `bias`.

    Examples:
        >>> origins = data.index[-9:-1]
        >>> table = {"origin": origins, "date": origins + 1, "variable": "inflation", "forecast": 2.0}
        >>> result = bv.backtest({"target": bv.Outside(table), "ols": bv.OLS(2)}, data, start="2007Q4")
    """

    table: pd.DataFrame

    def check(self) -> None:
        try:
            table = self.table if isinstance(self.table, pd.DataFrame) else pd.DataFrame(self.table)
            table = table.reset_index([name for name in table.index.names if name in _COLUMNS and name not in table])
        except (ValueError, TypeError):
            raise DataError(f"Outside needs a DataFrame with the columns {', '.join(_COLUMNS)}.") from None
        for name in (name for name in _COLUMNS if name not in table):
            raise DataError(f"The table of Outside lacks the column {name!r}. {suggest(name, table.columns)}")
        table = table[_COLUMNS + ["std"] * ("std" in table)].dropna(subset="forecast").reset_index(drop=True)
        for name in table.columns[3:]:
            numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
            if (bad := table[name].notna() & ~(np.isfinite(numbers) & ((numbers > 0) | (name != "std")))).any():
                raise DataError(f"The {name} of Outside holds {table[name][bad].iloc[0]!r}, which it cannot be.")
            table[name] = numbers
        object.__setattr__(self, "table", table.assign(variable=table["variable"].map(str)))

    def __repr__(self) -> str:
        return f"bv.Outside(<{len(self.table)} forecasts>)"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outside) and self.table.equals(other.table)

    def __hash__(self) -> int:
        return len(self.table)

    def on_rows(self, rows: pd.Index, name: str) -> pd.DataFrame:
        """The forecasts by origin, date and variable, with each date as the row that ends it."""
        table = self.table.copy()
        for column in ("origin", "date") if isinstance(rows, pd.PeriodIndex) else ():
            argument = f"The {column} of {name!r}"
            found = {label: boundary(label, rows.freq, "end", argument) for label in table[column].unique()}
            table[column] = [found[label] for label in table[column]]
        table = table.set_index(_COLUMNS[:3])
        for origin, date, variable in table.index[table.index.duplicated()]:
            raise DataError(f"{name!r} has two forecasts of {variable!r} for {date} from {origin}. Keep one.")
        return table.reindex(columns=["forecast", "std"])


def records(
    model: Outside, name: str, origins: pd.Index, to_score: Callable[[Hashable], tuple[pd.DataFrame, np.ndarray]]
) -> list[dict[str, Any] | None]:
    """The record at each origin. `to_score` gives an origin's outcomes, and which of them it does not know."""
    table = model.on_rows(origins, name)
    found = [_record(table, origin, *to_score(origin)) for origin in origins]
    if not any(found):
        example = "nothing" if table.empty else "{2!r} for {1} from {0}".format(*table.index[0])
        raise DataError(
            f"{name!r} forecasts none of what is scored: {', '.join(to_score(origins[0])[0].columns)}, from "
            f"{origins[0]} to {origins[-1]}. It starts with {example}. An origin is the last row that the models see."
        )
    return found


def _record(
    table: pd.DataFrame, origin: Hashable, outcomes: pd.DataFrame, unknown: np.ndarray
) -> dict[str, Any] | None:
    """The record of one origin, from `Outside.on_rows`; None if it has no forecast there."""
    cells = pd.MultiIndex.from_product([[origin], outcomes.index, outcomes.columns])
    mean, std = (np.where(unknown, each.reshape(outcomes.shape), np.nan) for each in table.reindex(cells).to_numpy().T)
    if np.isnan(mean).all():
        return None
    found = {name: np.full(mean.shape, np.nan) for name in ("log_score", "crps", "normal_score")}
    for row, column in np.argwhere(np.isfinite(mean + std)):
        cell = slice(row, row + 1), slice(column, column + 1)
        normal = scores.gaussian_mixture(mean[cell], std[cell][None] ** 2, outcomes.to_numpy()[cell][0])
        for name, values in found.items():
            values[cell] = getattr(normal, name)
    return found | {"forecast": mean, "std": std, "hyperparameters": {}}
