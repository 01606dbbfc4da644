"""Newer or revised data, laid over those of a fit."""

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, suggest
from bvarjax.core.observations import Observations
from bvarjax.core.types import Table
from bvarjax.data.observations import future_dates, future_exog, paired


def revised(old: Observations, data: Table) -> pd.DataFrame:
    """The fit's series, from its first date, with those of `data` from the first value that it has of each."""
    series, (new, _) = old.series, paired(data, None)
    for name in series.columns.difference(new.columns):
        raise DataError(f"The new data lack the fit's series {name!r}. {suggest(name, new.columns)}")
    if new.index.dtype != series.index.dtype:
        theirs, ours = (getattr(index, "freqstr", "no dates") for index in (new.index, series.index))
        raise DataError(f"The new data's rows ({theirs}) are not the fit's ({ours}). Build them as the fit's were.")
    attrs = series.attrs | {"transforms": _transforms(series, new)} if "transforms" in new.attrs else series.attrs
    new = new[series.columns].dropna(how="all")
    end = series.index[-1]
    if new.empty or new.index[-1] < end or new.index[0] > end + 1:
        span = "are empty" if new.empty else f"run from {new.index[0]} to {new.index[-1]}"
        raise DataError(f"The new data {span}, and the fit's end at {end}. They must reach that date or follow it.")
    later = int(np.diff(getattr(pd.Index([end, new.index[-1]]), "asi8", [end, new.index[-1]]))[0])
    new = new.reindex(series.index.append(future_dates(series.index, later)) if later else series.index)
    merged = new.where(new.notna().cummax(), series.reindex(new.index))
    merged.attrs = attrs
    return merged


def extended(old: Observations, series: pd.DataFrame, exog: Table | None) -> Observations:
    """These series with the fit's exogenous regressors, which `exog` continues over any new rows."""
    later = len(series) - len(old.series)
    values = np.vstack([old.exog.to_numpy(), future_exog(old, exog, later)]) if later else old.exog.to_numpy()
    return Observations(series, pd.DataFrame(values, series.index, old.exog.columns))


def _transforms(old: pd.DataFrame, new: pd.DataFrame) -> dict[str, str]:
    """The record of transformations with the new data's levels, after checking that both were treated alike."""
    ours, theirs = ({str(name): code for name, code in f.attrs.get("transforms", {}).items()} for f in (old, new))
    for name in old.columns:
        if theirs.get(name, ours.get(name)) != ours.get(name, theirs.get(name)):
            raise DataError(
                f"{name!r} is {theirs[name]!r} in the new data and {ours[name]!r} in the fit's. Make it so."
            )
    return ours | {name: theirs[name] for name in old.columns if name in theirs}
