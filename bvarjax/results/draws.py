"""Labelled posterior draws of a derived quantity."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from bvarjax.analysis.selection import listed
from bvarjax.core.types import Names
from bvarjax.results import origins
from bvarjax.results.differences import difference
from bvarjax.results.labelled import Labelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Limits: TypeAlias = tuple[float | None, float | None]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Draws(Labelled):
    """Draws of a forecast, response, decomposition or parameter.

    Attributes:
        draws: A DataArray with `chain` and `draw` first.
        history: The observed series, for a forecast's plot.
        diagnostics: What was left out or reweighted on the way, such as "unstable draws" or "acceptance rate":
            a number, or a Series by date. The places of such draws are filled by copies of the others.

    Examples:
        >>> fit.forecast(4).draws.dims
        ('chain', 'draw', 'time', 'variable')
    """

    _baseline: Callable[[], "Draws"] | None = None  # of a conditional forecast, made only if it is plotted
    _origin: origins.Origin | None = None  # None if each draw is the chain's own

    def standard_error(self) -> xr.DataArray:
        """The Monte Carlo error of `mean()`: how much that would vary from one seed to another.

        It allows for autocorrelation, for chains that disagree, and for the copies of draws that restrictions, tilts
        and pools make. It cannot show what no chain has visited, so heed any `ConvergenceWarning` first.

        Returns:
            A DataArray without `chain` and `draw`.

        Examples:
            >>> fit.forecast(4).standard_error().shape
            (4, 3)
        """
        self._check_mean()
        return self._in_pieces(functools.partial(origins.standard_error, self._origin))

    def __sub__(self, other: "Draws") -> "Draws":
        """The difference draw by draw, at the labels that both have, as in `scenario - baseline`."""
        if not isinstance(other, Draws):
            return NotImplemented
        origin = origins.Difference((self._origin, self.draws), (other._origin, other.draws))
        return Draws(difference(self.draws, other.draws), _origin=origin)

    def plot(
        self,
        *,
        variables: Names | None = None,
        shocks: Names | None = None,
        bands: float | Sequence[float] | None = None,
        history: int | None = None,
        ncols: int | None = None,
        figsize: tuple[float, float] | None = None,
        title: str | None = None,
        scenarios: Mapping[str, "Draws"] | None = None,
        names: Mapping[Any, str] | None = None,
        limits: Limits | Mapping[Any, Limits] | None = None,
        target: float | Mapping[Any, float] | None = None,
        **labels: Any,
    ) -> "Figure":
        """The figure that suits these draws: a fan chart, response grid, paths, stacked shares or a heat map.

        Args:
            variables: The series to show. By default a large panel shows its first few, and says so.
            shocks: The shocks to show.
            bands: The probability inside each equal-tailed band around the median; by default 0.68 and 0.9.
            history: How many observed dates precede a forecast.
            ncols: Panels side by side.
            figsize: The width and height in inches.
            title: A heading for the figure.
            scenarios: Forecasts to lay over this one, by name. Without them a conditional forecast is laid over its
                own baseline; `{}` shows it alone.
            names: What to call some of the series and shocks.
            limits: The ends of the vertical axis, for all panels or by series; None leaves an end free. By default a
                fan chart leaves extreme observations off its scale, and writes their values at its edge.
            target: A value to mark with a line, for all panels or by series.
            **labels: Any other selection, as for `sel`.

        Returns:
            A matplotlib figure, which a notebook displays. In a script call its `savefig` or `show`.

        Examples:
            >>> figure = fit.forecast(8).plot(variables="inflation", bands=[0.5, 0.9])
        """
        from bvarjax.results.plots import choose

        named = [dim for dim in ("series", "equation", "variable", "factor") if dim in self.draws.dims]
        if variables is not None:
            labels[named[0] if named else "variable"] = listed(variables)
        if shocks is not None:
            labels["exog" if "exog" in self.draws.dims else "shock"] = listed(shocks)
        shown = self
        if scenarios is None and self._baseline is not None:
            own = {dim: self.draws[dim] for dim in ("time", "variable")}
            baseline = self._baseline()
            shown, scenarios = dataclasses.replace(baseline, draws=baseline.draws.sel(own)), {"scenario": self}
        options = choose.Options(bands, history, ncols, figsize, title, scenarios, names, limits, target)
        return choose.plot(shown, labels, options)
