"""What a prior reads off incomplete data: scales from the observed values, and the rest from completed stand-ins."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.errors import DataError
from bvarjax.core.sampler import CurrentVAR, Precision
from bvarjax.data.frequencies import Spacing
from bvarjax.models.missing.block import Gaps
from bvarjax.numerics import linalg, niw, random
from bvarjax.priors.conjugate import Conjugate
from bvarjax.priors.scales import PERSISTENT, scales

STAND_INS = 8
_WARMUP, _APART = 40, 5
_SPACED_LAGS = 4
_FEWEST_PAIRS = 4
_PILOT = Conjugate(lag_var=0.1, lag_decay=2.0, intercept_var=1e4, cov_df=1.0, cov_scale=1.0, own_lag_mean=0.0)


def own_lags(series: pd.DataFrame, spaced: Mapping[str, Spacing], lags: int) -> np.ndarray:
    """Each series' autoregression on its observed values, at its own frequency, as `Design.own_lags` holds it.

    A series with many holes gets fewer lags. One of lower frequency is rescaled so that its residual variance is
    that of one row: exactly so if it is white noise from row to row or, if it is persistent, a random walk.
    """
    rows = np.zeros((len(series), 2 + max(lags, _SPACED_LAGS), series.shape[1]))
    for column, name in enumerate(series):
        spacing = spaced.get(name, Spacing("last", 1, None))
        for count in range(_SPACED_LAGS if name in spaced else lags, 0, -1):
            window = np.column_stack([series[name].shift(lag * spacing.ratio) for lag in range(count + 1)])
            whole = ~np.isnan(window).any(axis=1) & (np.arange(len(series)) >= lags)
            if whole.sum() >= max(3 * count + 1, series[name].count() / 4):
                break
        if whole.sum() < _FEWEST_PAIRS:
            raise DataError(
                f"Column {name!r} has only {whole.sum()} values that follow another, too few to scale its prior. "
                "Drop it, or name it in aggregation if it has a lower frequency than the rows."
            )
        now, before = (window[whole, :2] - window[whole, :2].mean(axis=0)).T
        persistent = now @ before > PERSISTENT * (before @ before)
        weights = np.convolve(spacing.weights, np.ones(spacing.ratio)) if persistent else spacing.weights
        rows[whole, 0, column] = 1.0
        rows[whole, 1 : count + 2, column] = window[whole] / np.linalg.norm(weights)
    return rows


def stand_ins(gaps: Gaps, autoregressions: np.ndarray, lags: int) -> np.ndarray:
    """A few draws of the cells under a loose conjugate VAR, (STAND_INS, C). They do not depend on the fit's seed."""
    padded = np.pad(autoregressions, [(0, len(gaps.table) - len(autoregressions)), (0, 0), (0, 0)])
    return runtime.call(_pilot(lags), gaps, padded[lags:])


@functools.cache
def _pilot(lags: int) -> Callable[[Gaps, Array], Array]:
    def pilot(gaps: Gaps, autoregressions: Array) -> Array:
        design = dataclasses.replace(gaps.design(0.0 * gaps.cells.date, lags, True), own_lags=autoregressions)
        measured, columns = scales(design), design.columns
        prior = _PILOT.distribution(measured, columns)
        own = columns.own_lag() * measured.persistent
        first = own.at[0].set(gaps.initial.mean * (1 - measured.persistent)), jnp.diag(measured.residual_var)

        def sweep(parameters: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
            (coefs, cov), (cell_key, var_key) = parameters, jax.random.split(key)
            var = CurrentVAR(coefs[None], Precision(linalg.invert_lower(linalg.cholesky(cov))[None]))
            values = gaps.from_noise(random.normal(cell_key, gaps.cells.date.shape), var, lags, True)
            design = gaps.design(values, lags, True)
            rows = jnp.concatenate([design.x, design.y - design.x @ first[0]], axis=1)
            coefs, cov = niw.draw(var_key, niw.moments(niw.update(prior, rows, design.mask.sum())))
            return (first[0] + coefs, cov), values

        keys = jax.random.split(random.key(0), _WARMUP + _APART * STAND_INS)
        return jax.lax.scan(sweep, first, keys)[1][: _WARMUP - 1 : -_APART]

    return pilot
