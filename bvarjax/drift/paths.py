"""The distribution of a path of coefficients given Q, which every law of motion is a case of."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.shapes import Coefs, DatedCoefs, Key, Now, Scalar, Stacked, StackedSquare
from bvarjax.core.trace import Trace
from bvarjax.core.types import AnyArray
from bvarjax.drift.covariance import Law
from bvarjax.numerics import densities, linalg, random, recursions
from bvarjax.numerics.distributions import Custom
from bvarjax.numerics.either_library import Noise, correlated
from bvarjax.numerics.roots import lower_root


def stacked(coefs: Float[AnyArray, "*stack regressors series"]) -> Float[AnyArray, "*stack coefs"]:
    """Coefficients (..., regressors, series), stacked equation by equation along the last axis."""
    return coefs.mT.reshape(*coefs.shape[:-2], -1)


def unstacked(stack: Float[AnyArray, "*stack coefs"], series: int) -> Float[AnyArray, "*stack regressors series"]:
    """The inverse of `stacked`."""
    return stack.reshape(*stack.shape[:-1], series, -1).mT


def next_shocks(now: Now, noise: Noise) -> Float[AnyArray, "draws regressors series"]:
    """One date's N(0, Q) shocks for each draw, in the shape of the coefficients."""
    return unstacked(correlated(noise, now["drift_root"]), now["coefs"].shape[-1])


def declare_start(trace: Trace, law: Law, series: int) -> Stacked:
    """State the prior of the coefficients at date 0, and return them."""

    def draw(key: Key) -> Coefs:
        return unstacked(law.start_mean + law.start_root @ random.normal(key, law.start_mean.shape), series)

    prior = Custom.without_coordinates(law, lambda start: law.log_start(stacked(start)), draw)
    return stacked(trace.sample("coefs_start", prior))


class CoefficientPath(NamedTuple):
    """β_t = centre_t + persistence (β_{t-1} - centre_t) + moves_t N(0, Q), at dates 1..T from β_0 = `start`."""

    start: Stacked
    step_root: StackedSquare
    dates: int
    series: int
    persistence: ArrayLike = 1.0
    centre: ArrayLike = 0.0
    moves: Float[Array, "dates coefs"] | None = None  # one or zero; None is one everywhere

    def _shocks(self, coefs: DatedCoefs) -> Array:
        path = stacked(coefs)
        return path - self.centre - self.persistence * (jnp.vstack([self.start, path[:-1]]) - self.centre)

    def _path(self, noise: Array) -> DatedCoefs:
        shocks = noise @ self.step_root.T * (1.0 if self.moves is None else self.moves)
        pushes = shocks + (1 - jnp.asarray(self.persistence)) * self.centre
        return unstacked(recursions.linear(self.start, pushes, self.persistence), self.series)

    def log_prob(self, coefs: DatedCoefs) -> Scalar:
        if self.moves is None:
            return densities.normal(self._shocks(coefs), self.step_root)

        def of_date(row: tuple[Array, Array]) -> Scalar:
            return densities.normal(row[0][None], lower_root(row[1][:, None] * self.step_root))

        return jax.lax.map(of_date, (self._shocks(coefs), self.moves)).sum()

    def draw(self, key: Key) -> DatedCoefs:
        return self._path(random.normal(key, (self.dates, len(self.start))))

    def unknown(self, trace: Coordinates, name: str) -> DatedCoefs:
        """The coordinates are the standardised shocks."""
        assert self.moves is None
        root = densities.filled(self.step_root)
        noise = trace.free(name, lambda record: linalg.solve_lower(root, self._shocks(record[name]).T).T)
        trace.add(-(noise**2) / 2 - densities.LOG_ROOT_TWO_PI)
        return self._path(noise)
