"""A move of a spell's shadow values together with their volatility.

No shock of a censored series is observed during a spell. Its volatility there is measured only by the shadow values,
and those are only as rough as the volatility allows, so a chain that alternates the two crawls. This Metropolis move
multiplies a stretch of the shadow values' distances below the floor, and their shocks' volatility, by one factor.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.design import Design
from bvarjax.core.sampler import CurrentVAR, whiten
from bvarjax.core.shapes import Dated, Key, Scalar
from bvarjax.core.types import Values
from bvarjax.inference.metropolis import accepted
from bvarjax.numerics import random
from bvarjax.numerics.banded import Cells
from bvarjax.numerics.var_cells import error_slopes

_PROPOSALS = 10
_STEP = 2.3  # Over the root of a stretch's half-length. About half of such proposals are accepted.


def log_factors(
    key: Key, censored: Cells, floor: Values, var: CurrentVAR, design: Design, log_prior: Callable[[Dated], Scalar]
) -> Dated:
    """The logarithm of the factor for each date and series. It is zero but at the censored dates of one series.

    Args:
        key: The random key.
        censored: The censored cells. Those in the rows that the VAR conditions on do not move.
        floor: That of each series.
        var: The VAR, whose shock i belongs to series i.
        design: Of the completed series.
        log_prior: The volatility's log prior density, once this is added to the shocks' log volatilities.
    """
    (series_key, key), (dates, size), lags = jax.random.split(key), design.y.shape, design.columns.lags
    count = jnp.sum(~jnp.asarray(censored.tied))
    series = jnp.asarray(censored.series)[(count * random.uniform(series_key)).astype(int)]
    own, moves = jnp.arange(size) == series, censored.write(jnp.zeros((lags + dates, size)), 1.0)[lags:, series]
    depth, shocks = moves * (jnp.asarray(floor)[series] - design.y[:, series]), var.shocks(design)
    slopes = error_slopes(var.coefs, design.columns)[0, :, series]

    def log_density(logs: Float[Array, " dates"]) -> Scalar:
        """The Jacobian of the distances cancels the change in the shocks' normalising constants."""
        change = jnp.pad(-depth * jnp.expm1(logs), (lags, 0))
        errors = jnp.stack([change[lags - lag : lags - lag + dates] for lag in range(lags + 1)], axis=1) @ slopes
        moved = shocks + whiten(var.precision.whitener, errors * design.mask[:, None])
        return log_prior(logs[:, None] * own) - jnp.sum(jnp.where(own, jnp.exp(-logs)[:, None] * moved, moved) ** 2) / 2

    def propose(current: tuple[Array, Scalar], key: Key) -> tuple[tuple[Array, Scalar], None]:
        """A tent about a censored date, whose half-length is between the root of their number and that number."""
        shape_key, size_key, accept_key = jax.random.split(key, 3)
        place, length = random.uniform(shape_key, (2,))
        centre, reach = (
            jnp.searchsorted(jnp.cumsum(moves), place * moves.sum()),
            (1 + moves.sum()) ** ((1 + length) / 2),
        )
        tent = moves * jnp.maximum(1 - jnp.abs(jnp.arange(dates) - centre) / reach, 0.0)
        logs = current[0] + _STEP / jnp.sqrt(reach) * random.normal(size_key) * tent
        density = log_density(logs)
        return accepted(accept_key, density - current[1], (logs, density), current)[0], None

    start = jnp.zeros(dates), log_prior(jnp.zeros((dates, size))) - jnp.sum(shocks**2) / 2
    return jax.lax.scan(propose, start, jax.random.split(key, _PROPOSALS))[0][0][:, None] * own
