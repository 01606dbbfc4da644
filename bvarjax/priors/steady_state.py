"""A prior on the unconditional means."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Columns, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import numbers
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import BySeries, Coefs, Params, Square
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.numerics import random
from bvarjax.numerics.regression import coefs_from_noise
from bvarjax.priors.around_minnesota import Measured, _AroundMinnesota
from bvarjax.priors.base import Calibration
from bvarjax.priors.conditionally_normal import CoefState, Normal
from bvarjax.priors.likelihood import Likelihood
from bvarjax.priors.scales import stationary


class SteadyState(_AroundMinnesota):
    """The prior of Villani (2009, doi:10.1002/jae.1065): y_t - μ is a VAR without intercept, and μ ~ N(mean, sd²).

    The posterior's `steady_state` is μ, the mean when the exogenous regressors are zero, and its `const` row is
    the intercept that μ implies. `mean` and `sd` each take a number, a sequence, or a mapping by variable.

    Args:
        mean: The prior mean of μ. A variable that is left out gets its sample mean.
        sd: The prior standard deviation of μ. A variable that is left out gets its sample standard deviation.
        minnesota: A `Minnesota` prior for the other coefficients. Its own_lag_mean="auto" stands for 0.9, not 1.
        scale: With `df`, the prior Σ ~ IW(scale, df); see `IndependentNormalWishart`.
        df: The degrees of freedom of that prior on Σ.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.SteadyState(mean={"inflation": 2.0}, sd={"inflation": 0.25}))
    """

    mean: Any = hyper(default=None, lower=-np.inf, tunable=False)
    sd: Any = hyper(default=None, tunable=False, closed=True)

    def check(self) -> None:
        super().check()
        for name, lowest in (("mean", -np.inf), ("sd", 0.0)):
            value = getattr(self, name)
            if isinstance(value, str | Mapping) and value:
                values = numbers(list(value.values()) if isinstance(value, Mapping) else value, name)
                if not np.all(np.isfinite(values) & (values >= lowest)):
                    raise ModelError(f"{name} must be finite{' and at least 0' * (name == 'sd')}; got {value}.")

    def bind(self, labels: Labels, columns: Columns) -> Self:
        if not columns.intercept:
            raise ModelError("SteadyState sets the intercept, so it needs intercept=True and no trends.")
        given = {name: getattr(self, name) for name in ("mean", "sd")}
        values = {name: labels.by_variable(name, {} if v is None else v, np.nan) for name, v in given.items()}
        return super().bind(labels, columns._replace(intercept=False)).bound(**values)

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        dims, coords = super().layout(labels, columns)
        return dims | {"steady_state": ("variable",)}, coords

    def calibrate(self, design: Design) -> Calibration:
        """`Optimize` sees the VAR about the prior mean of μ."""
        sample_mean = design.y.sum(axis=0) / design.mask.sum()
        sample_sd = jnp.sqrt(jnp.sum(_about(design, sample_mean).y ** 2, axis=0) / design.mask.sum())
        mean = jnp.where(jnp.isnan(self.mean), sample_mean, self.mean)
        (summary, _), anchor = super().calibrate(_about(design, mean))
        prior = Normal(mean, jnp.where(jnp.isnan(self.sd), sample_sd, self.sd))
        return Calibration(Measured(stationary(summary), prior), anchor)

    def normal(self, latent: Array, calibrated: Measured) -> Normal:
        return self.minnesota.normal((), calibrated.summary)

    def init_latent(self, calibrated: Measured) -> Array:
        return calibrated.own.mean

    def record_latent(self, latent: Array) -> dict[str, Array]:
        return {"steady_state": latent}

    def latent_params(self, latent: Array) -> Params:
        return self.record_latent(latent)

    def declare_latent(self, trace: Trace, calibrated: Measured) -> BySeries:
        return trace.sample("steady_state", calibrated.own)

    def regression(self, latent: BySeries, design: Design) -> Design:
        return _about(design, latent)

    def implied(self, coefs: Coefs, latent: BySeries, columns: Columns) -> Coefs:
        return coefs.at[0].set(latent @ _to_intercept(coefs, columns))

    def update_coefs(
        self, key: Array, state: CoefState, calibrated: Measured, likelihood: Likelihood, context: Context
    ) -> CoefState:
        """Redraw the VAR in deviations from μ, then μ."""
        (coef_key, mean_key), design, prior = jax.random.split(key), likelihood.design, calibrated.own
        centred = likelihood._replace(design=_about(design, state.latent))
        state = state._replace(coefs=state.coefs.at[0].set(0.0))
        state = super().update_coefs(coef_key, state, calibrated, centred, context)

        size = design.columns.variables
        to_intercept = _to_intercept(state.coefs, design.columns)
        shocks = likelihood.shocks(state.coefs.at[0].set(prior.mean @ to_intercept)).ravel()
        loadings = (design.mask[:, None, None] * (likelihood.whitener @ to_intercept.T)).reshape(-1, size)
        noise = random.normal(mean_key, (size,))
        mean = prior.mean + coefs_from_noise(noise, loadings.T @ loadings, shocks @ loadings, prior.sd)
        return state._replace(coefs=state.coefs.at[0].set(mean @ to_intercept), latent=mean)


def _to_intercept(coefs: Coefs, columns: Columns) -> Square:
    """The matrix that takes the steady state to the intercept."""
    size = columns.variables
    return jnp.eye(size) - coefs[columns.lagged].reshape(-1, size, size).sum(axis=0)


def _about(design: Design, mean: Array) -> Design:
    """The design of the variables' deviations from `mean`."""
    mask = design.mask[:, None]
    return dataclasses.replace(
        design, y=design.y - mask * mean, x=design.x - mask * design.columns.fill(0.0, mean, 0.0)
    )
