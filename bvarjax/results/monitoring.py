"""The convergence of a fit's forecasts, which can be far better than that of its slowest parameter.

What is examined is each draw's predictive mean and variance. Simulated paths would not do: their shocks are fresh
noise, which makes any chain look well mixed.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd

from bvarjax.analysis.forecast import Start, moments, parameter_path, simulate, unscaled_path
from bvarjax.analysis.selection import Selection
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.data.panels import separated
from bvarjax.inference import convergence
from bvarjax.results import units

_MOST_WORK = 1e6  # Series times the squared order of the VAR. Beyond it, only the variances one date ahead are taken.


@dataclasses.dataclass(frozen=True)
class Forecasts:
    """Which forecasts are monitored: those of a fit by default, and in a backtest those that are scored."""

    horizons: tuple[int, ...] = (1, 4, 8)
    variables: tuple[str, ...] | None = None

    def __call__(self, estimate: Estimate) -> Estimate:
        """The estimate whose draws are the predictive means and variances."""
        found = defaultdict(list)
        with np.errstate(all="ignore"):
            for reduced in _vars_of(estimate):
                for name, values in self._moments(reduced):
                    found[name].append(values.reshape(len(values), -1))
        chains, largest = estimate.settings.num_chains, np.finfo(float).max / 4
        pooled = {name: np.hstack(parts) for name, parts in found.items()}
        # A draw that overflows ranks as the most extreme.
        pooled = {name: np.nan_to_num(values, nan=largest).clip(-largest, largest) for name, values in pooled.items()}
        draws = {name: values.reshape(chains, -1, values.shape[1]) for name, values in pooled.items()}
        return dataclasses.replace(estimate, draws=draws)

    def _moments(self, reduced: ReducedForm) -> Iterator[tuple[str, np.ndarray]]:
        """First with the parameters held at the last date, and then, if they move, as they go on to move.

        The first have no fresh noise that could flatter the chains. Only the second depend on the sizes of the
        drift and on the probabilities of outliers and of regimes.
        """
        mean, variance = "forecast means", "forecast variances"
        last, steps, names = max(self.horizons), np.array(self.horizons) - 1, self.variables and list(self.variables)
        selection, start = Selection(reduced, names), Start.of(reduced)
        exog = reduced.exog()[np.arange(-last, 0) % len(reduced.dates)]  # Their last values recur, seasons and all.
        held = list(unscaled_path(reduced, last, drift=False))
        reach = last if held[0].size * (held[0].size * held[0].lags) ** 2 <= _MOST_WORK else 1
        yield mean, simulate(held, start, exog, selection, None)[:, steps]
        yield variance, moments(reduced, exog[:reach], names, future=held).var[:, np.unique(steps.clip(max=reach - 1))]

        final = held[-1:]

        def moving() -> Iterator[VAR]:
            """Only the last date is kept, since a large model's whole path may not fit in memory."""
            for var in parameter_path(reduced, last):
                final[0] = var
                yield var

        yield mean, simulate(moving(), start, exog, selection, None)[:, -1]
        yield variance, moments(reduced, exog[-1:], names, future=final).var

        series = reduced.series.get_indexer(selection.names)
        if (unpublished := series[reduced.estimate.series.iloc[-1, series].isna().to_numpy()]).size:
            yield mean, np.broadcast_to(reduced.imputed(1, unpublished), (len(held[0].coefs), 1, len(unpublished)))


def _vars_of(estimate: Estimate) -> Iterator[ReducedForm]:
    """The fit's VAR, or that of each unit of a panel."""
    estimates: Iterator[Estimate] = iter([estimate])
    if getattr(estimate.model, "takes_panel", False):
        estimates = (units.of_unit(estimate, name, own) for name, own in separated(estimate.observations).items())
    return (cast(Model, each.model).reduce(each) for each in estimates)


USUAL = Forecasts()


def warn_if_unconverged(estimate: Estimate) -> None:
    """Warn about what the fit monitors, and say whether its usual forecasts can be used."""
    convergence.warn_if_unconverged(estimate, USUAL)


def tables(estimate: Estimate) -> dict[str, pd.DataFrame]:
    """The tables of `diagnostics()`: the parameters', and the forecasts' if those were monitored."""
    found = {"Convergence": convergence.table(estimate)} if estimate.draws else {}
    if convergence.monitors_forecasts(estimate):
        found["Convergence of the forecasts"] = convergence.table(USUAL(estimate))
    return found
