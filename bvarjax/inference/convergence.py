"""The worst R-hat and effective sample sizes among the elements of each of an estimate's variables."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from bvarjax.core.errors import ModelError, muted, warn
from bvarjax.core.estimate import Estimate
from bvarjax.core.machine import cores
from bvarjax.inference import mixing

R_HAT_LIMIT = 1.05
ESS_LIMIT = 100
SEPARATE_MODES = (
    "The posterior may have separate modes: compare the chains in fit.posterior, and tighten the prior or fix a "
    "hyperparameter."
)
MONITOR, PARAMETERS, FORECAST = "monitor", "parameters", "forecast"
"""The argument that says what must converge, which is also a key in the status of an estimate, and its values."""

Forecaster = Callable[[Estimate], Estimate]
"""Gives the estimate whose draws are another's predictive means and variances."""

_APART = 1.2  # An R-hat at which chains lie well apart.
_LONG_RUN = 2000  # The sweeps after which a fault has a cause other than a short run.
_FEWEST_DRAWS = 4
_EXAMINED_NUMBERS = 2**20  # A larger variable is screened first, since ranking costs as much as some samplers.
_FEWEST_EXAMINED = 256
_CHUNK_NUMBERS = 2**18
_STRETCHES = 10  # of each half of a chain


def _chunks(draws: np.ndarray) -> Iterator[np.ndarray]:
    """Draws (chain, draw, element), a few elements at a time."""
    step = max(_CHUNK_NUMBERS // draws[:, :, 0].size, 16)
    return (draws[:, :, first : first + step].astype(float) for first in range(0, draws.shape[2], step))


def _wandering(draws: np.ndarray) -> np.ndarray:
    """Cheap stand-ins for R-hat and autocorrelation, of location and of spread: (4, element).

    They compare the means of stretches of the chains. Clipping takes the place of ranking against heavy tails.
    """
    chains, length, elements = draws.shape
    some = np.sort(draws[:, :: max(length // 32, 1)].reshape(-1, elements), axis=0)
    low, middle, high = some[[len(some) // 20, len(some) // 2, -1 - len(some) // 20]]
    stretches = min(length // 2, _STRETCHES)
    values = draws[:, : length - length % (2 * stretches)]
    values = np.where(low < high, np.clip(values, low, high), values) - middle
    shares = []
    for aspect in (values, np.abs(values)):
        means = aspect.reshape(2 * chains, stretches, -1, elements).mean(axis=2)
        total = np.einsum("cde,cde->e", aspect, aspect) / aspect[:, :, 0].size - means.mean(axis=(0, 1)) ** 2
        total = np.where(total > 0, total, np.inf)
        shares += [means.mean(axis=1).var(axis=0) / total, means.var(axis=(0, 1)) / total]
    return np.array(shares)


def _suspects(draws: np.ndarray) -> np.ndarray:
    """The elements that come near the top in any measure of wandering."""
    most = max(_EXAMINED_NUMBERS // draws[:, :, 0].size, _FEWEST_EXAMINED)
    if draws.shape[2] <= most:
        return draws
    shares = np.concatenate([_wandering(part) for part in _chunks(draws)], axis=1)
    best_place = np.argsort(np.argsort(-shares, axis=1), axis=1).min(axis=0)
    return draws[:, :, np.sort(np.argsort(best_place)[:most])]


def _worst(draws: np.ndarray, independent: bool, exhaustive: bool) -> tuple[float, float, float]:
    """R-hat, bulk ESS and tail ESS. Elements that never move, in any chain or between chains, are left out."""
    flat = draws.reshape(*draws.shape[:2], -1)
    total = float(flat[:, :, 0].size)
    r_hats, bulks, tails = [np.nan], [], []
    for part in _chunks(flat if exhaustive else _suspects(flat)):
        part = np.ascontiguousarray(part.transpose(2, 0, 1)[(part != part[0, 0]).any(axis=(0, 1))])
        if len(part):
            r_hat, bulk = mixing.r_hat_and_bulk_ess(part)
            r_hats.append(np.fmax.reduce(r_hat))
            if not independent:
                bulks.append(bulk.min())
                tails.append(mixing.tail_ess(part).min())
    return np.fmax.reduce(r_hats), min(bulks, default=total), min(tails, default=total)


def table(estimate: Estimate, exhaustive: bool = False) -> pd.DataFrame:
    """Each variable's largest R-hat, and smallest bulk and tail ESS. Only if `exhaustive` is no element screened."""
    examined = {
        name: draws
        for name, draws in estimate.draws.items()
        if draws.size and draws.shape[1] >= _FEWEST_DRAWS and not name.startswith("accept_")
    }
    worst = partial(_worst, independent=estimate.status["independent draws"], exhaustive=exhaustive)
    with ThreadPoolExecutor(cores()) as pool:
        rows = list(pool.map(worst, examined.values()))
    found = pd.DataFrame(rows, list(examined), ["r_hat", "ess", "ess_tail"], dtype=float)
    return found.astype({"ess": int, "ess_tail": int})


def r_hat(estimate: Estimate) -> pd.Series:
    """The largest R-hat among the elements of each variable."""
    return table(estimate)["r_hat"]


def monitors_forecasts(estimate: Estimate) -> bool:
    """Whether the forecasts are what must converge. Exact draws need no monitor."""
    return estimate.status.get(MONITOR) == FORECAST and not estimate.status["independent draws"]


def monitored(estimate: Estimate, forecaster: Forecaster | None) -> Estimate:
    """The estimate with the draws that must converge."""
    return forecaster(estimate) if forecaster is not None and monitors_forecasts(estimate) else estimate


def _faults(found: pd.DataFrame) -> list[str]:
    """A sentence for each limit that a `table` breaks."""
    faults, sizes = [], found[["ess", "ess_tail"]].min(axis=1)
    if len(high := found["r_hat"][found["r_hat"] > R_HAT_LIMIT]):
        faults.append(f"R-hat exceeds {R_HAT_LIMIT} for {', '.join(f'{n} ({v:.2f})' for n, v in high.items())}.")
    if len(low := sizes[sizes < ESS_LIMIT].drop(high.index, errors="ignore")):
        listed = ", ".join(f"{name} ({size})" for name, size in low.items())
        faults.append(f"The effective sample size is below {ESS_LIMIT} for {listed}.")
    return faults


def _verdict_on_forecasts(estimate: Estimate, forecaster: Forecaster) -> str:
    """A sentence on whether the forecasts can be used though some parameter cannot; none if there are no forecasts."""
    try:
        with muted():
            found = table(forecaster(estimate))
    except (ModelError, NotImplementedError):
        return ""
    size, worst = found[["ess", "ess_tail"]].min(axis=None), found["r_hat"].fillna(1.0).max()
    figures = (
        f"the least effective sample size of their means and variances is {size:,} and the largest R-hat {worst:.2f}"
    )
    if _faults(found):
        return f" The forecasts cannot be used yet either: {figures}."
    return f' The forecasts can be used: {figures}. If you need nothing else, pass monitor="forecast".'


def warn_if_unconverged(estimate: Estimate, forecaster: Forecaster | None = None) -> pd.DataFrame | None:
    """Warn about Markov chains that disagree with each other or with their own past, or that say too little.

    Returns:
        The `table` of what is monitored, or None for exact draws.
    """
    if estimate.status["independent draws"]:
        return None
    if not (faults := _faults(found := table(monitored(estimate, forecaster)))):
        return found
    message = f"{' '.join(faults)} Run longer: pass min_ess=400, or raise thin or num_samples, and num_warmup."
    r_hats = found["r_hat"]
    if (sweeps := estimate.settings.num_samples * estimate.settings.thin) >= _LONG_RUN:
        slow = found.index[(r_hats > R_HAT_LIMIT) | (found[["ess", "ess_tail"]].min(axis=1) < ESS_LIMIT)]
        if causes := estimate.model._why_slow(list(slow)):
            message += f" {' '.join(causes)}"
        elif r_hats.max() > _APART:
            message += f" But {r_hats.idxmax()} has not settled in {sweeps:,} sweeps. {SEPARATE_MODES}"
    if monitors_forecasts(estimate):
        message += " The forecasts cannot be used yet."
    elif forecaster is not None:
        message += _verdict_on_forecasts(estimate, forecaster)
    warn(message)
    return found
