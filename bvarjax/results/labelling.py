"""Putting dates and names on an estimate's arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.shocks import SOURCE, TIGHTEST, Facts
from bvarjax.core import runtime
from bvarjax.core.errors import DrawsError, ModelError, suggest, warn
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates
from bvarjax.core.var import chunks
from bvarjax.results.draws import Draws
from bvarjax.results.labelled import date_positions
from bvarjax.results.origins import ByLabel, Chains, Resampled

MAX_HORIZON = 10_000
_FEWEST_EFFECTIVE_DRAWS = 100
_WEAK_INSTRUMENT = 10
_CLOSE_RUNNER_UP = 0.8
_OPTIONAL_NUMBERS = 2**26  # Covariances beyond this size stay out of `posterior`, which keeps the rest usable.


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


def draw_count(estimate: Estimate) -> int:
    """The number of draws in all chains."""
    return estimate.settings.num_chains * estimate.draws_per_chain


def require_room(estimate: Estimate, name: str, numbers_per_draw: float) -> None:
    """Refuse a result that would not fit in memory."""
    remedy = "Ask for fewer dates (at=), variables=, shocks= or horizons, or lower num_samples."
    runtime.require_memory(draw_count(estimate) * numbers_per_draw, f"The draws of the {name}", remedy)


def require_finite(name: str, values: np.ndarray) -> None:
    """Refuse a result that has overflowed."""
    if not all(np.isfinite(values[part]).all() for part in chunks(len(values), values[0].size)):
        raise DrawsError(
            f"The {name} overflows in explosive draws. Lower the horizon, tighten the prior, or difference the data."
        )


def by_date(
    reduced: ReducedForm,
    name: str,
    compute: Callable[[int], tuple[np.ndarray | None, Facts]],
    at: Dates,
    coords: dict[str, Any],
    *,
    path: bool = False,
    dated: bool = False,
) -> Draws:
    """A quantity that is computed one date at a time. It has no `time` if the parameters are constant.

    Args:
        reduced: The fit.
        name: What the quantity is called.
        compute: From a position in the sample, the draws over `coords` and their diagnostics. The draws are
            None at a date where none is stable.
        at: The dates that the user asked for.
        coords: The labels of one draw at one date.
        path: Whether `at=None` means every date, rather than the last.
        dated: Whether the quantity depends on the date even if the parameters do not.
    """
    estimate, shape = reduced.estimate, [len(labels) for labels in coords.values()]
    dates = date_positions(reduced.dates, ("all" if path else reduced.dates[-1:]) if at is None else at, "at")
    dated = dated or reduced.time_varying
    dates = dates if dated else dates[:1]
    require_room(estimate, name, (len(dates) + 1.0) * np.prod(shape, dtype=float))
    out, facts, empty = None, [], []
    for place, date in enumerate(dates):
        with np.errstate(all="ignore"):
            values, found = compute(int(date))
        facts.append(found)
        if values is None:
            empty.append(place)
            continue
        require_finite(name, values)
        if len(dates) == 1:
            out = values[:, None]
        else:
            out = np.full((len(values), len(dates), *shape), np.nan) if out is None else out
            out[:, place] = values
    if out is None:
        raise DrawsError(f"No draw is stable, so there is no {name}. Difference the trending series.")
    time = reduced.dates[dates]
    if empty:
        warn(f"No draw is stable at {len(empty)} dates, the first being {time[empty[0]]}; the {name} is NaN there.")
    draws = by_draw(estimate, name, out, time=time, **coords) if dated else by_draw(estimate, name, out[:, 0], **coords)
    return with_facts(estimate, draws, facts, time if dated else None)


def with_facts(estimate: Estimate, draws: xr.DataArray, facts: Sequence[Facts], dates: pd.Index | None) -> Draws:
    """The draws with their diagnostics and their origin, from the facts of each date, or of all without `dates`."""
    chains = Chains.of(estimate)
    each = [Resampled((chains,), own[SOURCE]) if SOURCE in own else chains for own in facts]
    same = dates is None or all(own is chains for own in each)
    origin = each[0] if same else ByLabel("time", dict(zip(dates, each, strict=True)))  # type: ignore[arg-type]
    return Draws(draws, diagnostics=judged(facts, dates, chains.size), _origin=origin)


def noting_sums(result: Draws, sums: np.ndarray) -> Draws:
    """The result, with the names of any cumulated series in its attributes."""
    if sums.any():
        result.draws.attrs["cumulated"] = list(result.draws.get_index("variable")[sums > 0])
    return result


def too_few(effective: float, count: int) -> bool:
    """Whether weighting `count` draws has left too few effective ones to go without a warning."""
    return effective < min(_FEWEST_EFFECTIVE_DRAWS, count / 4)


def judged(facts: Sequence[Facts], dates: pd.Index | None, count: int) -> dict[str, Any]:
    """The diagnostics of `count` draws, by date if there are dates, after warning about doubtful ones."""
    facts = [{name: value for name, value in own.items() if name != SOURCE} for own in facts]
    table = pd.DataFrame(facts[:1] if dates is None else facts, dates)

    tightest = table.pop(TIGHTEST) if TIGHTEST in table else {}

    def when(date: Dates) -> str:
        return "" if dates is None else f" at {date}"

    unstable = table.get("unstable draws")
    if unstable is not None and (unstable.mean() > 0.5 * count or unstable.max() > 0.9 * count):
        warn(
            f"{unstable.max():,} of {count:,} draws are unstable{when(unstable.idxmax())} and were left out. "
            "The result describes the others; see its .diagnostics."
        )
    if "effective draws" in table and too_few((sizes := table["effective draws"]).min(), count):
        warn(
            f"The restrictions leave {sizes.min():.0f} effective draws{when(sizes.idxmin())}. "
            f"The tightest is that {tightest[sizes.idxmin()]}. "
            "Relax it, or raise num_samples, or tries in bv.identify.Signs."
        )
    if "runner-up's share" in table and (ratios := table["runner-up's share"]).max() > _CLOSE_RUNNER_UP:
        warn(
            f"A second shock explains {ratios.max():.0%} as much as the max-share shock{when(ratios.idxmax())}, so "
            "the draws mix the two. Choose another horizon or band."
        )
    if "first-stage F" in table and (strength := table["first-stage F"].min()) < _WEAK_INSTRUMENT:
        warn(
            f"The instrument is weak: its first-stage F is {strength:.1f}, below {_WEAK_INSTRUMENT}. "
            "The shock is poorly identified; check the instrument's dates and the variable that it is for."
        )
    return {name: column.iloc[0].item() if dates is None else column for name, column in table.items()}


def parameter(reduced: ReducedForm, name: str, at: Dates) -> Draws:
    """One variable of the posterior, at some dates if it has any."""
    estimate = reduced.estimate
    if name not in (valid := sorted({"coefs", "cov", *estimate.draws})):
        raise ModelError(f"The posterior has no {name!r}. {suggest(name, valid)}")
    dims = estimate.dims.get(name, ())
    if name in estimate.draws:
        draws = Draws(_drawn(estimate, name, estimate.pooled(name)), _origin=Chains.of(estimate))
    elif "time" in dims:
        coords = {dim: estimate.coords[dim] for dim in dims[1:]}
        return by_date(reduced, name, lambda date: (getattr(reduced.at(date), name), {}), at, coords, path=True)
    else:
        draws = Draws(_drawn(estimate, name, getattr(reduced.at(-1), name)), _origin=Chains.of(estimate))
    if at is None:
        return draws
    dates = date_positions(reduced.dates, at, "at")
    return draws.sel(time=reduced.dates[dates]) if "time" in dims else draws


def stored(estimate: Estimate) -> xr.Dataset:
    """The draws that the estimate holds."""
    return xr.Dataset({name: _drawn(estimate, name, estimate.pooled(name)) for name in estimate.draws})


def posterior(reduced: ReducedForm) -> xr.Dataset:
    """The stored draws, with coefficients and covariances at every date where those are drawn on demand."""
    estimate = reduced.estimate
    dataset = stored(estimate)
    if absent := [name for name in ("coefs", "cov") if name not in dataset]:
        last = reduced.at(-1)
        if absent == ["cov"] and len(reduced.dates) * last.cov.size > _OPTIONAL_NUMBERS:
            return dataset.assign_attrs(omitted='cov is too large to hold at every date; use fit.draws("cov", at=...).')
        runtime.require_memory(
            len(reduced.dates) * sum(getattr(last, name).size for name in absent),
            "All draws at every date",
            "Use fit.mean(name) or fit.draws(name, at=dates), or lower num_samples.",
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
