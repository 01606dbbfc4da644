"""Putting dates and names on an estimate's arrays."""

from typing import Any

import numpy as np
import xarray as xr

from bvarjax import runtime
from bvarjax.models.base import Estimate
from bvarjax.models.reduced import ReducedForm


def constant(estimate: Estimate, name: str, values: np.ndarray) -> xr.DataArray:
    """An array without draws that has the dimensions of `name`."""
    dims = estimate.dims.get(name, ())
    return xr.DataArray(values, {dim: estimate.coords[dim] for dim in dims}, dims, name)


def by_draw(estimate: Estimate, name: str, pooled: np.ndarray, **coords: Any) -> xr.DataArray:
    """An array whose first axis pools the chains, over `chain`, `draw` and the given coordinates."""
    chains = estimate.settings.num_chains
    values = pooled.reshape(chains, len(pooled) // chains, *pooled.shape[1:])
    coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), **coords}
    return xr.DataArray(values, coords, list(coords), name)


def stored(estimate: Estimate) -> xr.Dataset:
    """The draws that the estimate holds."""
    return xr.Dataset({name: _drawn(estimate, name, estimate.pooled(name)) for name in estimate.draws})


def posterior(reduced: ReducedForm) -> xr.Dataset:
    """The stored draws, with coefficients and covariances at every date where those are drawn on demand."""
    estimate = reduced.estimate
    dataset = stored(estimate)
    if absent := [name for name in ("coefs", "cov") if name not in dataset]:
        last = reduced.at(-1)
        runtime.require_memory(
            len(reduced.dates) * sum(getattr(last, name).size for name in absent),
            "All draws at every date",
            "Use fit.mean(name), fit.forecast(...) or fit.irf(..., at=dates), or lower num_samples.",
        )
        arrays = {name: np.repeat(getattr(last, name)[:, None], len(reduced.dates), axis=1) for name in absent}
        for date in range(len(reduced.dates) - 1):
            var = reduced.at(date)
            for name, array in arrays.items():
                array[:, date] = getattr(var, name)
        dataset = dataset.assign({name: _drawn(estimate, name, array) for name, array in arrays.items()})
    return dataset


def _drawn(estimate: Estimate, name: str, pooled: np.ndarray) -> xr.DataArray:
    pooled = pooled.view()
    pooled.flags.writeable = False
    return by_draw(estimate, name, pooled, **{dim: estimate.coords[dim] for dim in estimate.dims.get(name, ())})
