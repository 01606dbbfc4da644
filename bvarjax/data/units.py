"""A series in other terms: back to its level, averaged to a lower frequency, and transformed again."""

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, ModelError
from bvarjax.data.frequencies import Spacing, closing, rows_in, spoken
from bvarjax.data.recipes import Step, continued, differences, stages, steps, total_scale
from bvarjax.data.record import Checked


def summed(values: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted sums, newest first, that end where `ends` is true; NaN if they reach before the first date."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(len(weights) - 1, 0)], constant_values=np.nan)
    return np.lib.stride_tricks.sliding_window_view(padded, len(weights), axis=-1)[..., ends, :] @ weights[::-1]


class Conversion:
    """From a series' paths over some rows to its values in other terms.

    Args:
        observed: The series in those rows, NaN where it is not observed.
        entry: Its checked entry in the record of transformations.
        spacing: How it is seen, if it has a lower frequency than the rows.
        frequency: That of the result; None for the rows'.
        units: The transformation of the result; None for the series' own.
    """

    def __init__(
        self, observed: pd.Series, entry: Checked, spacing: Spacing | None, frequency: str | None, units: str | None
    ) -> None:
        entry = Checked("level") if entry.name == "level" else entry  # A rescaled level is a level in new units.
        self._entry, applied = entry, entry.name or "level"
        self._name, self._applied, self._spacing, self._units = observed.name, applied, spacing, units
        self._rows = rows = observed.index
        ratio = 1 if frequency is None else rows_in(frequency, rows, "frequency")
        self._finer = spacing is not None and ratio < spacing.ratio
        self._ends, self._own = np.ones(len(rows), bool), rows
        if spacing is not None and spacing.frequency is not None:
            self._ends = closing(pd.PeriodIndex(rows), spacing.frequency)
            self._own = rows[self._ends].asfreq(spacing.frequency)
        self._observed = observed.to_numpy()[self._ends]
        self._source = rows if self._finer else self._own
        self._ratio = 1 if frequency is None else rows_in(frequency, self._source, "frequency")
        self._closing = np.ones(len(self._source), bool) if self._ratio == 1 else closing(self._source, str(frequency))
        self.periods = self._source if self._ratio == 1 else self._source[self._closing].asfreq(frequency)
        self._same = self._ratio == 1 and (units is None or (units == applied and entry.factor == 1))
        if spacing is not None and spacing.rule == "growth" and applied == "level" and units is not None:
            raise ModelError(
                f"{self._name!r} is a growth rate, and the data do not record which. Make it with bv.transform, or set "
                f'data.attrs["transforms"] = {{{self._name!r}: "annualized_growth", ...}} before the fit.'
            )

    @property
    def _level_weights(self) -> np.ndarray:
        """The level at the lower frequency. Changes that add up, like a last value, describe an end-of-period stock."""
        rule = "mean" if self._spacing is None or self._spacing.rule == "growth" else self._spacing.rule
        return Spacing("last" if rule == "sum" and differences(self._applied) else rule, self._ratio, None).weights

    def linear_weights(self) -> np.ndarray:
        """The series' own transformation as a sum over rows, newest first. Under logs this takes geometric means."""
        weights = self._level_weights
        for _ in range(differences(self._applied)):
            weights = np.convolve(weights, np.ones(self._ratio))
        there = continued(self._applied, self._entry.factor, self._source, self.periods)
        weights = weights * total_scale(there) / total_scale(self._entry.chain(self._source))
        if self._spacing is None or self._finer:
            return weights
        spread = np.kron(weights, np.eye(self._spacing.ratio)[0])
        return np.trim_zeros(np.convolve(spread, self._spacing.weights), "b")

    def of_paths(self, paths: np.ndarray) -> np.ndarray:
        """Complete paths (draw, rows) as (draw, periods). The first periods may be NaN for want of earlier ones."""
        if self._spacing is not None and not self._finer:
            own = summed(paths, self._ends, self._spacing.weights)
            paths = np.where(np.isnan(self._observed), own, self._observed)
        return self._converted(paths)

    def of_observed(self) -> np.ndarray:
        """The observed values, over `periods`. At a higher frequency than their own they show as their rows' mean."""
        if self._spacing is None or not self._finer:
            return self._converted(self._observed[None])[0]
        values = np.full(len(self._rows), np.nan)
        values[self._ends] = self._observed / self._spacing.weights.sum() if self._units is None else np.nan
        return values[self._closing]

    def _converted(self, values: np.ndarray) -> np.ndarray:
        if self._same:
            return values
        if self._finer and self._units is None:
            return summed(values, self._closing, Spacing("mean", self._ratio, None).weights)
        chain, record = self._entry.chain(self._own), self._entry.known(self._own)
        if self._units is None:
            wanted = continued(self._applied, self._entry.factor, self._own, self.periods)
        else:
            wanted = steps(self._units, self.periods)

        def from_level(known: list[np.ndarray]) -> np.ndarray:
            return stages(wanted, summed(self._level(values, chain, known), self._closing, self._level_weights))[-1]

        if not np.isnan(record[0]).all() or not any(step.lag for step in chain):
            return from_level(record)
        # Without the levels, only a result that does not depend on them can be given.
        last = np.flatnonzero(~np.isnan(self._observed))[-max(step.lag for step in chain) :]
        guess = np.where(
            np.isin(np.arange(len(self._observed)), last), 1.0 + np.arange(len(self._observed)) % 2, np.nan
        )
        one, other = (from_level([size * guess] * len(chain)) for size in (1.0, 2.0))
        if not np.allclose(one, other, rtol=1e-6, atol=1e-9, equal_nan=True):
            raise DataError(
                f"This needs the level of {self._name!r}, and the data record only that it is {self._applied!r}. "
                "Give bv.fit the levels with transform=, or fit the result of bv.transform, which remembers them."
            )
        return one

    def _level(self, values: np.ndarray, chain: list[Step], known: list[np.ndarray]) -> np.ndarray:
        for step, stage in zip(chain[::-1], known[::-1], strict=True):
            values = self._in_rows(step, values, stage) if self._finer and step.lag else step.undone(values, stage)
        return values

    def _in_rows(self, step: Step, changes: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Sum a latent series' changes from row to row, so that its last known period has its known level."""
        spacing, simple = self._spacing, step == Step("difference", 1) and differences(self._applied) == 1
        assert spacing is not None
        if (
            not simple
            or self._applied.endswith("_pct")
            or spacing.rule not in ("growth", "sum")
            or spacing.frequency is None
        ):
            raise ModelError(
                f"{self._name!r} is {self._applied!r} with the rule {spacing.rule!r}, which gives it no level in "
                f"each row. Ask for its own frequency, {spoken(spacing.frequency or 'Q')}, or leave it out of units."
            )
        total, last = np.cumsum(changes, axis=-1), np.flatnonzero(~np.isnan(known))[-1]
        weights = spacing._replace(rule="mean" if spacing.rule == "growth" else "last").weights
        return total + known[last] - summed(total, self._ends, weights)[..., last, None]
