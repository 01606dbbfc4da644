"""The same quantity for several units or regimes, as one result."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bvarjax.core import runtime
from bvarjax.results.draws import Draws
from bvarjax.results.origins import ByLabel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Compared(Draws):
    """`Draws` with a dimension `unit` or `regime`, whose plot lays those over each other."""

    _across: str = "unit"

    @classmethod
    def of(cls, across: pd.Index, results: Iterable[Draws]) -> "Compared":
        """One result for each label of a named index. Where their dates differ, NaN fills the rest."""
        arrays: list[xr.DataArray] = []
        facts, origins = [], []
        for result in results:
            if not arrays:
                remedy = "Ask for fewer units=, dates or horizons."
                runtime.require_memory(2 * len(across) * result.draws.size, f"The draws of every {across.name}", remedy)
            arrays.append(result.draws)
            facts.append(dict(result.diagnostics))
            origins.append(result._origin)
        if "time" in arrays[0].dims:
            dates = pd.Index.unique(arrays[0].get_index("time").append([each.get_index("time") for each in arrays]))
            dates = dates.sort_values()
            arrays = [each if each.get_index("time").equals(dates) else each.reindex(time=dates) for each in arrays]
        draws = xr.concat(arrays, across, join="exact").transpose("chain", "draw", across.name, ...)
        table = pd.DataFrame(facts, across).select_dtypes("number")
        origin = ByLabel(str(across.name), dict(zip(across, origins, strict=True)))
        return cls(draws, diagnostics=dict(table.items()), _origin=origin, _across=str(across.name))  # type: ignore[arg-type]

    def plot(self, *, variables: Any = None, shocks: Any = None, **options: Any) -> "Figure":  # type: ignore[override]
        """A panel for each element, with a line or an interval for each unit or regime. See `Draws.plot`."""
        from bvarjax.results.plots import across
        from bvarjax.results.plots.options import Options

        layout = Options(**{name: options.pop(name) for name in Options._fields if name in options})
        series = next((dim for dim in ("equation", "variable") if dim in self.draws.dims), "variable")
        chosen = {series: variables, "exog" if "exog" in self.draws.dims else "shock": shocks}
        labels = options | {dim: names for dim, names in chosen.items() if names is not None}
        return across.plot(self.sel(**labels), self._across, layout)

    def __repr__(self) -> str:
        return super().__repr__().replace("by date", f"by {self._across}")
