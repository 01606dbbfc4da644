"""A panel's series of lower frequency. Each has a latent value in every row, which loads on the factors."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.core.sampler import CurrentVAR, Precision
from bvarjax.core.types import Values
from bvarjax.data.frequencies import Spacing
from bvarjax.data.readings import Readings
from bvarjax.models.factor.noise import Noise
from bvarjax.models.factor.panel import Panel, Units
from bvarjax.models.missing.block import Gaps, Initial


def spread(series: pd.DataFrame, spaced: Mapping[str, Spacing]) -> pd.DataFrame:
    """The table with each value of lower frequency shared evenly among its rows, for the principal components."""
    own = {name: series[name].bfill(limit=s.ratio - 1) / s.weights.sum() for name, s in spaced.items()}
    return series.assign(**own) if own else series


class Spaced(NamedTuple):
    """The m standardised series of lower frequency, as a VAR's incomplete table."""

    columns: Values  # (m,), where they stand in the panel
    gaps: Gaps

    @classmethod
    def of(cls, readings: Readings, names: list[str], panel: Panel, error_lags: int, padding: int) -> "Spaced":
        """From what is known of them in their own units."""
        columns = panel.series.columns.get_indexer(names)
        centred = readings.values - panel.units.series_mean[columns] * readings.weights.sum(axis=2)
        readings = readings._replace(values=centred / panel.units.series_sd[columns])
        return cls(columns, Gaps.of(readings, np.empty((len(centred), 0)), error_lags, padding, Initial.of(readings)))

    def with_series(self, panel: Array, units: Units) -> "Spaced":
        """With their values taken from another panel in its own units, which has the same gaps."""
        cells, mean, sd = self.gaps.cells, *(jnp.asarray(each)[self.columns] for each in units[:2])
        totals = cells.write(jnp.ones(self.gaps.table.shape), cells.sums.sum(axis=1))
        table = jnp.where(totals != 0, (panel[:, self.columns] - mean * totals) / sd, 0.0)
        return self._replace(gaps=self.gaps._replace(table=table))

    def completed(self, panel: Array, values: Array) -> Array:
        """The panel with these values in the cells."""
        return jnp.asarray(panel).at[:, self.columns].set(self.gaps.cells.write(self.gaps.table, values))

    def from_noise(self, normals: Array, common: Array, noise: Noise) -> Array:
        """Turn standard normals into the cells, given the whole panel's common component (L, N)."""
        lags, identity = len(noise.coefs), jnp.eye(len(self.columns))
        coefs = (noise.coefs[:, self.columns, None] * identity).reshape(1, lags * len(identity), len(identity))
        log_sd = noise.log_sd[lags:] if len(noise.log_sd) > 1 else noise.log_sd
        law = Precision(jnp.exp(-log_sd[:, self.columns, None]) * identity, noise.filtered(common)[lags:, self.columns])
        return self.gaps.from_noise(normals, CurrentVAR(coefs, law), lags, False)
