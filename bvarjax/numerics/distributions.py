"""The distributions that parts declare their parameters with, where numpyro's would not serve.

They allow elements that are fixed, avoid batched LAPACK calls, and have coordinates in which a posterior is close
to normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from bvarjax.core.coordinates import Coordinates, Markov, Read, refuse
from bvarjax.core.errors import ModelError
from bvarjax.core.shapes import Key, Params, Scalar, Square
from bvarjax.numerics import densities, linalg, random, recursions
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI

_BEND = 5.0


class Normal(NamedTuple):
    """Independent normals, in the shape of `sd`. A standard deviation of zero fixes one at its mean.

    Args:
        mean: Their means.
        sd: Their standard deviations.

    Examples:
        >>> prior = bv.parts.Normal(np.zeros(3), np.ones(3))
    """

    mean: Float[Array, "..."]
    sd: Float[Array, "..."]

    def standardised(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Each element in standard deviations from its mean; zero where it is fixed."""
        return (value - self.mean) / jnp.where(self.sd > 0, self.sd, jnp.inf)

    def log_density(self, value: Float[Array, "*shape"]) -> Scalar:
        """The log density of the free elements."""
        terms = jnp.log(jnp.where(self.sd > 0, self.sd, 1.0)) + self.standardised(value) ** 2 / 2 + LOG_ROOT_TWO_PI
        return -jnp.sum(terms * (self.sd > 0))

    def log_prob(self, value: Float[Array, "*shape"]) -> Scalar:
        return self.log_density(value)

    def draw(self, key: Key) -> Float[Array, "*shape"]:
        return self.mean + self.sd * random.normal(key, jnp.shape(self.sd))

    def unknown(self, trace: Coordinates, name: str) -> Float[Array, "*shape"]:
        active = jnp.asarray(self.sd > 0)
        value = jnp.where(active, free_where(trace, name, active, lambda record: record[name]), self.mean)
        trace.add(self.log_density(value))
        return value


class InverseWishart(NamedTuple):
    """A covariance matrix under IW(scale_root scale_root', df)."""

    scale_root: Square
    df: ArrayLike

    def log_prob(self, cov: Square) -> Scalar:
        return densities.inverse_wishart(linalg.cholesky(cov), self.scale_root, self.df)

    def draw(self, key: Key) -> Square:
        root = random.inverse_wishart_root(key, self.scale_root, self.df)
        return root @ root.T

    def unknown(self, trace: Coordinates, name: str) -> Square:
        root = covariance_coordinates(trace, name, len(self.scale_root))
        trace.add(densities.inverse_wishart(root, self.scale_root, self.df))
        return root @ root.T


class Path(NamedTuple):
    """Gaussian paths over `dates` dates, whose value at one date has this `shape`."""

    law: Markov
    dates: int
    shape: tuple[int, ...]

    def _by_path(self, value: Array) -> Array:
        return value.reshape(self.dates, *self.law.mean.shape)

    def log_prob(self, value: Float[Array, " dates *shape"]) -> Scalar:
        gaps = (self._by_path(value) - self.law.mean).swapaxes(0, 1)
        steps = gaps[:, 1:] - self.law.transition[..., None] * gaps[:, :-1]
        return densities.normal(gaps[:, :1], self.law.first_root) + densities.normal(steps, self.law.step_root)

    def draw(self, key: Key) -> Float[Array, " dates *shape"]:
        noise = random.normal(key, (self.dates, *self.law.mean.shape))
        return path_from_noise(self.law, noise).reshape(self.dates, *self.shape)

    def unknown(self, trace: Coordinates, name: str) -> Float[Array, " dates *shape"]:
        offset = jnp.broadcast_to(trace.offsets.get(name, 0.0), self.shape).reshape(self.law.mean.shape)
        law = self.law._replace(mean=self.law.mean - offset)
        gaps = trace.path(name, law, lambda record: self._by_path(record[name]) - offset)
        return (gaps + offset).reshape(self.dates, *self.shape)


def autoregression(
    dates: int, mean: ArrayLike, first_sd: ArrayLike, step_sd: ArrayLike, persistence: ArrayLike = 1.0
) -> Path:
    """The distribution of independent paths x_t = mean + persistence (x_{t-1} - mean) + step_sd N(0, 1).

    Args:
        dates: Their length.
        mean: Their mean, in the shape of one date's values. The other arguments are broadcast to it.
        first_sd: The standard deviation at the first date.
        step_sd: That of each later step.
        persistence: One gives random walks.

    Returns:
        A distribution for `Trace.sample`, whose values have the dates along their first axis.

    Examples:
        >>> walks = bv.parts.autoregression(100, np.zeros(3), first_sd=1.0, step_sd=0.1)
    """
    shape = jnp.shape(mean)
    centre, first, step, slope = (
        jnp.broadcast_to(each, shape).reshape(-1, 1) for each in (mean, first_sd, step_sd, persistence)
    )
    return Path(Markov(centre, first[..., None], step[..., None], slope), dates, shape)


def path_from_noise(law: Markov, noise: Float[Array, "dates paths size"]) -> Float[Array, "dates paths size"]:
    """The paths that standard normals make."""
    steps = jnp.sum(_roots(law, len(noise)) * noise[..., None, :], axis=-1)
    return law.mean + recursions.linear(0 * steps[0], steps, law.transition)


def noise_of_path(law: Markov, path: Float[Array, "dates paths size"]) -> Float[Array, "dates paths size"]:
    """The inverse of `path_from_noise`. An element that is fixed gets zero."""
    gaps = (path - law.mean).transpose(1, 2, 0)
    steps = gaps[..., 1:] - law.transition[..., None] * gaps[..., :-1]
    parts = [linalg.solve_lower(densities.filled(root), each) for root, each in zip(law[1:3], (gaps[..., :1], steps))]  # noqa: B905
    return jnp.concatenate(parts, axis=-1).transpose(2, 0, 1)


def _roots(law: Markov, dates: int) -> Array:
    return jnp.where((jnp.arange(dates) == 0)[:, None, None, None], law.first_root, law.step_root)


class Custom(NamedTuple):
    """A distribution made of its three functions."""

    log_prob: Callable[[Any], Scalar]
    draw: Callable[[Key], Any]
    unknown: Callable[[Coordinates, Any], Any]

    @classmethod
    def without_coordinates(
        cls, owner: object, log_prob: Callable[[Any], ArrayLike], draw: Callable[[Key], Any] | None = None
    ) -> "Custom":
        """One that the marginal likelihood refuses in its owner's name, as do prior draws if there is no `draw`."""
        name = type(owner).__name__

        def undrawn(key: Key) -> NoReturn:
            raise ModelError(f"{name} does not declare its latent variables, so they cannot be drawn from the prior.")

        def unknown(trace: Coordinates, _: object) -> NoReturn:
            refuse(name, "its latent variables are not declared as unknowns. Use another member of bv.priors.")

        return cls(lambda value: jnp.sum(log_prob(value)), draw or undrawn, unknown)


def free_where(trace: Coordinates, name: str, active: Bool[Array, "..."], read: Read) -> Float[Array, "*shape"]:
    """Real coordinates where `active`, whose density the caller adds. The others are idle standard normals."""

    def padded(record: Params) -> Array:
        return jnp.where(active, read(record), random.normal(trace.key_of(name), active.shape))

    value = trace.free(name, padded)
    trace.add(jnp.where(active, 0.0, -(value**2) / 2 - LOG_ROOT_TWO_PI))
    return value


def covariance_coordinates(trace: Coordinates, name: str, size: int) -> Square:
    """The Cholesky factor of a covariance, from its log diagonal and its slopes. The Jacobian is added."""
    below, offset = np.tril_indices(size, -1), trace.offsets.get(name, 0.0)

    def read(record: Params) -> Array:
        root = linalg.cholesky(record[name])
        return jnp.concatenate([jnp.log(jnp.diag(root)) + offset, (root / jnp.diag(root))[below]])

    log_sd, slopes = jnp.split(trace.free(name, read), [size])
    log_sd -= offset
    trace.add(np.log(2) + 2 * np.arange(size, 0, -1) * log_sd)
    return jnp.eye(size).at[below].set(slopes) * jnp.exp(log_sd)


def positive_cube(free: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """About free³, bent near zero so that it stays positive, and its log derivative.

    The cube root of a gamma variable is nearly normal, so this is a good coordinate for one.
    """
    root = jax.nn.softplus(_BEND * free) / _BEND
    return root**3, jnp.log(3 * root**2) + jax.nn.log_sigmoid(_BEND * free)


def cube_coordinate(cube_root: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The inverse of `positive_cube`, from the cube root of its value."""
    return cube_root + jnp.log(-jnp.expm1(-_BEND * cube_root)) / _BEND
