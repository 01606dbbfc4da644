"""R-hat and effective sample sizes of an estimate's draws."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from bvarjax.core.errors import warn
from bvarjax.core.estimate import Estimate

R_HAT_LIMIT = 1.05
_FEWEST_DRAWS = 4
_RANKED_ELEMENTS = 64
_SLOWEST_ELEMENTS = 256
_CHUNK_NUMBERS = 2**20


def _by_element(statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """The statistic of each element that varies at all. Small arrays are ranked first, for their heavy tails."""
    flat = draws.reshape(*draws.shape[:2], -1)
    step = max(_CHUNK_NUMBERS // flat[:, :, 0].size, 1)
    results = []
    for first in range(0, flat.shape[2], step):
        part = flat[:, :, first : first + step].astype(float)
        part = part[:, :, (part != part[0, 0]).any(axis=(0, 1))]
        if part.size and flat.shape[2] <= _RANKED_ELEMENTS:
            ranks = pd.DataFrame(part.reshape(-1, part.shape[2])).rank().to_numpy()
            part = ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(part.shape)
        if part.size:
            with np.errstate(all="ignore"):
                results.append(statistic(part))
    return np.concatenate(results) if results else np.full(1, np.nan)


def _slowest(draws: np.ndarray) -> np.ndarray:
    """The elements whose means over stretches of the chains differ most, among which the least ESS is sought."""
    flat = draws.reshape(*draws.shape[:2], -1)
    if flat.shape[2] <= _SLOWEST_ELEMENTS:
        return flat
    stretches = [stretch for chain in flat for stretch in np.array_split(chain, min(len(chain) // 2, 20))]
    between = np.var([stretch.mean(axis=0) for stretch in stretches], axis=0)
    total = between + np.mean([stretch.var(axis=0) for stretch in stretches], axis=0)
    return flat[:, :, np.argsort(between / np.where(total > 0, total, 1.0))[-_SLOWEST_ELEMENTS:]]


def _judged(estimate: Estimate) -> dict[str, np.ndarray]:
    enough = {name: draws for name, draws in estimate.draws.items() if draws.shape[1] >= _FEWEST_DRAWS}
    return {name: draws for name, draws in enough.items() if draws.size and not name.startswith("accept_")}


def r_hat(estimate: Estimate) -> pd.Series:
    """The largest split R-hat among the elements of each variable."""
    judged = _judged(estimate).items()
    return pd.Series({name: np.fmax.reduce(_by_element(split_gelman_rubin, d)) for name, d in judged}, dtype=float)


def table(estimate: Estimate) -> pd.DataFrame:
    """The largest R-hat and the smallest effective sample size among the elements of each variable."""
    sizes = {}
    for name, draws in _judged(estimate).items():
        total = draws.shape[0] * draws.shape[1]
        ess = total if estimate.status["independent draws"] else _by_element(effective_sample_size, _slowest(draws))
        sizes[name] = np.round(np.min(np.where(ess > 0, np.minimum(ess, total), total)))
    return pd.DataFrame({"r_hat": r_hat(estimate), "ess": pd.Series(sizes, dtype=int)})


def warn_if_unconverged(estimate: Estimate) -> None:
    """Warn about Markov chains that disagree with each other, or with their own past."""
    if not estimate.status["independent draws"]:
        values = r_hat(estimate)
        if len(high := values[values > R_HAT_LIMIT]):
            listed = ", ".join(f"{name} ({value:.2f})" for name, value in high.items())
            message = (
                f"R-hat exceeds {R_HAT_LIMIT} for {listed}. Run longer: raise thin or num_samples, and num_warmup."
            )
            warn(message)
