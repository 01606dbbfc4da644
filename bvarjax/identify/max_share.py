"""The shock that explains the most of one series' variance."""

import math
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd

from bvarjax.analysis.responses import series_responses
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shocks import Shocks
from bvarjax.core.errors import DrawsError, ModelError, check_choice, check_integer
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR, Measurement, chunks
from bvarjax.identify.base import Identification, Scheme

_LAST_HORIZON = 1000
_FREQUENCIES = 128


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

    exact: ClassVar[bool] = False

    def check(self) -> None:
        if not np.isscalar(self.variable) or not isinstance(self.name, str | None):
            raise ModelError("variable must be the name of one series, and name that of the shock.")
        check_choice("cumulate", self.cumulate, (True, False, "levels"))
        check_choice("news", self.news, (True, False))
        if (self.horizon is None) == (self.periods is None):
            raise ModelError("MaxShare needs either horizon, such as 20, or periods, such as (6, 32).")
        if self.periods is None:
            check_integer("With news, horizon" if self.news else "horizon", self.horizon, 1 + self.news, _LAST_HORIZON)
            return
        pair = isinstance(self.periods, tuple) and [isinstance(end, Real) for end in self.periods] == [True, True]
        if not (pair and 2 <= self.periods[0] < self.periods[1] and self.periods[0] <= _LAST_HORIZON):
            raise ModelError(f"periods must be the shortest cycle, at least 2, and a longer one; got {self.periods!r}.")

    def bind(self, reduced: ReducedForm) -> Scheme:
        selection = Selection(reduced, [self.variable], "variable")
        recorded = self.cumulate != "levels" or reduced.estimate.observations.series.attrs.get("transforms")
        sums = selection.sums(self.cumulate if recorded else False)
        if self.news and len(reduced.variables) == 1:
            raise ModelError("With one variable every shock moves it on impact. Set news=False.")
        if self.periods is not None and math.isinf(self.periods[1]) and sums.any():
            raise ModelError(f"The level of {self.variable!r} has infinite variance. End periods at a finite length.")
        last = (self.horizon or 0) - 1 if self.periods is None else math.ceil(self.periods[0])

        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            root, seen = np.linalg.cholesky(var.cov), selection.measurement(var)
            rows = series_responses(var, seen, root, last, sums)[:, :, 0]
            form = rows.mT @ rows if self.periods is None else _spectrum(var, seen, root, self.periods, sums.item())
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


def _spectrum(var: VAR, seen: Measurement, root: np.ndarray, periods: tuple[float, float], sums: int) -> np.ndarray:
    """The series' variance in a band as a quadratic form in the Cholesky shocks, by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(_FREQUENCIES)
    shift = np.exp(-2j * np.pi * np.interp(nodes, [-1, 1], [1 / periods[1], 1 / periods[0]]))
    powers, weights = shift[:, None] ** np.arange(1, var.lags + 1), weights / np.abs(1 - shift) ** (2 * sums)
    form = np.empty(root.shape)
    for part in chunks(len(root), 4 * _FREQUENCIES * var.size**2):
        lags = var.take(part).lag_coefs.reshape(-1, var.lags, var.size**2)
        polynomial = np.eye(var.size) - (powers @ lags).reshape(-1, _FREQUENCIES, var.size, var.size)
        rows = np.linalg.solve(polynomial, seen.take(part).loadings[..., None])[..., 0] @ root[part]
        form[part] = ((rows.conj().mT * weights) @ rows).real
    return form
