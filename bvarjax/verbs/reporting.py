"""The pack of a forecast round."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from bvarjax.analysis.selection import positions
from bvarjax.core.errors import ModelError
from bvarjax.core.runtime import one_call
from bvarjax.results.files import replacing
from bvarjax.results.forecasts import Forecast
from bvarjax.results.pack import contents, page

SUFFIXES = (".xlsx", ".html", ".htm")


def check_path(path: object) -> str:
    """The suffix of a pack's file."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in SUFFIXES:
        raise ModelError(f"path must end in .xlsx for a workbook, or in .html for a page; got {path!r}.")
    return Path(path).suffix.lower()


@one_call
def report(
    forecasts: Mapping[str, Forecast] | Forecast,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    target: Mapping[str, float] | None = None,
) -> None:
    """Write annual and quarterly tables, fan charts, the scenarios' differences, the conditions and the model.

    Each forecast keeps the series and units that it shows. The write is atomic.

    Args:
        forecasts: `Forecast`s by name, or a single one. The first is the baseline, and the others are also shown
            as differences from it.
        path: A file that ends in .xlsx for a workbook, or in .html for one self-contained page.
        title: The heading.
        names: What to call some of the series.
        limits: By series, the ends of a fan chart's vertical axis.
        target: By series, a value to mark with a line.

    Examples:
        >>> baseline = fit.forecast(9)
        >>> bv.report({"baseline": baseline, "tighter": baseline.shocked({"tbill": 1})}, "round.html")
    """
    suffix, given = check_path(path), {"baseline": forecasts} if isinstance(forecasts, Forecast) else forecasts
    if not isinstance(given, Mapping) or not given:
        raise ModelError('forecasts must be a dict of forecasts by name, as in {"baseline": fit.forecast(8)}.')
    for name, each in given.items():
        if not isinstance(each, Forecast):
            raise ModelError(f"forecasts[{name!r}] must be a Forecast, with all its dates; got {type(each).__name__}.")
    series = pd.Index([name for each in given.values() for name in each._simulation.names]).unique()
    options = {}
    for argument, own in {"names": names, "limits": limits, "target": target}.items():
        if own is not None and not isinstance(own, Mapping):
            raise ModelError(f"{argument} must be a dict whose keys are series; got {own!r}.")
        if own:
            options[argument] = dict(zip(series[positions(series, list(own), argument)], own.values(), strict=True))
    pack = contents.contents({str(name): each for name, each in given.items()}, title, options)
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            from bvarjax.results.pack import workbook

            workbook.write(pack, temporary)
        else:
            page.write(pack, temporary)
