"""The prior of the regimes' coefficients: their average is Minnesota, and each regime is a normal shift from it.

So a regime without dates looks like the others, and the prior is the same under any labels. Given the path, the average
and the shifts are the coefficients of one larger regression, which the usual Gibbs step draws.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.design import Columns, Design
from bvarjax.core.hyper import Hyper
from bvarjax.core.shapes import BySeries, Coefs
from bvarjax.core.spec import hyper
from bvarjax.core.types import PyTree
from bvarjax.numerics.distributions import Normal
from bvarjax.numerics.markov_chain import RegimePath
from bvarjax.priors.around_minnesota import Measured, _AroundMinnesota
from bvarjax.priors.base import Calibration
from bvarjax.priors.minnesota import minnesota_sd
from bvarjax.priors.steady_state import _about

RegimeCoefs = Float[Array, "regimes regressors series"]
_CROSS = 0.5  # The standard deviation of a shift in another series' lag, relative to that in an own lag.


class _Shifts(_AroundMinnesota):
    """Its coefficients are the average's rows, then the switching rows of each contrast between the regimes.

    The regression is in deviations from the series' sample means, which `calibrate` keeps as its own.
    """

    regimes: int
    switching: tuple[str, ...]
    intercept_shift_var: Hyper | None = hyper(default=None)
    lag_shift_var: Hyper | None = hyper(default=None)

    def rows(self, columns: Columns) -> np.ndarray:
        """The regressors whose coefficients switch."""
        places = np.arange(columns.count)
        return np.r_[places[: int("intercept" in self.switching)], places[columns.lagged][: self._lags(columns)]]

    def _lags(self, columns: Columns) -> int:
        return columns.lags * columns.variables * ("lags" in self.switching)

    @property
    def _contrasts(self) -> np.ndarray:
        """Helmert's: orthonormal columns that each sum to zero, (regimes, regimes - 1)."""
        places = np.arange(1, self.regimes)
        return (np.tri(self.regimes - 1, self.regimes).T - np.eye(self.regimes)[:, 1:] * places) / np.sqrt(
            places * (places + 1)
        )

    def calibrate(self, design: Design) -> Calibration:
        """`Optimize` sees the VAR without switching."""
        centre = design.y.sum(axis=0) / design.mask.sum() * design.columns.intercept
        (summary, _), anchor = super().calibrate(_about(design, centre))
        return Calibration(Measured(summary, centre), anchor)

    def normal(self, latent: PyTree, calibrated: Measured) -> Normal:
        summary = calibrated.summary
        variances = self.intercept_shift_var, self.lag_shift_var
        intercept, lag = (0.0 if var is None else jnp.sqrt(var) for var in variances)
        sd = minnesota_sd(summary, lag, _CROSS * lag, intercept, 0.0, 2.0)[self.rows(summary.columns)]
        average, sd = self.minnesota.normal((), summary), jnp.tile(sd, (self.regimes - 1, 1))
        return Normal(jnp.vstack([average.mean, 0 * sd]), jnp.vstack([average.sd, sd]))

    def given_path(self, design: Design, path: RegimePath, centre: BySeries) -> Design:
        """The regression whose coefficients `normal` describes."""
        centred = _about(design, centre)
        switching = (centred if "intercept" in self.switching else design).x[:, self.rows(design.columns)]
        shifts = jnp.asarray(self._contrasts)[path][:, :, None] * switching[:, None]
        return dataclasses.replace(centred, x=jnp.hstack([centred.x, shifts.reshape(len(path), -1)]))

    def _recentred(self, coefs: Array, centre: BySeries, columns: Columns, sign: float) -> Array:
        """With sign 1, from an intercept at the centre to one at zero; with -1, back."""
        return coefs.at[..., 0, :].add(-sign * columns.fill(0.0, centre, 0.0) @ coefs)

    def by_regime(self, stacked: Coefs, centre: BySeries, columns: Columns) -> RegimeCoefs:
        """Each regime's coefficients in the VAR's own layout."""
        average, contrasts = jnp.split(stacked, [columns.count])
        rows = self.rows(columns)
        shifts = jnp.tensordot(self._contrasts, contrasts.reshape(self.regimes - 1, len(rows), columns.variables), 1)
        shifts = jnp.zeros((self.regimes, *average.shape)).at[:, rows].set(shifts)
        if "intercept" in self.switching:
            shifts = self._recentred(shifts, centre, columns, 1.0)
        return self._recentred(average, centre, columns, 1.0).at[0].add(centre) + shifts

    def stacked(self, coefs: RegimeCoefs, centre: BySeries, columns: Columns) -> Coefs:
        """The inverse of `by_regime`."""
        average = self._recentred(coefs.mean(axis=0), centre, columns, -1.0).at[0].add(-centre)
        contrasts = jnp.tensordot(self._contrasts.T, self.switched(coefs, centre, columns), 1)
        return jnp.vstack([average, contrasts.reshape(-1, columns.variables)])

    def switched(self, coefs: RegimeCoefs, centre: BySeries, columns: Columns) -> Array:
        """The switching rows, with any intercept measured at the centre."""
        coefs = self._recentred(coefs, centre, columns, -1.0) if "intercept" in self.switching else coefs
        return coefs[:, self.rows(columns)]
