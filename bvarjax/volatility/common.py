"""One stochastic volatility for all series."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.sampler import Context
from bvarjax.core.types import Coords
from bvarjax.numerics import linalg, random
from bvarjax.volatility.base import Errors
from bvarjax.volatility.constant import _Constant
from bvarjax.volatility.independent import LogVolatilities
from bvarjax.volatility.stationary import _Stationary, sampled_parameters

_BASE = _Constant()


class Path(NamedTuple):
    """The log volatility, and the log proposal scale of the move of its level."""

    log_vol: LogVolatilities
    log_step: Array  # (1,)

    @property
    def scale(self) -> Array:
        """σ_t, (T, 1)."""
        return jnp.exp(self.log_vol.path[1:])


class State(NamedTuple):
    """The Cholesky factor of Σ, and the path."""

    root: Array
    path: Path


class Common(_Stationary[State]):
    """The common volatility of Carriero, Clark and Marcellino (2016), Common drifting volatility in large BVARs.

    The error covariance is σ_t² Σ, and log σ_t is an AR(1) with mean zero. Dividing each date by σ_t leaves an
    ordinary VAR, so a closed-form prior keeps its Kronecker structure and its dummy observations, and a sweep costs
    one closed form. Under other priors Σ ~ IW(diag(s²), n + 2). The posterior has `log_vol`, and Σ as `base_cov`.

    Args:
        vol_sd: The standard deviation of a step in log σ.
        vol_persistence: The AR(1) coefficient.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Conjugate(sum_of_coefs=1.0), bv.volatility.Common())
    """

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        square = ("variable", "variable2")
        return {"cov": ("time", *square), "base_cov": square, "log_vol": ("time",)}, {}

    # The path alone, which is all that a closed form needs.

    def init_path(self, key: Array, length: int, context: Context) -> Path:
        """A constant volatility."""
        return Path(self.process(1, context).init(key, length), jnp.full(1, -2.0))

    def update_path(self, key: Array, path: Path, shocks: Array, mask: Array, context: Context) -> Path:
        """Redraw the path given shocks (T, n) that are independent N(0, σ_t²).

        Only their length at each date bears on σ_t. Their direction is drawn afresh, which keeps any one of them from
        lying out where the mixture of normals no longer fits log χ²(1).
        """
        direction_key, path_key = jax.random.split(key)
        direction = random.normal(direction_key, shocks.shape)
        turned = direction * jnp.sqrt(jnp.sum(shocks**2, axis=1) / jnp.sum(direction**2, axis=1))[:, None]
        log_vol = self.process(1, context).update(path_key, path.log_vol, turned, mask[:, None], context.gain)
        return path._replace(log_vol=log_vol)

    def shift_path(
        self, key: Array, path: Path, mask: Array, log_density: Callable[[Array], Array], context: Context
    ) -> tuple[Path, Array]:
        """Add a constant to log σ, and return it too. The data hardly tell that from a change in the size of Σ."""
        log_vol, log_step, shift = self.process(1, context).shifted(
            key, *path, mask, lambda shift, _: log_density(shift), (), context.gain, repeats=1
        )
        return Path(log_vol, log_step), shift[0]

    def log_prior_path(self, path: Path, mask: Array, context: Context) -> Array:
        """The normalised log density of the path."""
        return self.process(1, context).log_prior(path.log_vol, mask)

    def record_path(self, path: Path, context: Context) -> dict[str, Array]:
        """The path and its sampled hyperparameters."""
        parameters = sampled_parameters(self.process(1, context), path.log_vol, context)
        return {"log_vol": path.log_vol.path[1:, 0], **{name: value[0] for name, value in parameters.items()}}

    # The path with Σ, for a Gibbs sampler.

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> State:
        return State(_BASE.init(key, anchor, length, context), self.init_path(key, length, context))

    def update(self, key: Array, state: State, errors: Errors, context: Context) -> State:
        cov_key, path_key, shift_key = jax.random.split(key, 3)
        divided = errors._replace(residuals=errors.residuals / state.path.scale)
        root = _BASE.update(cov_key, state.root, divided, context)
        whitener = linalg.invert_lower(root)
        path = self.update_path(path_key, state.path, errors.residuals @ whitener.T, errors.mask, context)
        density = size_density(whitener, errors.anchor.cov, len(root) + _BASE.extra_df)
        path, shift = self.shift_path(shift_key, path, errors.mask, density, context)
        return State(root * jnp.exp(-shift), path)

    def whitener(self, state: State) -> Array:
        return linalg.invert_lower(state.root) / state.path.scale[:, :, None]

    def log_prior(self, state: State, anchor: Anchor, mask: Array, context: Context) -> Array:
        return _BASE.log_prior(state.root, anchor, mask, context) + self.log_prior_path(state.path, mask, context)

    def record(self, state: State, context: Context) -> dict[str, Array]:
        base = state.root @ state.root.T
        return {"cov": state.path.scale[:, :, None] ** 2 * base, "base_cov": base} | self.record_path(
            state.path, context
        )

    def rebuilder(self, estimate: Estimate) -> Callable[[int], np.ndarray]:
        base, log_vol = estimate.pooled("base_cov"), estimate.pooled("log_vol")
        return lambda date: base * np.exp(2 * log_vol[:, date, None, None])

    def future(self, estimate: Estimate, generator: np.random.Generator) -> Iterator[np.ndarray]:
        for log_vol in self.future_log_vol(estimate, generator):
            yield estimate.pooled("base_cov") * np.exp(2 * log_vol[..., None])


def size_density(whitener: Array, scale: Array, df: Array | float) -> Callable[[Array], Array]:
    """As a function of c, the log density of Σ exp(-2c) under IW(scale, df), with the Jacobian of that change."""
    trace = jnp.sum(whitener @ scale * whitener)
    return lambda shift: len(scale) * df * shift - jnp.exp(2 * shift) * trace / 2
