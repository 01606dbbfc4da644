"""A hidden Markov chain: Hamilton's filter, and Chib's draw of the path. `transition[i, j]` leads from i to j."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bvarjax.core.coordinates import Coordinates, refuse
from bvarjax.core.shapes import Key, Mask, Scalar
from bvarjax.core.types import Values
from bvarjax.numerics import random, recursions

ByRegime = Float[Array, "dates regimes"]
Transition = Float[Array, "regimes regimes"]
RegimePath = Int[Array, " dates"]


def chosen(weights: Values, uniform: Values) -> Values:
    """The places along the last axis that uniform numbers pick, in proportion to the weights. NumPy's or JAX's."""
    totals = weights.cumsum(axis=-1)
    return (totals[..., :-1] < uniform * totals[..., -1:]).sum(axis=-1)


class MarkovChain(NamedTuple):
    """The distribution of a path over `dates` dates, whose first regime has the probabilities `first`."""

    first: Float[Array, " regimes"]
    transition: Transition
    dates: int

    def log_prob(self, path: RegimePath) -> Scalar:
        path = path.astype(int)
        return jnp.log(self.first[path[0]]) + jnp.log(self.transition[path[:-1], path[1:]]).sum()

    def draw(self, key: Key) -> RegimePath:
        def step(chances: Array, uniform: Array) -> tuple[Array, Values]:
            regime = chosen(chances, uniform)
            return self.transition[regime], regime

        return jnp.asarray(jax.lax.scan(step, self.first, random.uniform(key, (self.dates,)))[1])

    def unknown(self, trace: Coordinates, name: str) -> RegimePath:
        refuse("a path of regimes", "it has no coordinates, and is summed out by the filter.")

    def filtered(self, log_densities: ByRegime) -> tuple[ByRegime, Scalar]:
        """Each regime's probability given the data up to each date, and the log likelihood of all the data.

        `log_densities` are those of each date's data in each regime. A date without data has zeros.
        """
        top = jax.lax.stop_gradient(log_densities.max(axis=1, keepdims=True))

        def step(predicted: Array, densities: Array) -> tuple[Array, tuple[Array, Array]]:
            joint = predicted * densities
            updated = joint / joint.sum()
            return jnp.sum(updated[:, None] * self.transition, axis=0), (updated, joint.sum())

        densities = jnp.exp(log_densities - top)
        if recursions.in_parallel(densities):
            probabilities, totals = jax.vmap(step)(self._predicted(densities), densities)[1]
        else:
            probabilities, totals = jax.lax.scan(step, self.first, densities)[1]
        return probabilities, jnp.log(totals).sum() + top.sum()

    def _predicted(self, densities: ByRegime) -> ByRegime:
        """The probabilities given the earlier data, for all dates at once, as a running product of matrices."""

        def product(first: Array, then: Array) -> Array:
            joint = jnp.sum(first[..., None] * then[:, None], axis=2)
            return joint / joint.sum(axis=(1, 2), keepdims=True)

        start = jnp.broadcast_to(self.first, (1, *self.transition.shape))
        rows = recursions.running(product, jnp.concatenate([start, densities[:-1, :, None] * self.transition]))[:, 0]
        return rows / rows.sum(axis=1, keepdims=True)

    def draw_given(self, key: Key, log_densities: ByRegime) -> RegimePath:
        """A path from the posterior: filter forwards, then sample backwards."""

        def step(leading_there: Array, now: tuple[Array, Array]) -> tuple[Array, Values]:
            regime = chosen(now[0] * leading_there, now[1])
            return self.transition[:, regime], regime

        inputs = self.filtered(log_densities)[0], random.uniform(key, (self.dates,))
        if recursions.in_parallel(log_densities):
            # Each date's regime is drawn for every regime that may follow it, and these maps are composed.
            leading_there = jnp.broadcast_to(self.transition.T, (self.dates, *self.transition.shape)).at[-1].set(1.0)
            maps = jax.vmap(jax.vmap(step, (0, None)))(leading_there, inputs)[1]
            return jnp.asarray(
                recursions.running(lambda later, now: jnp.take_along_axis(now, later, 1), maps, True)[:, 0]
            )
        return jnp.asarray(jax.lax.scan(step, jnp.ones_like(self.first), inputs, reverse=True)[1])


def draw_transition(key: Key, prior_counts: Transition, path: RegimePath, mask: Mask) -> Transition:
    """Rows from their Dirichlet posteriors, given the moves between observed dates."""
    visits = jax.nn.one_hot(path, len(prior_counts)) * mask[:, None]
    weights = random.gamma(key, prior_counts + visits[:-1].T @ visits[1:])
    weights = jnp.maximum(weights, 1e-100)  # A move that is exactly impossible could leave the filter no regime at all.
    return weights / weights.sum(axis=1, keepdims=True)
