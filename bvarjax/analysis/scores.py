"""Scores of predictive distributions, and tests on series of them."""

import zlib
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from bvarjax.analysis import censored
from bvarjax.core.on_demand import optimize, special, stats

_CRPS_PARTNERS = 16
_BATCHES = 20


class Scores(NamedTuple):
    """A predictive distribution of m variables, judged by their outcome."""

    forecast: np.ndarray  # the mean, (m,)
    std: np.ndarray
    log_score: np.ndarray  # the log of each marginal density at the outcome
    crps: np.ndarray
    normal_score: np.ndarray  # Φ⁻¹(PIT), which keeps its precision where the PIT rounds to 0 or 1
    joint_log_score: float
    joint_log_score_error: float = 0.0  # its Monte Carlo standard error


def gaussian_mixture(mean: np.ndarray, cov: np.ndarray, actual: np.ndarray, floor: np.ndarray | None = None) -> Scores:
    """The scores of an equal mixture of normals, with means (draw, m) and covariances (draw, m, m).

    A variable with a finite `floor`, (m,), is the larger of that and the normal.

    The CRPS is E|X - y| - E|X - X'| / 2. Given the components both terms have closed forms; the second is
    averaged over pairs of components far apart in the chain, up to 16 for each.
    """
    count = len(mean)
    var = np.diagonal(cov, axis1=1, axis2=2)
    z = (actual - mean) / np.sqrt(var)
    shifts = np.unique(np.arange(1, _CRPS_PARTNERS + 1) * count // (2 * _CRPS_PARTNERS)) if count > 1 else [1]
    miss = _mean_absolute(actual - mean, var)

    def paired(shift: int) -> np.ndarray:
        """A pair's term lies between zero and its smaller miss. Rounding in an explosive draw must not move it out."""
        other = np.roll(miss, shift, 0)
        apart = _mean_absolute(mean - np.roll(mean, shift, 0), var + np.roll(var, shift, 0))
        return np.clip((miss + other - apart) / 2, 0, np.minimum(miss, other)).mean(0)

    joint, error = log_average(joint_log_densities(mean, cov, actual, floor))
    found = Scores(
        forecast=mean.mean(0),
        std=np.sqrt(var.mean(0) + mean.var(0)),
        log_score=_log_mean_exp(_log_normal(z) - 0.5 * np.log(var)),
        crps=np.mean([paired(shift) for shift in shifts if shift], axis=0),
        normal_score=_normal_score(_log_mean_exp(special.log_ndtr(z)), _log_mean_exp(special.log_ndtr(-z))),
        joint_log_score=joint,
        joint_log_score_error=error,
    )
    if floor is not None:
        for i in np.flatnonzero(np.isfinite(floor)).tolist():
            _censor(found, i, mean[:, i], np.sqrt(var[:, i]), floor[i], actual[i])
    return found


def _censor(scores: Scores, place: int, mean: np.ndarray, sd: np.ndarray, floor: float, actual: float) -> None:
    """Correct one variable's scores for its floor, in place.

    An outcome at or below the floor scores the log probability of that. Its PIT is uniform between zero and that
    probability, which keeps the PITs of correct forecasts uniform (Brockwell 2007).
    """
    scores.forecast[place], scores.std[place] = censored.mixture_moments(mean, sd, floor)
    scores.crps[place] = censored.mixture_crps(mean, sd, floor, actual)
    if actual <= floor:
        scores.log_score[place] = log_chance = _log_mean_exp(special.log_ndtr((floor - mean) / sd))
        scores.normal_score[place] = special.ndtri_exp(log_chance - _generator(mean).exponential())


def _generator(mean: np.ndarray) -> np.random.Generator:
    """Random numbers that differ between forecasts, and are the same whenever one is scored again."""
    return np.random.default_rng(zlib.crc32(np.ascontiguousarray(mean, np.float32).tobytes()))


def joint_log_densities(
    mean: np.ndarray, cov: np.ndarray, actual: np.ndarray, floor: np.ndarray | None = None
) -> np.ndarray:
    """The log density of the outcome under each draw's normal, (draw,).

    Outcomes at or below their floor count by the probability of that, given the others.
    """
    below = np.zeros(len(actual), bool) if floor is None else actual <= floor
    order, free = np.argsort(below, kind="stable"), int(np.sum(~below))
    if below.any():
        mean, cov, actual = (
            mean[:, order],
            cov[:, order][..., order],
            np.maximum(actual, cast(np.ndarray, floor))[order],
        )
    root, whitened = _root(cov), np.empty((len(mean), free))
    for i in range(free):
        explained = np.einsum("dj,dj->d", root[:, i, :i], whitened[:, :i])
        whitened[:, i] = (actual[i] - mean[:, i] - explained) / root[:, i, i]
    total = (_log_normal(whitened) - np.log(np.diagonal(root, axis1=1, axis2=2)[:, :free])).sum(axis=1)
    if not below.any() or np.isnan(actual).any():
        return total
    limit = actual[free:] - mean[:, free:] - (root[:, free:, :free] @ whitened[..., None])[..., 0]
    root = np.broadcast_to(root[:, free:, free:], (*limit.shape, limit.shape[1]))
    return total + censored.log_chance_below(_generator(mean), root, limit)


def log_average(log_values: np.ndarray) -> tuple[float, float]:
    """The log of the mean over a chain's draws, and its standard error by the jackknife over stretches of the chain.

    The error grows without bound as one stretch comes to supply the whole mean, but cannot see what no draw reached.
    """
    stretches = np.array_split(log_values, min(_BATCHES, len(log_values)))
    estimate, count = float(_log_mean_exp(log_values)), len(stretches)
    if count == 1 or np.isnan(estimate):
        return estimate, 0.0 * estimate
    means = np.array([_log_mean_exp(stretch) for stretch in stretches])
    without = special.logsumexp(np.where(np.eye(count), -np.inf, means), axis=1)
    return estimate, float(np.sqrt((count - 1) * without.var()))


def student(mean: np.ndarray, scale: np.ndarray, df: float, actual: np.ndarray) -> Scores:
    """The exact scores of a multivariate Student-t with this scale matrix and more than 2 degrees of freedom."""
    size, unit = len(mean), np.sqrt(np.diag(scale))
    z = (actual - mean) / unit
    log_density = stats.t.logpdf(z, df)
    half_spread = 2 * np.sqrt(df) / (df - 1) * np.exp(special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2))
    distance = z * (2 * stats.t.cdf(z, df) - 1) + 2 * np.exp(log_density) * (df + z**2) / (df - 1)
    root = np.linalg.cholesky(scale)
    whitened = linalg.solve_triangular(root, actual - mean, lower=True, check_finite=False)
    constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2) - size / 2 * np.log(df * np.pi)
    # Beyond the range of floats, the tail is its leading asymptotic term.
    tail = stats.t.cdf(-np.abs(z), df)
    with np.errstate(divide="ignore"):
        log_tail = np.where(tail > 1e-300, np.log(tail), log_density + np.log((df + z**2) / (df * np.abs(z))))
    return Scores(
        forecast=mean,
        std=unit * np.sqrt(df / (df - 2)),
        log_score=log_density - np.log(unit),
        crps=unit * (distance - half_spread),
        normal_score=-np.sign(z) * special.ndtri_exp(log_tail),
        joint_log_score=constant - np.log(np.diag(root)).sum() - (df + size) / 2 * np.log1p(whitened @ whitened / df),
    )


def _root(cov: np.ndarray) -> np.ndarray:
    """Cholesky factors. An explosive draw's covariance can be singular to rounding; only then is any adjusted."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))[..., None]
        correlation = cov / sd / sd.mT
        ridge = np.maximum(1e-10 - 2 * np.linalg.eigvalsh(correlation)[:, :1, None], 0)
        return sd * np.linalg.cholesky(correlation + ridge * np.eye(cov.shape[-1]))


def _log_normal(z: np.ndarray) -> np.ndarray:
    return -0.5 * (z**2 + np.log(2 * np.pi))


def _log_mean_exp(values: np.ndarray) -> np.ndarray:
    peak = values.max(axis=0)
    return peak + np.log(np.exp(values - peak).mean(axis=0))


def _mean_absolute(mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    """E|X| for X ~ N(mean, var)."""
    z = mean / np.sqrt(2 * var)
    return mean * special.erf(z) + np.sqrt(2 / np.pi * var) * np.exp(-(z**2))


def _normal_score(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    return np.where(log_below < log_above, 1, -1) * special.ndtri_exp(np.minimum(log_below, log_above))


def diebold_mariano(difference: np.ndarray, overlap: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a zero mean of loss differences, `overlap` of which share a shock.

    The variance sums autocovariances up to lag `overlap` - 1, with Bartlett weights if that sum is not positive. The
    small-sample factor and Student-t reference are those of Harvey, Leybourne and Newbold (1997).
    """
    count = len(difference)
    centred = difference - difference.mean()
    lags = np.arange(overlap)
    terms = np.array([centred[lag:] @ centred[: count - lag] for lag in lags]) * np.where(lags, 2, 1) / count
    variance = terms.sum() if terms.sum() > 0 else terms @ (1 - lags / overlap)
    if variance <= 0:
        return (0.0, 1.0) if difference.mean() == 0 else (float(np.sign(difference.mean()) * np.inf), 0.0)
    factor = (count + 1 - 2 * overlap + overlap * (overlap - 1) / count) / count
    statistic = difference.mean() * np.sqrt(factor * count / variance)
    return float(statistic), float(2 * stats.t.sf(abs(statistic), count - 1))


def berkowitz(normal_scores: np.ndarray, overlap: int) -> tuple[float, float]:
    """The likelihood ratio and p-value for independent N(0, 1) scores against a Gaussian AR(1) (Berkowitz 2001).

    Overlapping forecasts are dependent even when they are right. So the series is dealt into `overlap` series that
    do not overlap, and the largest ratio is judged by the Bonferroni bound.
    """
    ratio = max(_likelihood_ratio(normal_scores[first::overlap]) for first in range(overlap))
    return ratio, min(overlap * float(stats.chi2.sf(ratio, 3)), 1.0)


def _likelihood_ratio(z: np.ndarray) -> float:
    def deviance(rho: float) -> float:
        """-2 times the exact log likelihood, at the best mean and variance for this autocorrelation."""
        first = np.sqrt(1 - rho**2)
        y, x = np.r_[first * z[0], z[1:] - rho * z[:-1]], np.r_[first, np.full(len(z) - 1, 1 - rho)]
        residual = y - x * (x @ y) / (x @ x)
        return len(z) * (1 + np.log(residual @ residual / len(z))) - 2 * np.log(first)

    return float(z @ z - optimize.minimize_scalar(deviance, bounds=(-1 + 1e-9, 1 - 1e-9), method="bounded").fun)
