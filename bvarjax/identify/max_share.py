"""The shock that explains the most of one series' variance."""

import math
from typing import ClassVar

import numpy as np
import pandas as pd

from bvarjax.analysis.responses import series_responses
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shocks import Shocks
from bvarjax.analysis.spectrum import band_form, check_periods, require_finite_band
from bvarjax.core.errors import DrawsError, ModelError, check_choice, check_integer
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.data import record
from bvarjax.identify.base import Identification, Scheme

_LAST_HORIZON = 1000


class MaxShare(Identification):
    """The shock with the largest share in a series' forecast-error variance, or in a band of its cycles.

    It is the leading eigenvector of that variance as a quadratic form in the Cholesky shocks, so the order of the
    variables does not matter. It raises the series at the horizon where the response is largest. The result's
    `diagnostics` give its median share among the VAR's shocks, and the runner-up's share relative to it.

    Args:
        variable: The series.
        horizon: How many dates ahead, as `Fit.fevd` counts them: 1 is the impact alone.
        periods: In place of `horizon`, the shortest and longest cycle, in dates. (6, 32) are business cycles in
            quarterly data.
        cumulate: Whether the variance is that of the series' running sum. By default, "levels", a series is summed
            as often as `bv.transform` differenced it.
        news: Whether the shock must leave the series unchanged on impact.
        name: The shock's name, by default that of `variable`.
        summed: Whether to maximise the sum of the shares at every horizon from 1 to `horizon`, as Barsky and Sims do,
            and not the share at `horizon` alone. The diagnostics are then of the mean share.

    References:
        Uhlig (2004), Do technology shocks lead to a fall in total hours worked? Barsky and Sims (2011), News shocks
        and business cycles. Angeletos, Collard and Dellas (2020), Business-cycle anatomy.

    Examples:
        >>> cycle = fit.irf(20, bv.identify.MaxShare("unemployment", periods=(6, 32)))
        >>> news = fit.fevd(12, bv.identify.MaxShare("inflation", horizon=12, news=True))
    """

    variable: str
    horizon: int | None = None
    periods: tuple[float, float] | None = None
    cumulate: bool | str = "levels"
    news: bool = False
    name: str | None = None
    summed: bool = False

    exact: ClassVar[bool] = False

    def check(self) -> None:
        if not np.isscalar(self.variable) or not isinstance(self.name, str | None):
            raise ModelError("variable must be the name of one series, and name that of the shock.")
        check_choice("cumulate", self.cumulate, (True, False, "levels"))
        check_choice("news", self.news, (True, False))
        check_choice("summed", self.summed, (True, False))
        if self.summed and self.periods is not None:
            raise ModelError("summed adds up horizons, so it needs horizon and not periods.")
        if (self.horizon is None) == (self.periods is None):
            raise ModelError("MaxShare needs either horizon, such as 20, or periods, such as (6, 32).")
        if self.periods is None:
            check_integer("With news, horizon" if self.news else "horizon", self.horizon, 1 + self.news, _LAST_HORIZON)
            return
        check_periods(self.periods)

    def bind(self, reduced: ReducedForm) -> Scheme:
        selection = Selection(reduced, [self.variable], "variable")
        recorded = self.cumulate != "levels" or record.entries(reduced.estimate.observations.series)
        sums = selection.sums(self.cumulate if recorded else False)
        if self.news and len(reduced.variables) == 1:
            raise ModelError("With one variable every shock moves it on impact. Set news=False.")
        if self.periods is not None:
            require_finite_band(self.periods, selection.names, sums)
        last = (self.horizon or 0) - 1 if self.periods is None else math.ceil(self.periods[0])

        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            root, seen = np.linalg.cholesky(var.cov), selection.measurement(var)
            rows = series_responses(var, seen, root, last, sums)[:, :, 0]
            if self.periods is not None:
                form = band_form(var, seen, root, self.periods, sums.item())
            elif self.summed:  # A response counts in the share at its own horizon and at every later one.
                variances = np.cumsum(np.sum(rows**2, axis=2), axis=1)
                form = (rows * np.cumsum(1 / variances[:, ::-1], axis=1)[:, ::-1, None]).mT @ rows
            else:
                form = rows.mT @ rows
            if not np.isfinite(form).all():
                raise DrawsError(f"The variance of {self.variable!r} overflows in explosive draws. Lower the horizon.")
            allowed = np.linalg.qr(rows[:, 0, :, None], "complete").Q[..., 1:] if self.news else np.eye(var.size)
            values, vectors = np.linalg.eigh(allowed.mT @ form @ allowed)
            rotation = allowed @ vectors[..., -1:]
            response = (rows @ rotation)[..., 0]
            peak = np.median(np.abs(response), axis=0).argmax()
            facts = {
                "variance share": float(np.median(values[:, -1] / np.einsum("dii->d", form))),
                "runner-up's share": float(np.median(values[:, :-1].max(axis=1, initial=0) / values[:, -1])),
            }
            return Shocks(root @ rotation * np.where(response[:, peak, None, None] < 0, -1, 1), facts)

        return Scheme(pd.Index([self.name or selection.names[0]]), list(selection.names), solve)
