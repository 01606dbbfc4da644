"""Saved forecasts. docs/saved-format.md defines the format. Each fit is kept whole, as the bytes of its own file."""

import json
import os
import tempfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bvarjax.core.errors import DataError, ModelError, muted
from bvarjax.core.estimate import Estimate
from bvarjax.results import codec, storage, stored_arrays
from bvarjax.results.compositions import Derived, Mixture, Stored, stretch
from bvarjax.results.files import replacing
from bvarjax.results.judgement import Judgement
from bvarjax.results.reporting import frequency_of, rows_in_year
from bvarjax.results.scenarios import Scenario
from bvarjax.results.simulation import Fitted, Paths, Simulation
from bvarjax.results.views import View

FORMAT = 1
_MARK, _ARRAYS = "bvarjax_forecast_format", "arrays"
_YEARS_KEPT = 4  # of a derived series before the forecast, for its growth rates


class State(NamedTuple):
    """All that is saved of a forecast."""

    simulation: Simulation
    view: View
    judgements: tuple[Judgement, ...]
    members: Mapping[str, float]
    diagnostics: Mapping[str, Any]


def save(state: State, draws: xr.DataArray, path: str | os.PathLike[str]) -> None:
    """Write the forecast. `draws` are there for other programs to read."""
    arrays: dict[str, np.ndarray] = {}

    def kept(array: np.ndarray) -> dict[str, Any]:
        arrays[name := f"array_{len(arrays)}"] = array
        return stored_arrays.entry(name, array)

    manifest = state._asdict() | {
        "simulation": _described(state.simulation, kept),
        "view": state.view._asdict(),
        "judgements": [step._asdict() for step in state.judgements],
    }
    text = json.dumps(codec.encode(manifest), allow_nan=False)
    dims, labels = tuple(map(str, draws.dims)), {str(dim): draws.get_index(dim) for dim in draws.dims}
    groups = {
        "/": xr.Dataset(attrs={_MARK: FORMAT, "bvarjax_manifest": text, "bvarjax_crc32": zlib.crc32(text.encode())}),
        "predictions": storage._dataset({"forecast": draws.to_numpy()}, {"forecast": dims}, labels),
        _ARRAYS: storage._dataset(arrays, {}, {}),
    }
    with replacing(path) as temporary:
        storage._write(xr.DataTree.from_dict(groups), temporary)


def _described(node: Simulation, kept: Callable[[np.ndarray], dict[str, Any]]) -> dict[str, Any]:
    if isinstance(node, Mixture):
        parts = [_described(part, kept) for part in node.parts]
        matched = {} if node.matched is None else {"matched": kept(node.matched)}
        return {"kind": "mixture", "parts": parts, "part": kept(node.part), "draw": kept(node.draw), **matched}
    if isinstance(node, Derived):
        weights = node.formula if isinstance(node.formula, Mapping) else None
        stored = [[each.periods, kept(each.values), each.observed] for each in ([] if weights else _stored(node))]
        own: dict[str, Any] = {"name": node.name, "weights": weights, "units": node.units, "stored": stored}
        return {"kind": "derived", "base": _described(node.base, kept), **own}
    assert isinstance(node, Paths)
    with tempfile.TemporaryDirectory() as folder:
        storage.save(node.fit._estimate, file := Path(folder) / "fit.nc")
        fit = kept(np.fromfile(file, np.uint8))
    own = {"exog": node.exog, "scenario": vars(node.scenario), "series": node.series, "asked": node.asked}
    own["whole"] = node.whole
    return {"kind": "paths", "fit": fit, "paths": kept(node.paths), "source": kept(node.source), **own}


def _stored(node: Derived) -> list[Stored]:
    """A derived series at each frequency at which it can be given."""
    found = []
    for frequency in dict.fromkeys((frequency_of(node.ahead), "Q-DEC", "Y-DEC")):
        try:
            with muted():
                if len(dates := node.dates(list(node.names), frequency)):
                    periods = stretch(dates, _YEARS_KEPT * rows_in_year(dates))
                    values, observed = node.values(node.name, None, periods), node.observed(node.name, frequency, None)
                    found.append(Stored(periods, values, observed))
        except (DataError, ModelError):
            continue
    return found


def is_forecast(path: object) -> bool:
    """Whether a file says that it is a saved forecast."""
    if not isinstance(path, str | os.PathLike):
        return False
    try:
        with storage.opened(path) as file:
            return _MARK in file.attrs
    except (OSError, RuntimeError, LookupError):
        return False


def load(path: str | os.PathLike[str], as_fit: Callable[[Estimate], Fitted]) -> State:
    """What `save` wrote. Nothing in the file is evaluated."""
    try:
        with storage.opened(path) as file:
            if (version := int(np.asarray(file.attrs[_MARK]).item())) > FORMAT:
                raise DataError(f"The forecast is in format {version}, and this release reads up to {FORMAT}.")
            text = np.asarray(file.attrs["bvarjax_manifest"]).item()
            if zlib.crc32(text.encode()) != file.attrs["bvarjax_crc32"]:
                raise ValueError("the manifest fails its checksum")
            parts = codec.decode(json.loads(text))
            simulation = _built(parts["simulation"], lambda entry: stored_arrays.read(file, _ARRAYS, **entry), as_fit)
        view = View(**parts["view"] | {"names": tuple(parts["view"]["names"])})
        steps = tuple(Judgement(**step | {"conditions": tuple(step["conditions"])}) for step in parts["judgements"])
        return State(simulation, view, steps, parts["members"], parts["diagnostics"])
    except (DataError, ModelError) as error:
        raise DataError(f"{path}: {error}") from None
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(f"{path} is truncated or damaged. Copy it again, or make the forecast again.") from error


def _built(
    node: dict[str, Any], read: Callable[[dict[str, Any]], np.ndarray], as_fit: Callable[[Estimate], Fitted]
) -> Simulation:
    if node["kind"] == "mixture":
        parts = tuple(_built(part, read, as_fit) for part in node["parts"])
        return Mixture(
            parts, read(node["part"]), read(node["draw"]), read(node["matched"]) if "matched" in node else None
        )
    if node["kind"] == "derived":
        stored = {frequency_of(dates): Stored(dates, read(values), seen) for dates, values, seen in node["stored"]}
        return Derived(_built(node["base"], read, as_fit), node["name"], node["weights"], node["units"], stored)
    with tempfile.TemporaryDirectory() as folder:
        read(node["fit"]).tofile(file := Path(folder) / "fit.nc")
        fit = as_fit(storage.load(file))
    scenario = Scenario(**node["scenario"] | {"conditions": tuple(node["scenario"]["conditions"])})
    arrays = read(node["paths"]), read(node["source"])
    return Paths(fit, node["exog"], scenario, tuple(node["series"]), node["asked"], *arrays, whole=node["whole"])
