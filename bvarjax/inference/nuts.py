"""NUTS on the hyperparameters of a marginal likelihood, as one step of a chain.

The trajectories are numpyro's. The metric is the curvature at the start, which is the posterior mode, so warm-up
has only the step size to learn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from bvarjax.core.hyper import Hyperprior
from bvarjax.core.on_demand import hmc
from bvarjax.core.types import ModelData
from bvarjax.numerics import linalg, random

TARGET_ACCEPTANCE = 0.85
_DIFFERENCE = 1e-2  # the step of the differences of gradients that give the curvature
_LEAST_CURVATURE = 1e-2

Values = dict[str, Array]


class NUTSState(NamedTuple):
    """A point on the real line that the hyperpriors map to the hyperparameters, and the tuning."""

    free: Array
    potential: Array
    gradient: Array  # in whitened coordinates
    metric_root: Array  # its outer product is the inverse of the curvature
    log_step: Array
    acceptance: Array  # of the last trajectory
    divergences: Array  # so far, after warm-up

    def tied_to_sample(self) -> tuple[str, ...]:
        """A warm start carries none of it: the potential is that of one sample, and a new start is at the mode."""
        return self._fields


class NUTS:
    """The sampler of the density `log_likelihood` times `hyperpriors`.

    Args:
        log_likelihood: (values by name, data) -> scalar.
        start: Where the chain starts, for each name in `hyperpriors`.
    """

    def __init__(
        self, log_likelihood: Callable[[Values, ModelData], Array], hyperpriors: dict[str, Hyperprior], start: Values
    ) -> None:
        self._log_likelihood, self._hyperpriors, self._start = log_likelihood, hyperpriors, start

    def _unravel(self, free: Array) -> Values:
        return ravel_pytree({name: self._start[name] for name in self._hyperpriors})[1](free)

    def values(self, free: Array) -> Values:
        """The hyperparameters at a point."""
        return {name: self._hyperpriors[name].constrain(part) for name, part in self._unravel(free).items()}

    def potential(self, free: Array, data: ModelData) -> Array:
        """Minus the log posterior density of a point."""
        log_prior = sum(self._hyperpriors[name].log_free(part).sum() for name, part in self._unravel(free).items())
        return -(self._log_likelihood(self.values(free), data) + log_prior)

    def init(self, data: ModelData) -> NUTSState:
        """The first state. Differences of gradients compile much faster than a Hessian, and serve as well."""
        free, _ = ravel_pytree({name: p.unconstrain(self._start[name]) for name, p in self._hyperpriors.items()})
        points = free + _DIFFERENCE * jnp.eye(len(free) + 1, len(free), -1)
        potentials, gradients = jax.lax.map(lambda point: jax.value_and_grad(self.potential)(point, data), points)
        curvatures, axes = linalg.eigh((gradients[1:] - gradients[0]) / _DIFFERENCE)
        root = axes / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), _LEAST_CURVATURE))
        log_step = jnp.log(0.8 * len(free) ** -0.25)
        return NUTSState(free, potentials[0], gradients[0] @ root, root, log_step, jnp.ones(()), jnp.zeros((), int))

    def refreshed(self, state: NUTSState, data: ModelData) -> NUTSState:
        """The state with the potential and its gradient under new data."""
        potential, gradient = jax.value_and_grad(self.potential)(state.free, data)
        return state._replace(potential=potential, gradient=gradient @ state.metric_root)

    def step(self, key: Array, state: NUTSState, data: ModelData, gain: ArrayLike) -> NUTSState:
        """One trajectory. The step size adapts at the rate `gain`; at zero the posterior is left invariant."""
        momentum_key, tree_key = jax.random.split(key)
        root = state.metric_root
        # The trajectory moves a displacement in whitened coordinates, where the mass is the identity.
        _, leapfrog = hmc.velocity_verlet(
            lambda z: self.potential(state.free + root @ z, data), hmc.euclidean_kinetic_energy
        )
        momentum = random.normal(momentum_key, state.free.shape)
        here = hmc.IntegratorState(jnp.zeros_like(momentum), momentum, state.potential, state.gradient)
        mass = jnp.ones_like(momentum)
        tree = hmc.build_tree(leapfrog, hmc.euclidean_kinetic_energy, here, mass, jnp.exp(state.log_step), tree_key)
        acceptance = tree.sum_accept_probs / tree.num_proposals
        return NUTSState(
            free=state.free + root @ tree.z_proposal,
            potential=tree.z_proposal_pe,
            gradient=tree.z_proposal_grad,
            metric_root=root,
            log_step=state.log_step + gain * (acceptance - TARGET_ACCEPTANCE),
            acceptance=acceptance,
            divergences=state.divergences + (tree.diverging & (gain == 0)),
        )
