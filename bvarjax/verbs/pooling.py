"""One forecast from several models'."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bvarjax.backtesting.pooled import fixed_weights
from bvarjax.backtesting.result import Backtest
from bvarjax.core.errors import ModelError
from bvarjax.core.runtime import one_call
from bvarjax.results.compositions import Mixture
from bvarjax.results.forecasts import Forecast, assembled
from bvarjax.results.reporting import frequency_of


@one_call
def pool(forecasts: Mapping[str, Forecast], weights: Mapping[str, float] | Backtest | None = None) -> Forecast:
    """A mixture of forecasts, in which each whole path comes from one of them.

    They must be shown at one frequency and in the same units. The pool has the series and dates that they share, and
    as many draws as the one with the fewest.

    Args:
        forecasts: `Forecast`s by name.
        weights: By default equal. A mapping by name is scaled to sum to one. A `Backtest` of models with these names
            gives the weights that maximise the pool's log score over all its outcomes.

    Returns:
        A `Forecast`, whose `diagnostics` give the weights.

    References:
        Geweke and Amisano (2011), Optimal prediction pools.

    Examples:
        >>> suite = {"short": fit.forecast(8), "long": bv.fit(bv.BVAR(4), data).forecast(8)}
        >>> bv.pool(suite, {"short": 1, "long": 3}).diagnostics
        {'weight of short': 0.25, 'weight of long': 0.75}
    """
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise ModelError('forecasts must be a dict of forecasts by name, as in {"small": small.forecast(8), ...}.')
    for name, each in forecasts.items():
        if not isinstance(each, Forecast):
            raise ModelError(f"forecasts[{name!r}] must be a Forecast, with all its dates; got {type(each).__name__}.")
    names, members = list(forecasts), list(forecasts.values())
    if isinstance(weights, Backtest):
        shares = weights._best_weights(names)
    elif weights is None or isinstance(weights, Mapping | pd.Series):
        shares = fixed_weights(dict.fromkeys(names, 1.0) if weights is None else weights, names)
    else:
        raise ModelError(f"weights must be a dict by name, a Backtest, or None for equal weights; got {weights!r}.")
    series = _shared_series(forecasts)
    counts = np.array([len(each._simulation.copies) for each in members])
    smallest = members[counts.argmin()]._view
    edges = np.round(np.cumsum(shares) * counts.min())
    part = np.random.default_rng(0).permutation(np.searchsorted(edges, np.arange(counts.min()), side="right"))
    mixture = Mixture(
        tuple(each._simulation for each in members), part, np.arange(len(part)) * counts[part] // len(part)
    )
    asked = any(each._view.frequency for each in members)
    view = smallest._replace(
        names=series,
        frequency=frequency_of(members[0]._simulation.dates(series, members[0]._view.frequency)) if asked else None,
        units={name: units for each in members for name, units in each._view.units.items() if name in series},
    )
    if mixture.ahead.empty or mixture.dates(series, view.frequency).empty:
        raise ModelError("The forecasts have no date in common. Raise their horizons.")
    steps = tuple(
        step._replace(member=": ".join(filter(None, (str(name), step.member))))
        for name, each in forecasts.items()
        for step in each._judgements
    )
    by_name = dict(zip(map(str, names), shares.tolist(), strict=True))
    return assembled(mixture, view, steps, by_name, {f"weight of {name}": share for name, share in by_name.items()})


def _shared_series(forecasts: Mapping[str, Forecast]) -> tuple[str, ...]:
    """The series that all the forecasts show, after checking that they show them alike."""
    (first_name, first), *others = forecasts.items()
    series = tuple(name for name in first._view.names if all(name in each._view.names for _, each in others))
    if not series:
        raise ModelError("The forecasts have no series in common.")
    for other_name, other in others:
        ours, theirs = (each._simulation.dates(series, each._view.frequency) for each in (first, other))
        if ours.dtype != theirs.dtype:
            raise ModelError(
                f"{first_name!r} is shown from {ours[0]} and {other_name!r} from {theirs[0]}. Bring them to one "
                'frequency, as with .to("Q").'
            )
        for name in series:
            if len({each._view.shown_as(each._simulation, name) for each in (first, other)}) > 1:
                units = [each._view.shown_as(each._simulation, name) for each in (first, other)]
                raise ModelError(
                    f"{name!r} is {units[0]!r} in {first_name!r} and {units[1]!r} in {other_name!r}. Bring them to the "
                    "same units with .to(units=...)."
                )
    return series
