"""Putting the units of a panel on one footing, so that their coefficients can share a prior."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.core.design import Anchor, Design
from bvarjax.models.panel.sampler import PanelData, Scaling
from bvarjax.priors.base import Statistics
from bvarjax.priors.minnesota import minnesota_sd
from bvarjax.priors.scales import scales

_CROSS = 0.5  # A unit's deviation in another series' lag, relative to that in an own lag.


def panel_data(model: Any, designs: Design, typical_designs: Design, start: np.ndarray) -> PanelData:
    """The sampler's data, as a function to compile. The scales are those of the samples without their outliers.

    Each series is measured from its initial value. Its sample mean would depend on the shocks, and a prior that pooled
    the intercepts there would bias the lags of short samples downwards.
    """
    columns, own = designs.columns, jax.lax.map(scales, typical_designs)
    sd, exog_sd = jnp.sqrt(own.residual_var), jnp.sqrt(own.exog_var)
    usual, usual_exog = (jnp.exp(jnp.log(each).mean(axis=0)) for each in (sd, exog_sd))

    def scaling(sd: jax.Array, exog_sd: jax.Array, level: jax.Array, exog: jax.Array) -> Scaling:
        """An intercept is always in the unit's own errors, since it belongs to no other series."""
        series, regressors = (sd, exog_sd) if model.standardize else (usual, usual_exog)
        factor = (series / columns.fill(1.0, series, regressors)[:, None]).at[: int(columns.intercept)].set(sd)
        return Scaling(factor, columns.fill(0.0, level, exog) * columns.intercept)

    each = jax.vmap(scaling)(sd, exog_sd, own.initial_mean, own.initial_exog)
    typical = scaling(usual, usual_exog, jnp.median(own.initial_mean, axis=0), own.initial_exog.mean(axis=0))

    def in_standard_units(persistent: jax.Array) -> Statistics:
        ones = own._replace(residual_var=1 + 0 * usual, exog_var=1 + 0 * usual_exog, persistent=persistent)
        return Statistics(None, None, ones, columns)  # type: ignore[arg-type]

    persistent = own.persistent if model.separate else (own.persistent.mean(axis=0) >= 0.5) + 0 * own.persistent
    prior = jax.vmap(lambda own: model.minnesota.normal((), in_standard_units(own)))(persistent)
    shape = minnesota_sd(in_standard_units(persistent[0]), 1.0, _CROSS, 0.0, 1.0, 2.0)
    anchor = Anchor(jax.vmap(jnp.diag)(own.residual_var), jnp.ones(len(sd)))
    return PanelData(
        from_origins(designs, each), anchor, each, typical, prior.mean, prior.sd[0], shape, jnp.asarray(start)
    )


def from_origins(designs: Design, scaling: Scaling) -> Design:
    """The units' samples, each measured from its origin and zero where it is only padded."""
    origin, mask, columns = scaling.origin[:, None], designs.mask[..., None], designs.columns
    level = origin[..., columns.lagged][..., : columns.variables]
    return dataclasses.replace(designs, y=mask * (designs.y - level), x=mask * (designs.x - origin))
