"""The Monte Carlo error of a mean, from where its draws came from.

The error is a sum over the draws of the original chains. Each contributes the deviations from the mean of all its
copies, or nothing if resampling left it out. Those terms are autocorrelated along a chain like any function of its
draws, so the variance of their sum follows from their effective sample size.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.core.estimate import Estimate
from bvarjax.inference import mixing

Terms = dict[tuple[int, int], np.ndarray]
"""The contributions to the error of each element's mean, (chain, draw, ...), by the shape of the chains."""

_FEWEST_DRAWS = 4  # A shorter chain shows no autocorrelation.
_KNOWN = (0, 0)  # The key of an error that is known, and not only its variance.


class Origin(Protocol):
    """Where some labelled draws came from."""

    def terms(self, draws: xr.DataArray) -> Terms:
        """Those of the draws, or of a selection from them."""


def terms_of(origin: Origin | None, draws: xr.DataArray) -> Terms:
    """Without an origin, each draw is the chain's own."""
    return (origin or Chains(*draws.shape[:2])).terms(draws)


def standard_error(origin: Origin | None, draws: xr.DataArray) -> xr.DataArray:
    """The standard deviation of the mean over `chain` and `draw`, were the whole simulation repeated."""
    variance = 0.0 if draws.shape[0] * draws.shape[1] > 1 else np.nan
    for key, terms in terms_of(origin, draws).items():
        flat = np.ascontiguousarray(terms.reshape(*terms.shape[:2], -1).transpose(2, 0, 1))
        count, squares = flat[0].size, np.sum(flat**2, axis=(1, 2))
        if key != _KNOWN:
            effective = count - 1 if key[1] < _FEWEST_DRAWS else mixing.mean_ess(np.nan_to_num(flat))
            squares = squares * count / np.maximum(effective, 1)
        variance = variance + squares.reshape(terms.shape[2:])
    return draws.isel(chain=0, draw=0, drop=True).copy(data=np.sqrt(variance))


def _deviations(draws: xr.DataArray) -> np.ndarray:
    """Each draw's share in the mean less the average share, with the chains pooled."""
    values = draws.to_numpy().astype(float).reshape(-1, *draws.shape[2:])
    values = values - values[0]  # What never varies then has no rounding error either.
    return (values - values.mean(axis=0)) / len(values)


def added(first: Terms, second: Terms, sign: float = 1.0) -> Terms:
    """A sum or a difference. Chains of one shape may be the same chains, and others count as independent."""
    return {key: first.get(key, 0.0) + sign * second.get(key, 0.0) for key in first | second}  # type: ignore[misc]


class Chains(NamedTuple):
    """A fit's own draws."""

    chains: int
    draws: int

    @classmethod
    def of(cls, estimate: Estimate) -> "Chains":
        """Each exact draw counts as a chain of its own, so that no autocorrelation is estimated."""
        own = cls(estimate.settings.num_chains, estimate.draws_per_chain)
        return cls(own.size, 1) if estimate.status.get("independent draws") else own

    @property
    def size(self) -> int:
        """The number of draws in all."""
        return self.chains * self.draws

    def traced(self, shares: np.ndarray) -> Terms:
        """The terms that these contributions of the pooled draws amount to."""
        return {(self.chains, self.draws): shares.reshape(*self, *shares.shape[1:])}

    def terms(self, draws: xr.DataArray) -> Terms:
        return self.traced(_deviations(draws))


class Resampled(NamedTuple):
    """Draws that were picked from others.

    Attributes:
        draw: For each place, the draw that fills it.
        part: Which of `parts` that draw is of. Each part's number of places is fixed.
        matched: Quantities whose means were made to be zero, (place, quantity). What they explain has no error.
    """

    parts: "tuple[Chains | Resampled, ...]"
    draw: np.ndarray
    part: np.ndarray | None = None
    matched: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of places."""
        return len(self.draw)

    def traced(self, shares: np.ndarray) -> Terms:
        """The terms that these contributions of the places amount to."""
        found: Terms = {}
        if self.matched is not None and self.matched.size:
            spread = self.matched.std(axis=0)
            units = self.matched[:, spread > 0] / spread[spread > 0]
            slopes = np.tensordot(np.linalg.pinv(units - units.mean(axis=0)), shares, 1)
            shares = shares - np.tensordot(units - units.mean(axis=0), slopes, 1)
            found[_KNOWN] = np.tensordot(units.sum(axis=0), slopes, 1)[None, None]  # what rounding to copies left
        for place, origin in enumerate(self.parts):
            if (own := np.full(self.size, True) if self.part is None else self.part == place).any():
                summed = np.zeros((origin.size, *shares.shape[1:]))
                np.add.at(summed, self.draw[own], shares[own] - shares[own].mean(axis=0))
                found = added(found, origin.traced(summed))
        return found

    def terms(self, draws: xr.DataArray) -> Terms:
        return self.traced(_deviations(draws))


class ByLabel(NamedTuple):
    """Draws whose origin differs along one dimension, such as dates or units."""

    dim: str
    origins: Mapping[Hashable, Origin | None]

    def terms(self, draws: xr.DataArray) -> Terms:
        if self.dim not in draws.dims:
            return terms_of(self.origins.get(draws[self.dim].item()), draws)
        each = [self.terms(draws.isel({self.dim: place})) for place in range(draws.sizes[self.dim])]
        zeros = {key: np.zeros_like(terms) for own in each for key, terms in own.items()}
        axis = draws.dims.index(self.dim)
        return {key: np.stack([own.get(key, zero) for own in each], axis) for key, zero in zeros.items()}


class Difference(NamedTuple):
    """One set of draws less another, each with its own origin."""

    first: tuple[Origin | None, xr.DataArray]
    second: tuple[Origin | None, xr.DataArray]

    def terms(self, draws: xr.DataArray) -> Terms:
        first, second = (terms_of(origin, alike(whole, draws)) for origin, whole in self)
        return added(first, second, -1.0)


def alike(whole: xr.DataArray, part: xr.DataArray) -> xr.DataArray:
    """The draws of `whole` at the labels that `part` has."""
    places = {}
    for dim in whole.dims[2:]:
        labels = pd.Index(np.atleast_1d(part[dim].to_numpy())).map(str)
        places[dim] = whole.get_index(dim).map(str).get_indexer(labels).reshape(part[dim].shape)
    return whole.isel(places)
