"""The seam of the marginal likelihood: a model names the unknowns that it cannot integrate out.

`Model.integrand` asks a `Trace` for the value of each unknown, and adds its normalised log density. The same code
runs twice: once to read the unknowns off posterior draws, and once at points that the importance sampler proposes.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bvarjax.core.hyper import Hyperprior
from bvarjax.core.spec import Spec, hyperparameters, with_values

Record = dict[str, Array]
"""One posterior draw, by the names of `Fit.posterior`."""

Read = Callable[[Record], Array]
S = TypeVar("S", bound=Spec)


class Markov(NamedTuple):
    """The law of b independent paths of size m: x_t = mean + transition (x_{t-1} - mean) + step_root N(0, I)."""

    mean: Array  # (b, m), which is also that of the first date
    first_root: Array  # of the first date's covariance, (b, m, m)
    step_root: Array  # (b, m, m)
    transition: Array  # (b, 1)

    @classmethod
    def scalars(cls, mean: Array, first_sd: ArrayLike, step_sd: ArrayLike, transition: ArrayLike) -> "Markov":
        """A path of size one for each element of `mean`."""
        ones = jnp.ones((len(mean), 1))
        first, step, transition = (jnp.reshape(value, (-1, 1)) * ones for value in (first_sd, step_sd, transition))
        return cls(mean[:, None], first[..., None], step[..., None], transition)


class Trace:
    """The unknowns of one evaluation, and the sum of the log densities so far."""

    def __init__(self, hyperpriors: dict[str, Hyperprior], key: Array) -> None:
        self.hyperpriors, self.key, self.total = hyperpriors, key, jnp.zeros(())

    def free(self, name: str, read: Read) -> Array:
        """Unknowns on the real line. The caller adds their density."""
        raise NotImplementedError

    def path(self, name: str, law: Markov, read: Read) -> Array:
        """Paths, (T, b, m). Their density is added here."""
        raise NotImplementedError

    def choice(self, name: str, count: int, read: Read) -> Array:
        """Unknown whole numbers below `count`. The caller adds their probability."""
        raise NotImplementedError

    def centre(self, name: str, shape: tuple[int, ...]) -> Array:
        """The mean of a part of the revised draws, or zeros at first. It may guide coordinates, and nothing else."""
        raise NotImplementedError

    def revise(self, change: Callable[[Record], Record]) -> None:
        """Add to the draw that is being read, or replace parts of it."""

    def key_of(self, name: str) -> Array:
        """A key of its own, for an unknown that a fit does not keep and that is drawn while reading."""
        return jax.random.fold_in(self.key, zlib.crc32(name.encode()))

    def add(self, log_density: ArrayLike) -> None:
        """Multiply the integrand by these factors."""
        self.total += jnp.sum(log_density)

    def resolved(self, part: S) -> S:
        """The part with an unknown in place of each sampled hyperparameter, whose hyperprior is added."""
        names = sorted(hyperparameters(part).keys() & self.hyperpriors.keys())
        return with_values(part, {name: self._sampled(name, self.hyperpriors[name]) for name in names})

    def _sampled(self, name: str, prior: Hyperprior) -> Array:
        free = self.free(name, lambda record: prior.unconstrain(record[name]))
        width = jnp.asarray(prior.upper - prior.lower)
        self.add(prior.log_free(free) - jnp.log(jnp.where(jnp.isfinite(width), width, 1.0)))
        return prior.constrain(free)
