"""A constant error covariance whose factor has a spike-and-slab prior, which `SSVS(covariance=True)` stands for."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import Context, Errors
from bvarjax.core.shapes import BySeries, Covariances, DatedSquare, Key, Now, Params, Scalar, Square
from bvarjax.core.trace import Trace
from bvarjax.numerics import linalg, random
from bvarjax.volatility.base import SQUARE, GibbsVolatility


class SelectedFactor(NamedTuple):
    """L = Ψ', and which of its elements below the diagonal are in the slab."""

    whitener: Square
    included: Bool[Array, "series series"]


class _Selected(GibbsVolatility[SelectedFactor]):
    """The prior of George, Sun and Ni (2008) on Σ⁻¹ = L'L, for errors in the anchor's standard deviations.

    L_jj² ~ Gamma(shape, rate), and each element below the diagonal is N(0, spike²) or N(0, slab²) with equal chance.
    """

    dims: ClassVar = {"cov_inclusion": SQUARE}

    spike: float
    slab: float
    shape: float = 0.01
    rate: float = 0.01

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        trace.sample("cov", _Covariance(self, jnp.sqrt(jnp.diag(anchor.cov))))

    def covariance(self, now: Now) -> Covariances:
        return now["cov"]

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> SelectedFactor:
        return SelectedFactor(jnp.diag(jnp.diag(anchor.cov) ** -0.5), jnp.tri(len(anchor.cov), k=-1, dtype=bool))

    def update(self, key: Key, state: SelectedFactor, errors: Errors, context: Context) -> SelectedFactor:
        """Row j has the density l_j^(T + 2 shape - 1) exp(-l' R R' l / 2), so R' l has independent elements."""
        normal_key, gamma_key, uniform_key = jax.random.split(key, 3)
        unit = jnp.sqrt(jnp.diag(errors.anchor.cov))
        size, residuals = len(unit), errors.residuals / unit
        precision = jnp.where(np.eye(size), 2 * self.rate, jnp.where(state.included, self.slab, self.spike) ** -2.0)
        roots = linalg.cholesky(residuals.T @ residuals + precision[:, None] * jnp.eye(size))
        last = jnp.sqrt(2 * random.gamma(gamma_key, jnp.full(size, self.shape + errors.mask.sum() / 2)))
        rows = linalg.solve_upper(roots.mT, jnp.tril(random.normal(normal_key, (size, size)), -1) + jnp.diag(last))
        log_odds = np.log(self.spike / self.slab) + rows**2 * (self.spike**-2 - self.slab**-2) / 2
        included = random.uniform(uniform_key, (size, size)) < jax.nn.sigmoid(log_odds)
        return SelectedFactor(rows / unit, jnp.tril(included, -1))

    def params(self, state: SelectedFactor, context: Context) -> Params:
        return {"cov": _covariance(state.whitener)}

    def whitener(self, state: SelectedFactor) -> DatedSquare:
        return state.whitener[None]

    def record(self, state: SelectedFactor, anchor: Anchor, context: Context) -> Params:
        included = (state.included | state.included.T) + jnp.eye(len(anchor.cov))
        return self.params(state, context) | {"cov_inclusion": included}


def _covariance(whitener: Square) -> Square:
    root = linalg.invert_lower(whitener)
    return root @ root.T


class _Covariance(NamedTuple):
    """The distribution of Σ, with the indicators summed out. Its coordinates are each log L_jj², then the rest of L."""

    prior: _Selected
    unit: BySeries

    def _coordinates(self, cov: Square) -> Array:
        rows = linalg.invert_lower(linalg.cholesky(cov)) * self.unit
        return jnp.concatenate([2 * jnp.log(jnp.diag(rows)), rows[np.tril_indices(len(rows), -1)]])

    def _log_density(self, coordinates: Array) -> Scalar:
        log_squares, others = jnp.split(coordinates, [len(self.unit)])
        mixture = jnp.logaddexp(*(dist.Normal(0.0, sd).log_prob(others) for sd in (self.prior.spike, self.prior.slab)))
        of_squares = dist.Gamma(self.prior.shape, self.prior.rate).log_prob(jnp.exp(log_squares)) + log_squares
        return of_squares.sum() + jnp.sum(mixture - np.log(2))

    def _value(self, coordinates: Array) -> Square:
        log_squares, others = jnp.split(coordinates, [size := len(self.unit)])
        return _covariance(jnp.diag(jnp.exp(log_squares / 2)).at[np.tril_indices(size, -1)].set(others) / self.unit)

    def log_prob(self, cov: Square) -> Scalar:
        coordinates, size = self._coordinates(cov), len(cov)
        log_jacobian = (size - np.arange(size) / 2) @ coordinates[:size] - (size + 1) * jnp.log(self.unit).sum()
        return self._log_density(coordinates) + log_jacobian

    def draw(self, key: Key) -> Square:
        (keys, size), prior = (jax.random.split(key, 3), len(self.unit)), self.prior
        below = (size * (size - 1) // 2,)
        squares = random.gamma(keys[0], jnp.full(size, prior.shape)) / prior.rate
        sd = jnp.where(random.uniform(keys[1], below) < 0.5, prior.spike, prior.slab)
        return self._value(jnp.concatenate([jnp.log(squares), sd * random.normal(keys[2], below)]))

    def unknown(self, trace: Coordinates, name: str) -> Square:
        trace.add(self._log_density(coordinates := trace.free(name, lambda record: self._coordinates(record[name]))))
        return self._value(coordinates)
