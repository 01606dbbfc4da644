"""A fitted kernel VAR, which draws for a date only when that date is asked for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.design import lagged
from bvarjax.core.errors import DataError
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.models.kernel import local
from bvarjax.models.kernel.mixed import Basis, Rotation, cov_prior, draw_cov_root
from bvarjax.models.kernel.stable import stable_only
from bvarjax.models.kernel.weights import NEGLIGIBLE_ON_SQUARES, rounded, window
from bvarjax.numerics import niw, random

_ROW_STEP = 64  # Samples are padded to a multiple of this, so that those of similar length share programs.
_CHUNK_NUMBERS = 2**19
_CHUNK_DRAWS = 500
_MEAN_DRAWS = 200  # Conditional means vary so little with Σ that this many draws of it are plenty.
_NEGLIGIBLE = 1e-17

Arrays = tuple[np.ndarray, np.ndarray]
"""Draws of the coefficients and of the covariance at one date."""


def stored_sample(estimate: Estimate, lags: int, intercept: bool) -> local.Localised:
    """Rebuild what defines the quasi-posterior from what a fit keeps."""
    observations = estimate.observations
    constants: dict[str, Any] = estimate.constants
    design = lagged(observations.series.to_numpy(), lags, bool(intercept), observations.exog.to_numpy())
    padding, k, rows = rounded(len(design.y), _ROW_STEP) - len(design.y), design.columns.count, constants["prior_rows"]
    priors = niw.NIW(rows[:, :k, :k], rows[:, :k, k:], rows[:, k:, k:], constants["prior_df"])
    by_distance = np.pad(constants["kernel_weights"], (0, padding))
    return local.Localised(priors, constants["prior_start"], design.padded(padding), by_distance)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    with runtime.computing():
        return runtime.call(function, *args)


class _OnDemand(ReducedForm):
    """What the three kinds share. Dates are independent, and each has a random stream of its own."""

    def __init__(self, estimate: Estimate, lags: int, intercept: bool, one_sided: bool, stable: bool) -> None:
        super().__init__(estimate, lags, intercept)
        self.sample, self.one_sided = stored_sample(estimate, lags, intercept), one_sided
        self.stable = stable
        self.rows = np.arange(int(self.sample.design.mask.sum()))[-len(self.dates) :]
        self.count = estimate.settings.num_chains * estimate.settings.num_samples
        self.shape = self.sample.design.columns.count, len(self.variables)
        self._latest: tuple[int, VAR] | None = None

    def at(self, date: int) -> VAR:
        row, latest = int(self.rows[date]), self._latest
        if latest is None or latest[0] != row:
            self._latest = latest = None
            k, n = self.shape
            runtime.require_memory(self.count * (k + n) * n, f"{self.count:,} draws at one date", "Lower num_samples.")
            with runtime.computing():  # Entered once here, it costs each call inside nothing.
                arrays = [array.view() for array in self._draw(row, self.estimate.generator("kernel", row))]
            for array in arrays:
                self._check_finite(array[None], [row])
                array.flags.writeable = False
            self._latest = latest = row, VAR(arrays[0], arrays[1], self.lags, self.intercept)
        return latest[1]

    def _draw(self, row: int, generator: np.random.Generator) -> Arrays:
        raise NotImplementedError

    def _restricted(self, row: int, propose: Callable[[np.ndarray], Arrays]) -> Arrays:
        """A proposal for each draw number; under `stable`, the first stable one."""
        if not self.stable:
            return propose(np.arange(self.count))
        date = self.dates[row - self.rows[0]]
        var = stable_only(lambda numbers: VAR(*propose(numbers), self.lags, self.intercept), self.count, date)
        return var.coefs, var.cov

    @functools.cached_property
    def _simulated_means(self) -> dict[str, np.ndarray]:
        """The means of the draws, since a restricted quasi-posterior has no closed form."""
        self._room_for_means(sum(self.shape) * self.shape[1])
        by_date = [(var.coefs.mean(axis=0), var.cov.mean(axis=0)) for var in map(self.at, range(len(self.rows)))]
        return dict(zip(("coefs", "cov"), map(np.array, zip(*by_date, strict=True)), strict=True))

    def _local(self, row: int) -> tuple[Any, ...]:
        """The prior, the design and the weights at a row."""
        return self.sample.prior(row), self.sample.design, self.sample.weights(row, self.one_sided)

    def _chunks(self, numbers: int) -> list[np.ndarray]:
        """Draw numbers in runs of one length, which bound memory and share a program. The last may overshoot."""
        size = int(np.clip(_CHUNK_NUMBERS // numbers, 1, _CHUNK_DRAWS))
        return [first + np.arange(size) for first in range(0, self.count, size)]

    def _room_for_means(self, numbers: int) -> None:
        runtime.require_memory(2 * len(self.rows) * numbers, "The means at every date", "Lower lags, or drop series.")

    def _check_finite(self, by_row: np.ndarray, rows: Any) -> np.ndarray:
        for values, row in zip(by_row, rows, strict=True):
            if not np.isfinite(values.sum()):
                date = self.dates[row - self.rows[0]]
                raise DataError(f"The quasi-posterior at {date} is not finite. Raise bandwidth, or tighten the prior.")
        return by_row


def _draw_conjugate(seed: Array, numbers: Array, moments: niw.Moments) -> tuple[Array, Array]:
    return jax.vmap(lambda number: niw.draw(jax.random.fold_in(random.key(seed), number), moments))(numbers)


class BothVary(_OnDemand):
    """Exact draws from the normal-inverse-Wishart quasi-posterior."""

    def next_law(self) -> niw.Moments | None:
        """The law of the parameters after the sample, which is the last date's."""
        return None if self.stable else _call(local.posterior, *self._local(self.rows[-1]))

    def _draw(self, row: int, generator: np.random.Generator) -> Arrays:
        moments = _call(local.posterior, *self._local(row))
        return self._restricted(row, lambda _: self._propose(moments, generator))

    def _propose(self, moments: niw.Moments, generator: np.random.Generator) -> Arrays:
        (k, n), seed = self.shape, generator.integers(2**63)
        coefs, cov = np.empty((self.count, k, n)), np.empty((self.count, n, n))
        for numbers in self._chunks(k * n):
            drawn, kept = _call(_draw_conjugate, seed, numbers, moments), numbers[numbers < self.count]
            coefs[kept], cov[kept] = (array[: len(kept)] for array in drawn)
        return coefs, cov

    @functools.cached_property
    def _means(self) -> dict[str, np.ndarray]:
        (k, n), sample = self.shape, self.sample
        self._room_for_means((k + n) * n)
        width = window(sample.by_distance, _NEGLIGIBLE, 1 if self.one_sided else 2)
        shape = local.Shape(width, self.one_sided, bool(sample.priors.precision_root.any(axis=(1, 2)).all()))
        coefs, cov = _call(local.means, sample, self.rows, shape)
        return {"coefs": self._check_finite(coefs, self.rows), "cov": self._check_finite(cov, self.rows)}

    def mean(self, name: str) -> np.ndarray | None:
        if name not in ("coefs", "cov"):
            return None
        return (self._simulated_means if self.stable else self._means)[name]


class CoefsVary(_OnDemand):
    """Each stored draw of Σ, with a draw of the date's coefficients given it."""

    @functools.cached_property
    def _rotations(self) -> Rotation:
        return Rotation.of(self.estimate.pooled("cov"), np.sqrt(self.estimate.constants["residual_var"]))

    def _some_rotations(self, which: Any) -> Rotation:
        every = self._rotations
        return Rotation(every.sd, every.variances[which], every.axes[which])

    def _draw(self, row: int, generator: np.random.Generator) -> Arrays:
        basis, cov = _call(Basis.of, *self._local(row)), self.estimate.pooled("cov")

        def propose(wanted: np.ndarray) -> Arrays:
            coefs = np.empty((self.count, *self.shape))
            for numbers in self._chunks(coefs[0].size):
                kept = numbers[numbers < self.count]
                noise = generator.standard_normal((len(kept), *self.shape))
                coefs[kept] = basis.coefs(self._some_rotations(wanted[kept]), noise)
            return coefs, cov

        return self._restricted(row, propose)[0], cov

    @functools.cached_property
    def _mean_coefs(self) -> np.ndarray:
        self._room_for_means(self.shape[0] * self.shape[1])
        rotations = self._some_rotations(slice(None, None, -(-self.count // _MEAN_DRAWS)))
        means = np.empty((len(self.rows), *self.shape))
        for date, row in enumerate(self.rows):
            basis = _call(Basis.of, *self._local(row))
            means[date] = basis.centre + basis.axes @ rotations.undo(basis.conditional(rotations)[0]).mean(axis=0)
        return self._check_finite(means, self.rows)

    def mean(self, name: str) -> np.ndarray | None:
        if name != "coefs":
            return None
        return self._simulated_means[name] if self.stable else self._mean_coefs


def _draw_cov(seed: Array, scales: Array, df: Array) -> Array:
    roots = draw_cov_root(random.key(seed), scales, df)
    return roots @ roots.mT


class CovVaries(_OnDemand):
    """Each stored draw of the coefficients, with a draw of the date's Σ given it."""

    @functools.cached_property
    def _combinations(self) -> np.ndarray:
        """What turns a row [x, y] into its residuals, over (draw, variable, column)."""
        coefs, (k, n) = self.estimate.pooled("coefs"), self.shape
        runtime.require_memory(2 * self.count * (k + n) * n, "A copy of every draw", "Lower num_samples.")
        return np.concatenate([-coefs.mT, np.broadcast_to(np.eye(n), (self.count, n, n))], axis=-1)

    def _draw(self, row: int, generator: np.random.Generator) -> Arrays:
        """The triangular factor of the weighted rows has their cross-products, so no draw need visit the rows."""
        (prior, design, weights), (k, n) = self._local(row), self.shape
        (scale, df), cov = cov_prior(prior), np.empty((self.count, n, n))
        near = np.flatnonzero(weights > NEGLIGIBLE_ON_SQUARES)
        span = slice(near[0], near[-1] + 1) if len(near) else slice(1)
        weighted = np.sqrt(weights[span, None]) * np.hstack([design.x[span], design.y[span]])
        factor = np.asarray(np.linalg.qr(weighted, mode="r"))
        for numbers in self._chunks(n * n):
            combinations, kept = self._combinations[numbers % self.count], numbers[numbers < self.count]
            residuals = (combinations.reshape(-1, k + n) @ factor.T).reshape(len(numbers), n, -1)
            scales = scale + residuals @ residuals.mT
            cov[kept] = _call(_draw_cov, generator.integers(2**63), scales, df + weights.sum())[: len(kept)]
        return self.estimate.pooled("coefs"), cov

    @functools.cached_property
    def _mean_cov(self) -> np.ndarray:
        design, n = self.sample.design, self.shape[1]
        combinations = self._combinations.reshape(-1, sum(self.shape))
        residuals = ((combinations @ row).reshape(-1, n) for row in np.hstack([design.x, design.y]))
        products = np.array([of_row.T @ of_row for of_row in residuals]) / self.count
        means = np.empty((len(self.rows), n, n))
        for date, row in enumerate(self.rows):
            prior, _, weights = self._local(row)
            scale, df = cov_prior(prior)
            means[date] = (scale + np.tensordot(weights, products, 1)) / (df + weights.sum() - n - 1)
        return means

    def mean(self, name: str) -> np.ndarray | None:
        return self._mean_cov if name == "cov" else None
