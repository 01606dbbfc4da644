"""R-hat and effective sample sizes, as defined by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Rank-normalization, folding, and localization, Bayesian Analysis 16, 667-718. Every function takes draws over
(element, chain, draw) and returns one number for each element.
"""

import numpy as np
import pandas as pd

from bvarjax.core.on_demand import fft, special


def r_hat_and_bulk_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The larger of the split R-hats of the ranks and of the folded ranks, and the effective size of the ranks."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return np.fmax(_r_hat(scores), _r_hat(folded)), _effective_size(scores)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller of the effective sizes of the 5% and the 95% quantile."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(_effective_size(_split(1.0 * (draws <= low))), _effective_size(_split(1.0 * (draws <= high))))


def mean_ess(draws: np.ndarray) -> np.ndarray:
    """The effective size for the mean of the draws themselves, which gives its Monte Carlo error.

    Under much fresh noise, as in a forecast, a slow chain's autocorrelations are too faint to be seen one by one. They
    show in the means of short batches, so the smaller of the two estimates is taken.
    """
    size, batch = _effective_size(_split(draws)), int(np.sqrt(draws.shape[2]) / 3)
    if batch < 2:
        return size
    means = draws[:, :, draws.shape[2] % batch :].reshape(*draws.shape[:2], -1, batch).mean(axis=3)
    with np.errstate(all="ignore"):
        return np.fmin(size, _effective_size(_split(means)) * draws.var(axis=(1, 2)) / means.var(axis=(1, 2)))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each draw's rank among all chains, as a normal quantile. Ties share their mean rank."""
    pooled = draws.reshape(len(draws), -1)
    count = pooled.shape[1]
    order = np.argsort(pooled, axis=1)
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, special.ndtri((np.arange(count) + 0.625) / (count + 0.25))[None], axis=1)
    # Folding always ties the two draws beside the median. That one tie is mended without ranking again.
    ties = np.diff(np.take_along_axis(pooled, order, axis=1), axis=1) == 0
    rows = np.flatnonzero(ties[:, 0])
    scores[rows[:, None], order[rows, :2]] = special.ndtri(1.125 / (count + 0.25))
    if (tied := ties[:, 1:].any(axis=1)).any():
        scores[tied] = special.ndtri((pd.DataFrame(pooled[tied]).rank(axis=1).to_numpy() - 0.375) / (count + 0.25))
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(all="ignore"):
        return np.sqrt(1 - 1 / draws.shape[2] + between / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Autocorrelations across chains, summed in pairs while those are positive and falling (Geyer 1992)."""
    elements, chains, length = draws.shape
    means, padded = draws.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means[..., None], padded)
    autocov = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    var = autocov[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (autocov[:, :1] * length / (length - 1) - autocov) / np.where(var > 0, var, 1.0)
    rho[:, 0] = 1.0

    count = max((length - 1) // 2, 1)
    pairs = rho[:, : 2 * count].reshape(elements, count, 2).sum(axis=2)
    stop = np.argmax((pairs <= 0) | (np.arange(count) == count - 1), axis=1)
    summed = np.sum(np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < stop[:, None]), axis=1)
    rows = np.arange(elements)
    last = np.where(pairs[rows, stop] >= 0, rho[rows, 2 * stop], np.maximum(rho[rows, 2 * stop], 0.0))
    time = np.maximum(2 * summed - 1 + last, 1 / np.log10(chains * length))
    return chains * length / np.where(var[:, 0] > 0, time, 1.0)
