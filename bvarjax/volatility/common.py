"""One stochastic volatility for all series."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.sampler import FIXED, Context, Errors, Precision
from bvarjax.core.shapes import Covariances, Dated, DatedSquare, Key, Mask, Now, Params, Scalar, Square
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.numerics import linalg, random
from bvarjax.numerics.either_library import Noise, namespace
from bvarjax.volatility import ridges
from bvarjax.volatility.base import SQUARE, GibbsVolatility
from bvarjax.volatility.constant import _Constant
from bvarjax.volatility.independent import LogVolatilities
from bvarjax.volatility.stationary import _Stationary, sampled_parameters

_BASE = _Constant()


class CommonPath(NamedTuple):
    """The log volatility, and the log proposal scale of the move of its level."""

    log_vol: LogVolatilities
    log_step: Float[Array, "1"]

    @property
    def scale(self) -> Float[Array, "dates 1"]:
        """σ_t."""
        return jnp.exp(self.log_vol.path[1:])


class CommonState(NamedTuple):
    """The Cholesky factor of Σ, and the path."""

    root: Square
    path: CommonPath


class Common(_Stationary[CommonState]):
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

    dims: ClassVar = {"base_cov": SQUARE, "log_vol": ("time",)}

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        _CommonScale(self).declare(trace, anchor, dates)
        trace.sample("base_cov", _BASE.prior(anchor))

    def covariance(self, now: Now) -> Covariances:
        return now["base_cov"] * namespace(now["log_vol"]).exp(2 * now["log_vol"][..., None])

    def coordinates(self, trace: Coordinates, anchor: Anchor, dates: int) -> None:
        _about_level(trace, len(anchor.cov), lambda: super(Common, self).coordinates(trace, anchor, dates))

    def whitening(self, params: Params) -> Precision:
        base = Precision.triangular(linalg.invert_lower(linalg.cholesky(params["base_cov"]))[None])
        return base.scaled(jnp.exp(params["log_vol"])[:, None])

    def scale_only(self) -> "_CommonScale | None":
        return _CommonScale(self) if self.gibbs_block() else None

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> CommonState:
        return CommonState(
            _BASE.init(key, anchor, length, context), _CommonScale(self).init(key, anchor, length, context)
        )

    def update(self, key: Key, state: CommonState, errors: Errors, context: Context) -> CommonState:
        (cov_key, path_key, shift_key), scale = jax.random.split(key, 3), _CommonScale(self)
        divided = errors._replace(residuals=errors.residuals / state.path.scale)
        root = _BASE.update(cov_key, state.root, divided, context)
        whitener = linalg.invert_lower(root)
        path = scale.update(path_key, state.path, errors._replace(residuals=errors.residuals @ whitener.T), context)
        density = size_density(whitener, errors.anchor.cov, len(root) + _BASE.extra_df)
        path, shift = scale.shifted(shift_key, path, errors.mask, density, context)
        return CommonState(root * jnp.exp(-shift), path)

    def params(self, state: CommonState, context: Context) -> Params:
        return _CommonScale(self).params(state.path, context) | {"base_cov": state.root @ state.root.T}

    def whitener(self, state: CommonState) -> DatedSquare:
        return linalg.invert_lower(state.root) / state.path.scale[:, :, None]


class _CommonScale(GibbsVolatility[CommonPath]):
    """The σ_t of `Common` alone, as the volatility of errors that Σ has already whitened. Its matrices are 1 by 1."""

    rebuilds_cov: ClassVar[bool] = True
    dims: ClassVar = Common.dims

    common: Common

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        return self.common.layout(labels)

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        self.common.process(1, FIXED).declare(trace, "log_vol", dates, shape=())

    def covariance(self, now: Now) -> Covariances:
        return self.common.covariance(now)

    def transition(self, now: Now, noise: Noise) -> Now:
        return self.common.transition(now, noise)

    def coordinates(self, trace: Coordinates, anchor: Anchor, dates: int) -> None:
        _about_level(trace, len(anchor.cov), lambda: super(_CommonScale, self).coordinates(trace, anchor, dates))

    def whitening(self, params: Params) -> Precision:
        return Precision(jnp.exp(-params["log_vol"])[:, None, None])

    def report(self, params: Params, anchor: Anchor) -> Params:
        return params

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> CommonPath:
        return CommonPath(self.common.process(1, context).init(key, length), jnp.full(1, -2.0))

    def update(self, key: Key, state: CommonPath, errors: Errors, context: Context) -> CommonPath:
        """Redraw σ_t, which depends on the whitened errors only through their length at each date.

        The errors are first rotated at random. That leaves the posterior as it is, and keeps any single one from being
        so small that the mixture of normals approximates its log χ²(1) poorly.
        """
        direction_key, path_key = jax.random.split(key)
        direction: Dated = random.normal(direction_key, errors.residuals.shape)
        turned = direction * jnp.sqrt(jnp.sum(errors.residuals**2, axis=1) / jnp.sum(direction**2, axis=1))[:, None]
        process = self.common.process(1, context)
        return state._replace(
            log_vol=process.update(path_key, state.log_vol, turned, errors.mask[:, None], context.gain)
        )

    def shifted(
        self, key: Key, state: CommonPath, mask: Mask, log_density: Callable[[Scalar], Scalar], context: Context
    ) -> tuple[CommonPath, Scalar]:
        """A Metropolis move that adds one constant to log σ at all dates. Return the state and the constant.

        The data hardly tell a higher σ from a larger Σ, so Gibbs steps move this level slowly.
        """
        log_vol, log_step, shift = self.common.process(1, context).shifted(
            key, *state, mask, lambda shift, _: log_density(shift), (), context.gain, repeats=1
        )
        return CommonPath(log_vol, log_step), shift[0]

    def params(self, state: CommonPath, context: Context) -> Params:
        parameters = sampled_parameters(self.common.process(1, context), state.log_vol, context)
        return {"log_vol": state.log_vol.path[1:, 0], **{name: value[0] for name, value in parameters.items()}}

    def whitener(self, state: CommonPath) -> DatedSquare:
        return 1 / state.scale[:, :, None]


def _about_level(trace: Coordinates, series: int, declare: Callable[[], None]) -> None:
    """Measure the path from its level, and Σ at that level."""
    level = ridges.levels(trace, lambda record: record["log_vol"][:, None], series)[0]
    trace.offsets |= {"log_vol": level, "base_cov": level}
    declare()
    ridges.tie(trace, trace.params["log_vol"][:, None] - level, series)


def size_density(whitener: Square, scale: Square, df: Scalar | float) -> Callable[[Scalar], Scalar]:
    """As a function of c, the log density of Σ exp(-2c) under IW(scale, df), with the Jacobian of that change."""
    trace = jnp.sum(whitener @ scale * whitener)
    return lambda shift: len(scale) * df * shift - jnp.exp(2 * shift) * trace / 2
