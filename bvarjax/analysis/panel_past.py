"""A panel's unobserved values: the common component, and noise drawn given the series' observed noise."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.linalg

from bvarjax.core.completed import Completed
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import Measurement


class PanelPast:
    """The past of a factor model's series. A value is the same draw whatever else is asked for.

    Args:
        reduced: The fit.
        spaced: The series of lower frequency, whose values were drawn with the factors.
        completed: Those values.
        later: The measurement equations of any dates after the estimation sample.
    """

    def __init__(
        self, reduced: ReducedForm, spaced: pd.Index, completed: Completed | None, later: Sequence[Measurement] = ()
    ) -> None:
        self._reduced, self._spaced, self._completed, self._later = reduced, spaced, completed, later
        self._estimate: Estimate = reduced.estimate
        self._coefs = self._estimate.pooled("noise_coefs") if "noise_coefs" in self._estimate.draws else None

    def imputed(self, rows: int, series: np.ndarray) -> np.ndarray:
        """The last rows of the series at these positions, (draw, rows, series)."""
        reduced = self._reduced
        values = np.empty((len(self._estimate.pooled("loadings")), rows, len(series)))
        for place, column in enumerate(series):
            name, data = reduced.series[column], self._estimate.observations.series.iloc[-rows:, column].to_numpy()
            if name in reduced.variables:
                values[..., place] = reduced.recent(rows)[..., reduced.variables.get_loc(name)]
            elif name in self._spaced or np.isnan(data).any():
                values[..., place] = self._values_and_common(rows, column)[0]
            else:
                values[..., place] = data
        return values

    def last_noise(self) -> np.ndarray | None:
        """The last q values of autoregressive noise, newest first, (draw, q, N)."""
        if self._coefs is None:
            return None
        noise = np.zeros((*self._coefs.shape[:2], len(self._reduced.series)))
        for column in self._reduced.series.get_indexer(self._estimate.coords["series"]):
            noise[..., column] = np.subtract(*self._values_and_common(noise.shape[1], column))[:, ::-1]
        return noise

    def _values_and_common(self, rows: int, column: int) -> tuple[np.ndarray, np.ndarray]:
        reduced, name = self._reduced, self._reduced.series[column]
        if self._completed is not None and name in self._spaced:
            values = self._completed.table(rows, self._spaced.get_indexer([name]))[..., 0]
            return values, self._common(rows, column)
        data = self._estimate.observations.series.iloc[-reduced.row_count :, column].to_numpy()
        coefs = np.zeros((1, 0)) if self._coefs is None else self._coefs[..., self._place(column)]
        data = data[_settled(np.isnan(data[: len(data) - rows]), coefs.shape[1]) :]
        common = self._common(len(data), column)
        values = np.repeat(data[None], len(common), axis=0)
        if (missing := np.isnan(data)).any():
            normals = self._estimate.generator("imputed", name).standard_normal((missing.sum(), len(common)))[::-1].T
            variance = self._dated("noise_var", len(data), column)
            values[:, missing] = common[:, missing] + noise_from_normals(normals, values - common, coefs, variance)
        return values[:, -rows:], common[:, -rows:]

    def _place(self, column: int) -> int:
        return self._estimate.coords["series"].get_loc(self._reduced.series[column])

    def _common(self, rows: int, column: int) -> np.ndarray:
        loaded = np.sum(self._dated("loadings", rows, column) * self._reduced.recent(rows), axis=-1)
        return self._dated("offset", rows, column) + loaded

    def _dated(self, name: str, rows: int, column: int) -> np.ndarray:
        """One series' parameter over the last rows, (draw, rows or 1, ...). The first rows take the first date's."""
        draws = self._estimate.pooled(name)
        if "time" not in self._estimate.dims[name]:
            return draws[:, None, self._place(column)]
        later = [getattr(seen, name)[:, None, column] for seen in self._later]
        path = np.concatenate([draws[:, -rows:, self._place(column)], *later], axis=1)
        return path[:, np.maximum(np.arange(-rows, 0) + path.shape[1], 0)]


def _settled(missing: np.ndarray, lags: int) -> int:
    """Where the last run of `lags` observed rows starts, which is all that later noise depends on; else 0."""
    counts = np.concatenate([[0], np.cumsum(missing)])
    return int(np.max(np.flatnonzero(counts[lags:] == counts[: max(len(counts) - lags, 0)]), initial=0))


def noise_from_normals(normals: np.ndarray, noise: np.ndarray, coefs: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Turn standard normals (draw, C) into the missing values of autoregressions that are zero before the first row.

    Args:
        normals: The normals.
        noise: (draw, L), NaN at the same C dates in every draw.
        coefs: (draw or 1, q), lag 1 first.
        variance: (draw, L or 1), of the innovations.
    """
    dates, lags = np.flatnonzero(np.isnan(noise[0])), coefs.shape[1]
    polynomial = np.hstack([np.ones((len(coefs), 1)), -coefs, np.zeros((len(coefs), 1))])
    precision = np.pad(np.broadcast_to(1 / variance, noise.shape), ((0, 0), (0, lags)))
    known = np.pad(np.nan_to_num(noise), ((0, 0), (lags, lags)))
    innovations = sum(polynomial[:, [lag]] * known[:, lags - lag : known.shape[1] - lag] for lag in range(lags + 1))
    band, score = np.zeros((lags + 1, *normals.shape)), np.zeros(normals.shape)
    for lag in range(lags + 1):
        weight = precision[:, dates + lag] * polynomial[:, [lag]]
        score -= weight * np.take(innovations, dates + lag, axis=1)
        for apart in range(min(lags + 1, len(dates))):
            further = np.minimum(lag + dates[apart:] - dates[: len(dates) - apart], lags + 1)
            band[lags - apart, :, apart:] += weight[:, apart:] * polynomial[:, further]
    # The draws follow each other down one banded matrix.
    root = scipy.linalg.cholesky_banded(band.reshape(lags + 1, -1))
    mean = scipy.linalg.cho_solve_banded((root, False), score.ravel())
    return (mean + scipy.linalg.solve_banded((0, lags), root, normals.ravel())).reshape(normals.shape)
