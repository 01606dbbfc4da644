"""What a prior reads off incomplete data: scales from the observed values, and the rest from completed stand-ins."""

import dataclasses
import functools
import math
import time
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
from bvarjax.inference.metropolis import either
from bvarjax.models.missing.block import Gaps
from bvarjax.numerics import linalg, niw, random
from bvarjax.priors.conjugate import Conjugate
from bvarjax.priors.scales import PERSISTENT, scales

STAND_INS = 8
_WARMUP, _APART = 40, 5
_SWEEPS = _WARMUP + _APART * STAND_INS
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


def occasional(series: pd.DataFrame) -> dict[str, Spacing]:
    """The usual spacing of each series whose values seldom stand in consecutive rows."""
    apart = {str(name): np.diff(np.flatnonzero(series[name].notna())) for name in series}
    usual = {name: np.bincount(rows).argmax() for name, rows in apart.items() if 0 < len(rows) > 2 * np.sum(rows == 1)}
    return {name: Spacing("last", int(rows), None) for name, rows in usual.items() if rows > 1}


def placeholders(gaps: Gaps) -> np.ndarray:
    """Cells of about the right size, (1, C), which serve to learn the shapes of a problem."""
    mean, sd = (np.asarray(each)[gaps.cells.series] for each in gaps.initial)
    return np.random.default_rng(0).normal(mean, sd)[None]


def stand_ins(gaps: Gaps, autoregressions: np.ndarray, lags: int, deadline: float = math.inf) -> np.ndarray:
    """A few draws of the cells under a loose conjugate VAR, (STAND_INS, C). They do not depend on the fit's seed.

    The pilot that makes them stops at the deadline, and its last draw then stands for all.
    """
    padded = np.pad(autoregressions, [(0, len(gaps.table) - len(autoregressions)), (0, 0), (0, 0)])[lags:]
    size = gaps.table.shape[1]
    parameters = np.zeros((1 + lags * size + gaps.exog.shape[1], size)), np.zeros((size, size))
    sweep, drawn = runtime.compiled(_pilot(lags), gaps, padded, parameters, np.int64(0)), []
    for number in range(_SWEEPS):
        parameters, values = sweep(gaps, padded, parameters, np.int64(number))
        drawn.append(np.asarray(values))
        if time.monotonic() >= deadline:
            return np.array(drawn[-1:] * STAND_INS)
    return np.array(drawn[: _WARMUP - 1 : -_APART])


@functools.cache
def _pilot(lags: int) -> Callable[..., tuple[tuple[Array, Array], Array]]:
    def pilot(
        gaps: Gaps, autoregressions: Array, parameters: tuple[Array, Array], number: Array
    ) -> tuple[tuple[Array, Array], Array]:
        """One sweep: the cells given the coefficients and covariance, then those given the cells."""
        design = dataclasses.replace(gaps.design(0.0 * gaps.cells.date, lags, True), own_lags=autoregressions)
        measured, columns = scales(design), design.columns
        prior = _PILOT.distribution(measured, columns)
        own = columns.own_lag() * measured.persistent
        first = own.at[0].set(gaps.initial.mean * (1 - measured.persistent)), jnp.diag(measured.residual_var)
        coefs, cov = either(number == 0, first, parameters)
        cell_key, var_key = jax.random.split(jax.random.split(random.key(0), _SWEEPS)[number])
        var = CurrentVAR(coefs[None], Precision(linalg.invert_lower(linalg.cholesky(cov))[None]))
        values = gaps.from_noise(random.normal(cell_key, gaps.cells.date.shape), var, lags, True)
        design = gaps.design(values, lags, True)
        rows = jnp.concatenate([design.x, design.y - design.x @ first[0]], axis=1)
        coefs, cov = niw.draw(var_key, niw.moments(niw.update(prior, rows, design.mask.sum())))
        return (first[0] + coefs, cov), values

    return pilot
