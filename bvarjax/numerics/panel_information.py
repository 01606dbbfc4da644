"""What a panel says about the recent values of its factors, collapsed to cross-products."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.shapes import Dated


class Information(NamedTuple):
    """The panel's log likelihood: the sum of score_t' w - w' precision_t w / 2, w = (f_t, ..., f_{t-q})."""

    precision: Float[Array, "dates window window"]  # (L, K (q + 1), K (q + 1))
    score: Float[Array, "dates window"]  # (L, K (q + 1))


def windows(values: Float[Array, " dates *shape"], lags: int) -> Float[Array, "dates lags+1 *shape"]:
    """Each row and the `lags` before it, newest first, (L, lags + 1, ...). Rows before the first are zero."""
    padded = jnp.concatenate([jnp.zeros((lags, *values.shape[1:])), values])
    return jnp.stack([padded[lags - lag : len(padded) - lag] for lag in range(lags + 1)], axis=1)


def information(values: Dated, weights: Dated, loadings: Float[Array, "#dates series window"]) -> Information:
    """Collapse values (L, N) with precisions `weights`, given their loadings (L or 1, N, s) on recent factors."""
    if len(loadings) > 1:
        weighted = weights[:, :, None] * loadings
        return Information(weighted.mT @ loadings, jnp.sum(weighted * values[:, :, None], axis=1))
    size = loadings.shape[-1]
    products = (loadings[0, :, :, None] * loadings[0, :, None]).reshape(-1, size**2)
    return Information((weights @ products).reshape(-1, size, size), (weights * values) @ loadings[0])
