"""One set of draws less another."""

import xarray as xr

from bvarjax.analysis.selection import listed
from bvarjax.core.errors import ModelError
from bvarjax.results.labelled import SHOWN_AS


def difference(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    """The difference place by place, at the labels that both have. They must be in the same units."""
    if first.dims != second.dims or first.shape[:2] != second.shape[:2]:
        raise ModelError(
            f"A difference draw by draw needs the same chains, draws and dimensions; got {dict(first.sizes)} and "
            f"{dict(second.sizes)}. Subtract their means or medians instead."
        )
    for dim in first.dims[2:]:
        ours, theirs = first.get_index(dim), second.get_index(dim)
        if not (shared := [place for place, label in enumerate(map(str, ours)) if label in theirs.map(str)]):
            raise ModelError(
                f"The two have no {dim} in common: one has {ours[0]} and the other {theirs[0]}. Report them alike."
            )
        if not ours.equals(theirs):
            first, second = first.isel({dim: shared}), second.isel({dim: theirs.get_indexer(ours[shared])})
    units = [each.attrs.get(SHOWN_AS, {}) for each in (first, second)]
    for name in listed(first["variable"].to_numpy().tolist()) if all(units) else ():
        if units[0][name] != units[1].get(name, units[0][name]):
            raise ModelError(
                f"{name!r} is {units[0][name]!r} in one forecast and {units[1][name]!r} in the other. Report both in "
                "the same units, with .to()."
            )
    return first.copy(data=first.to_numpy() - second.to_numpy()).rename("difference")
