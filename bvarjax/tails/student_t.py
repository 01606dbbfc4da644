"""Errors with fat tails at every date."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates, Markov, Read
from bvarjax.core.hyper import Hyper, Hyperprior, Sample
from bvarjax.core.on_demand import dist, special
from bvarjax.core.shapes import DatedScale, Key, Scalar
from bvarjax.core.spec import hyper
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import power_normal, random
from bvarjax.numerics.distributions import cube_coordinate, positive_cube
from bvarjax.tails.random_scale import SCALES, Pull, Scales, Tails

_TRIES = 3


class StudentT(Tails):
    """Student-t errors, as in Carriero, Clark, Marcellino and Mertens (2024), Addressing COVID-19 outliers in BVARs.

    Each error is multiplied by a scale whose square is inverse gamma (df / 2, df / 2). The posterior's
    `outlier_scale` holds the scales, and forecasts draw new ones. `cov` and `Fit.volatility` leave them out, so an
    error's variance is df / (df - 2) times theirs.

    Args:
        df: The degrees of freedom, above 2: one number, or one per series. A sampled one is drawn for each series.
        common: Whether all series share one scale, which makes the errors multivariate t.
        robust_scales: As in `Outliers`.

    Examples:
        >>> model = bv.BVAR(4, tails=bv.tails.StudentT(5))
    """

    parameter: ClassVar[str] = "df"

    df: Hyper = hyper(default=lambda: Sample(dist.Uniform(3.0, 40.0), start=10.0), lower=2.0)
    common: bool = False
    robust_scales: bool = True

    def redraw(self, key: Key, value: Float[Array, "..."], scale: Scales, pull: Pull) -> Scales:
        """The reciprocal w has the density w^(df + series - 1) exp(-(df + square) w² / 2 - cross w)."""
        root = jnp.sqrt(value + pull.square)
        return root / power_normal.redraw(key, root / scale, value + pull.series - 1, -pull.cross / root, _TRIES, True)

    def move(
        self,
        key: Key,
        state: HyperState,
        scale: Scales,
        pull: Pull,
        hyperprior: Hyperprior,
        gain: Scalar | float,
    ) -> tuple[HyperState, Scales]:
        """Move df together with the scales.

        Given the scales, df is nearly known. So their logarithms are rescaled in proportion to their prior standard
        deviation, which is about 1 / √(2 df).
        """

        def log_likelihood(value: Array) -> tuple[Array, Array]:
            stretch = jnp.sqrt(state.value / value)
            moved = scale**stretch
            log_prior = self.log_density(value, moved) + jnp.log(stretch * moved)
            return jnp.sum(pull.mask * log_prior + pull.log_likelihood(moved)), moved

        return state.moved(key, log_likelihood, hyperprior, gain, repeats=2)

    def log_density(self, value: Float[Array, "..."], scale: Scales) -> Scales:
        return dist.InverseGamma(value / 2, value / 2).log_prob(scale**2) + jnp.log(2 * scale)

    def draw_prior(self, key: Key, shape: tuple[int, int]) -> DatedScale:
        return jnp.sqrt(self.df / 2 / random.gamma(key, jnp.broadcast_to(self.df / 2, shape)))

    def coordinates(self, trace: Coordinates, read: Read, shape: tuple[int, int]) -> tuple[DatedScale, Scalar]:
        """The coordinates are the cube roots of 1 / scale², which are nearly normal (Wilson and Hilferty).

        They are declared as a path with that normal prior, whose density the Jacobian then removes.
        """
        var = jnp.broadcast_to(2 / (9 * self.df), shape[1:])[:, None]
        mean, sd = 1 - var, jnp.sqrt(var)
        law = Markov(mean, sd[..., None], sd[..., None], 0 * mean)
        free = trace.path(SCALES, law, lambda record: cube_coordinate(read(record) ** (-2 / 3))[..., None])
        precision, log_slope = positive_cube(free)
        log_jacobian = jnp.log(precision**-1.5 / 2) + log_slope - dist.Normal(mean, sd).log_prob(free)
        return precision[..., 0] ** -0.5, log_jacobian.sum()

    def quantiles(self, value: np.ndarray, chance: np.ndarray) -> np.ndarray:
        return np.sqrt(value / 2 / special.gammaincinv(value / 2, chance))
