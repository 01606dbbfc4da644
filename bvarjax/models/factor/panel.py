"""The data of a factor model: the sample that it uses, its first estimate of the factors, and their units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, ModelError, suggest, warn
from bvarjax.core.observations import Observations
from bvarjax.core.types import AnyArray, Values
from bvarjax.data.collinearity import dependence
from bvarjax.data.observations import check_complete, trim_notice
from bvarjax.models.factor.components import principal_components, purged


class Units(NamedTuple):
    """What was taken out of the N panel series and the VAR's n variables to standardise them."""

    series_mean: Values
    series_sd: Values
    variable_mean: Values  # zero for a factor
    variable_sd: Values  # one for a factor

    def restore(self, loadings: Values) -> tuple[AnyArray, AnyArray]:
        """Standardised loadings (..., N, n + 1), the constant last, as loadings and offsets from the series' means."""
        slopes = self.series_sd[:, None] * loadings[..., :-1] / self.variable_sd
        return slopes, self.series_sd * loadings[..., -1] - slopes @ self.variable_mean


class Panel(NamedTuple):
    """The standardised series, and the VAR's variables with principal components for factors."""

    series: pd.DataFrame
    variables: pd.DataFrame
    units: Units
    weights: np.ndarray | None  # (N, K), which define latent factors; None if the components are the factors
    scoring: np.ndarray  # (N + observed, K), the components' slopes on the panel and the observed series


def factor_names(count: int) -> pd.Index:
    """factor1, factor2, ..."""
    return pd.Index([f"factor{i + 1}" for i in range(count)])


def check_names(argument: str, names: Sequence[str], columns: pd.Index) -> None:
    """Raise a ModelError if one of `names` is not a column."""
    for name in names:
        if name not in columns:
            raise ModelError(f"{argument} names {name!r}, which is not in the data. {suggest(name, columns)}")


def trimmed(observations: Observations, observed: Sequence[str], notice: bool = False) -> Observations:
    """The dates from the first to the last that have every observed and exogenous series, and some panel series."""
    series = observations.series
    needed = pd.concat([series[list(observed)], observations.exog], axis=1)
    present = np.column_stack([needed.notna(), series.drop(columns=list(observed)).notna().any(axis=1)]).astype(bool)
    names = [*map(repr, needed.columns), "the panel"]
    starts, ends = present.argmax(axis=0), len(present) - present[::-1].argmax(axis=0)
    start, end, late, early = starts.max(), ends.min(), names[starts.argmax()], names[ends.argmin()]
    if start >= end:
        raise DataError(f"{early} ends before {late} starts. Choose other observed series.")
    if notice and end - start < len(series):
        warn(trim_notice(series.index, start, end, late, early), DataWarning)
    check_complete(needed.iloc[start:end])
    return Observations(series.iloc[start:end], observations.exog.iloc[start:end])


def build_panel(
    series: pd.DataFrame, count: int, observed: Sequence[str], slow: Sequence[str] | None, latent: bool
) -> Panel:
    """Standardise, and extract `count` components from the series that are not `observed`."""
    names = factor_names(count)
    if len(clash := names.intersection(series.columns)):
        raise DataError(f"Column {clash[0]!r} has the name of a factor. Rename it.")
    if (flat := ~(series.max() > series.min())).any():
        raise DataError(
            f"Column {flat.idxmax()!r} does not vary from {series.index[0]} to {series.index[-1]}. Drop it."
        )
    panel, known = series.drop(columns=list(observed)), series[list(observed)]
    if count >= min(panel.shape):
        raise DataError(
            f"factors={count} needs more than {count} dates, and as many series besides the observed ones; "
            f"there are {len(panel)} dates and {panel.shape[1]} series. Lower factors."
        )
    is_slow = np.ones(panel.shape[1], bool) if slow is None else panel.columns.isin(slow)
    if is_slow.sum() < count:
        raise ModelError(f"slow must name at least factors={count} series that are not observed; got {is_slow.sum()}.")
    units = Units(
        panel.mean().to_numpy(),
        panel.std(ddof=0).to_numpy(),
        np.concatenate([np.zeros(count), known.mean()]),
        np.concatenate([np.ones(count), known.std(ddof=0)]),
    )
    panel = (panel - units.series_mean) / units.series_sd
    scores, slow_weights = principal_components(panel.to_numpy()[:, is_slow], count)
    weights, of_known = np.zeros((len(is_slow), count)), np.zeros((known.shape[1], count))
    weights[is_slow] = slow_weights
    if not latent and slow is not None:
        is_fast = ~known.columns.isin(slow)
        fast = ((known - known.mean()) / known.std()).to_numpy()[:, is_fast]
        (scores, weights), slopes = purged(principal_components(panel.to_numpy(), count), scores, fast)
        of_known[is_fast] = slopes / known.std().to_numpy()[is_fast, None]
    variables = pd.concat([pd.DataFrame(scores, series.index, names), known], axis=1)
    if found := dependence(variables.to_numpy(), variables.columns, centred=True):
        raise DataError(
            f"Column {found[0]!r} is perfectly collinear with the factors and other observed series. Drop it."
        )
    return Panel(panel, variables, units, weights if latent else None, np.vstack([weights, of_known]))


def usable(panel: pd.DataFrame, error_lags: int) -> np.ndarray:
    """True where a value and the `error_lags` before it are present: the likelihood's terms."""
    return (panel.notna().rolling(error_lags + 1).sum() == error_lags + 1).to_numpy()
