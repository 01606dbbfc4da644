"""What was known at each forecast origin, and what counts as the outcome."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, ModelError, check_choice, check_integer, suggest
from bvarjax.core.types import Table
from bvarjax.data.combine import combine
from bvarjax.data.frequencies import Spacing, lower_frequencies, rows_in, spacings, spoken
from bvarjax.data.vintages import Release, Vintages, releases

Lags = int | Mapping[str, int] | None
"""How many rows after its own a value is published: for all series, or by name."""


def latest(vintages: Vintages | None) -> Table:
    """The last vintage of each series, as one table."""
    if vintages is None:
        raise DataError("backtest needs data, or vintages whose latest can stand in for them.")
    columns = [history[-1].values for history in releases(vintages, None).values()]
    return combine(*columns) if isinstance(columns[0].index, pd.PeriodIndex) else pd.concat(columns, axis=1)


class Calendar:
    """The data, and when each value came out.

    Attributes:
        data: The final data.
        outcomes: The values that forecasts are scored against, on the same rows.
        spaced: The series of lower frequency. Their rules are those of any one model, and mean nothing here.
        plain: Whether each origin simply knows the rows up to it, and every series has the rows' frequency.
    """

    def __init__(
        self, data: pd.DataFrame, models: Iterable[object], vintages: Vintages | None, lags: Lags, release: int | str
    ) -> None:
        self.data, self._lags = data, _lags(lags, data.columns)
        rules = {str(name): "last" for model in models for name in getattr(model, "aggregation", None) or ()}
        self.spaced: dict[str, Spacing] = spacings(data, dict.fromkeys(lower_frequencies(data), "last") | rules)
        self._releases = {} if vintages is None else releases(vintages, data.index)
        for name, history in self._releases.items():
            self._check(name, history[-1].values.index)
        self.plain = vintages is None and lags is None and not self.spaced
        self.outcomes = self._outcomes(release)

    def _check(self, name: str, own: pd.Index) -> None:
        if name not in self.data.columns:
            raise DataError(f"vintages hold {name!r}, which is not in the data. {suggest(name, self.data.columns)}")
        ratio = self.spaced[name].ratio if name in self.spaced else 1
        if isinstance(own, pd.PeriodIndex) and rows_in(own.freqstr, self.data.index, name) not in (1, ratio):
            raise DataError(
                f"The vintages of {name!r} are {spoken(own.freqstr)}, and its data are not. Use bv.combine."
            )

    def _on_rows(self, release: Release) -> pd.Series:
        values, rows = release.values, self.data.index
        dated = isinstance(rows, pd.PeriodIndex)
        return (values.set_axis(values.index.asfreq(rows.freq, how="end")) if dated else values).reindex(rows)

    def _outcomes(self, release: int | str) -> pd.DataFrame:
        if isinstance(release, str):
            check_choice("release", release, ("data", "first", "latest"))
        else:
            check_integer("release", release)
        if release != "data" and not self._releases:
            raise ModelError("release chooses among vintages. Give vintages= too.")
        outcomes = self.data.copy()
        for name, history in () if release == "data" else self._releases.items():
            table = np.column_stack([self._on_rows(each) for each in history])
            counts = np.cumsum(~np.isnan(table), axis=1)
            wanted = counts[:, -1:] if release == "latest" else 1 if release == "first" else release
            place = (counts == wanted).argmax(axis=1)
            outcomes[name] = np.where((counts == wanted).any(axis=1), table[np.arange(len(table)), place], np.nan)
        return outcomes

    def known(self, origin: Hashable) -> pd.DataFrame:
        """The rows up to the origin, as they stood at its end."""
        table = self.data.loc[:origin].copy()
        for name, history in self._releases.items():
            if not (out := [each for each in history if each.published <= origin]):  # type: ignore[operator]
                raise DataError(
                    f"The first vintage of {name!r} is of {history[0].published}, after the origin {origin}. "
                    "Move start later."
                )
            table[name] = self._on_rows(out[-1])
        lags = np.array([self._lags.get(name, 0) for name in table])
        return table.mask(np.arange(len(table))[::-1, None] < lags)

    def timing(self, origins: pd.Index, names: list[str]) -> pd.DataFrame:
        """By series: the least `delay` in rows with which a value was out, and the rows in its `period`."""
        period = [self.spaced[name].ratio if name in self.spaced else 1 for name in names]
        delays = [self.known(origin)[names].notna().to_numpy()[::-1].argmax(axis=0) for origin in origins[-12:]]
        return pd.DataFrame({"delay": np.min(delays, axis=0), "period": period}, names)


def _lags(lags: Lags, columns: pd.Index) -> dict[str, int]:
    if isinstance(lags, Integral):
        lags = dict.fromkeys(columns, int(lags))
    if lags is not None and not isinstance(lags, Mapping | pd.Series):
        raise ModelError(f"publication_lags must be a number of rows, or map series to one; got {lags!r}.")
    by_name = {} if lags is None else {str(name): lag for name, lag in lags.items()}
    for name, lag in by_name.items():
        check_choice("A key of publication_lags", name, columns)
        check_integer(f"publication_lags[{name!r}]", lag, 0)
    return by_name
