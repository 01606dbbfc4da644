"""The results of a VAR with cointegrating relations."""

import numpy as np
import pandas as pd

from bvarjax.analysis.selection import positions
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.runtime import one_call
from bvarjax.core.types import Names
from bvarjax.priors.cointegrated import Cointegrated
from bvarjax.results.draws import Draws
from bvarjax.results.fit import Fit
from bvarjax.results.labelling import by_draw, require_room


class CointegratedFit(Fit):
    """The `Fit` of a `BVAR` under `bv.priors.Cointegrated`. It also splits Π into α and β.

    A normalised β is a ratio, whose mean need not exist. Summarise it by the median and the bands.

    Examples:
        >>> cointegrated = bv.fit(bv.BVAR(2, bv.priors.Cointegrated(1)), data)
    """

    @classmethod
    def _suits(cls, estimate: Estimate) -> bool:
        return isinstance(getattr(estimate.model, "prior", None), Cointegrated)

    def _normalised(self, normalize: Names | None) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The relations' names, α (draw, equation, relation), and β' (draw, relation, variable)."""
        rank, variables = self.model.prior.rank, self._estimate.coords["variable"]  # type: ignore[attr-defined]
        if not rank:
            raise ModelError("With rank=0 there are no cointegrating relations. Fit the model with a higher rank.")
        chosen = np.arange(rank) if normalize is None else positions(variables, normalize, "normalize")
        if len(set(chosen)) != rank or len(chosen) != rank:
            raise ModelError(f"With rank={rank}, normalize must name {rank} of the series; got {normalize!r}.")
        long_run = self._estimate.pooled("long_run")
        rows = long_run / np.linalg.norm(long_run, axis=2, keepdims=True)
        basis, triangle = np.linalg.qr(rows[:, :, chosen])
        vectors = np.linalg.solve(triangle, basis.mT @ rows)
        vectors[:, :, chosen] = np.eye(rank)
        return variables[chosen], long_run[:, :, chosen], vectors

    @one_call
    def relations(self, normalize: Names | None = None) -> Draws:
        """The cointegrating vectors β, over `relation` and `variable`.

        Args:
            normalize: One series for each relation; by default the first ones. It has the coefficient 1 in the
                relation that is named after it, and 0 in the others. Choose series that surely take part.

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> cointegrated = bv.fit(bv.BVAR(2, bv.priors.Cointegrated(1)), data)
            >>> beta = cointegrated.relations("tbill").median()
        """
        names, _, vectors = self._normalised(normalize)
        variables = self._estimate.coords["variable"]
        return Draws(by_draw(self._estimate, "cointegrating vector", vectors, relation=names, variable=variables))

    @one_call
    def adjustments(self, normalize: Names | None = None) -> Draws:
        """The speeds of adjustment α, over `equation` and `relation`. In each draw, α β' is `long_run`.

        Args:
            normalize: As in `relations`.

        Returns:
            `Draws` of each series' change in response to a relation that stands one unit higher.

        Examples:
            >>> cointegrated = bv.fit(bv.BVAR(2, bv.priors.Cointegrated(1)), data)
            >>> alpha = cointegrated.adjustments("tbill").mean()
        """
        names, speeds, _ = self._normalised(normalize)
        equations = self._estimate.coords["equation"]
        return Draws(by_draw(self._estimate, "adjustment", speeds, equation=equations, relation=names))

    @one_call
    def equilibrium_errors(self, normalize: Names | None = None) -> Draws:
        """Each relation β'y less its sample mean, over `time` and `relation`. They should look stationary.

        Args:
            normalize: As in `relations`.

        Returns:
            `Draws` in the units of the series that names the relation.

        Examples:
            >>> cointegrated = bv.fit(bv.BVAR(2, bv.priors.Cointegrated(1)), data)
            >>> figure = cointegrated.equilibrium_errors("tbill").plot()
        """
        (names, _, vectors), reduced = self._normalised(normalize), self._reduced
        require_room(self._estimate, "equilibrium error", len(reduced.dates) * len(names))
        levels = reduced.history()[:, reduced.lags :]
        errors = (levels - levels.mean(axis=1, keepdims=True)) @ vectors.mT
        return Draws(by_draw(self._estimate, "equilibrium error", errors, time=reduced.dates, relation=names))
