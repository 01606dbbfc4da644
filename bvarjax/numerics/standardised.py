"""The traces that take parameters to their standardised coordinates and back, with each path as its own shocks."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates, Markov, Read
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.shapes import Key, Params
from bvarjax.core.trace import Distribution, looked_up
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI
from bvarjax.numerics.distributions import noise_of_path, path_from_noise


class Decoding(Coordinates):
    """Builds the parameters from given coordinates."""

    def __init__(self, hyperpriors: Mapping[str, Hyperprior], key: Key, coordinates: Params) -> None:
        super().__init__(hyperpriors, key)
        self.coordinates = coordinates

    def free(self, name: str, read: Read) -> Float[Array, "*shape"]:
        return self.coordinates[name]

    def path(self, name: str, law: Markov, read: Read) -> Float[Array, "dates paths states"]:
        noise = self.free(name, lambda record: noise_of_path(law, read(record)))
        self.add(-(noise**2) / 2 - LOG_ROOT_TWO_PI)
        return path_from_noise(law, noise)


class Encoding(Decoding):
    """Finds the `coordinates` of given parameters, which derivatives then treat as constants."""

    def __init__(self, hyperpriors: Mapping[str, Hyperprior], key: Key, params: Params) -> None:
        super().__init__(hyperpriors, key, {})
        self.given = params

    def free(self, name: str, read: Read) -> Float[Array, "*shape"]:
        self.coordinates[name] = jax.lax.stop_gradient(jnp.asarray(read(self.given)))
        return self.coordinates[name]

    def revise(self, change: Callable[[Params], Params]) -> None:
        self.given = self.given | change(self.given)


class Holding(Encoding):
    """Scores given parameters, for a derivative in the hyperparameters. Non-centred ones move with those."""

    def value(self, name: Any, prior: Distribution, noncentred: bool) -> Any:
        if noncentred:
            return prior.unknown(self, name)
        self.add(prior.log_prob(value := looked_up(self.given, name)))
        return value
