"""Why Chan's values with a volatility for each series are lower than `Fit.evidence`: his estimator, and a bridge.

His importance density is fitted to one chain. The mean of the logs of 50 batches of 200 weights is his estimate, which
is biased down. The same density and integrand, with the other chain, give the bridge estimate of Meng and Wong (1996).
All is in NumPy, and nothing uses the package's integrand. As in his paper, h is a log variance.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

import bvarjax as bv
from replications.chan_evidence import LAGS, PUBLISHED, SIZES, fitted, residual_variances

BATCHES, BATCH = 50, 200
SCALES = np.r_[1.0, SIZES]
SHRINKAGE = {"own_var": 0.04, "cross_var": 0.04, "relation_var": 1.0}  # The means of their exponential priors.


class Point(NamedTuple):
    """Draws of all that he samples."""

    h: np.ndarray  # (draw, T, n + factors)
    below: np.ndarray  # the free relations or loadings
    mean: np.ndarray
    persistence: np.ndarray
    shrinkage: np.ndarray  # those of `SHRINKAGE` that the model has
    outliers: np.ndarray  # each date's place in `SCALES`, (draw, T), or (draw, 0) without outliers


def shrinkages(fit: bv.Fit) -> list[str]:
    """The names of those that the fit sampled."""
    return [name for name in SHRINKAGE if name in fit.posterior]


def chain(fit: bv.Fit, number: int) -> Point:
    """One of two chains' draws, or half of a single chain's."""
    draws = {name: each.to_numpy().reshape(2, -1, *each.shape[2:])[number] for name, each in fit.posterior.items()}
    shrinkage = np.column_stack([draws[name] for name in shrinkages(fit)])
    matrices = draws["relations" if "relations" in draws else "error_loadings"]
    below = matrices[:, np.tri(*matrices.shape[1:], -1, dtype=bool)]
    scales = draws.get("outlier_scale", np.ones((len(below), 0, 1)))
    outliers = np.abs(scales[:, :, :1] - SCALES).argmin(axis=2)
    return Point(2 * draws["log_vol"], below, 2 * draws["log_vol_mean"], draws["vol_persistence"], shrinkage, outliers)


def truncated(mean: np.ndarray | float, sd: np.ndarray | float) -> stats.rv_continuous:
    """A normal within (-1, 1)."""
    return stats.truncnorm((-1 - mean) / sd, (1 - mean) / sd, mean, sd)


class Density:
    """Each path is an autoregression with one slope, and an intercept and a variance for each date."""

    def __init__(self, draws: Point) -> None:
        slopes = np.linspace(0.5, 0.99, 50)
        self.slope = slopes[np.argmin([np.log(innovations(draws.h, s).var(axis=0)).sum(axis=0) for s in slopes], 0)]
        steps = innovations(draws.h, self.slope)
        shapes, _, scales = np.transpose([stats.gamma.fit(each, floc=0) for each in draws.shrinkage.T])
        self.below = stats.multivariate_normal(draws.below.mean(axis=0), np.cov(draws.below.T))
        counts = np.sum(draws.outliers[:, :, None] == np.arange(len(SCALES)), axis=0) + 1 / len(SCALES)
        self.chances = counts / counts.sum(axis=1, keepdims=True)
        self.laws = {
            "h": stats.norm(steps.mean(axis=0), steps.std(axis=0)),
            "mean": stats.norm(draws.mean.mean(axis=0), draws.mean.std(axis=0)),
            "persistence": truncated(draws.persistence.mean(axis=0), draws.persistence.std(axis=0)),
            "shrinkage": stats.gamma(shapes, scale=scales),
        }

    def draw(self, count: int, rng: np.random.Generator) -> Point:
        """Independent draws."""
        drawn = {name: law.rvs((count, *law.mean().shape), rng) for name, law in self.laws.items()}
        for date in range(1, drawn["h"].shape[1]):
            drawn["h"][:, date] += self.slope * drawn["h"][:, date - 1]
        below = self.below.rvs(count, rng)
        outliers = np.sum(self.chances.cumsum(axis=1)[:, :-1] < rng.random((count, len(self.chances), 1)), axis=2)
        return Point(below=below, outliers=outliers, **drawn)

    def log_density(self, point: Point) -> np.ndarray:
        """Of each draw."""
        values = point._replace(h=innovations(point.h, self.slope))._asdict()
        terms = (law.logpdf(values[name]).reshape(len(point.h), -1).sum(axis=1) for name, law in self.laws.items())
        of_outliers = np.log(self.chances[np.arange(len(self.chances)), point.outliers]).sum(axis=1)
        return sum(terms) + self.below.logpdf(point.below) + of_outliers


def innovations(h: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
    """Each date less `slope` times the last."""
    return np.concatenate([h[:, :1], h[:, 1:] - slope * h[:, :-1]], axis=1)


def log_prior(point: Point, names: list[str], ratios: np.ndarray) -> np.ndarray:
    """The variances of h and the outliers' probability are integrated out."""
    dates, rho = point.h.shape[1], point.persistence
    steps = innovations(point.h - point.mean[:, None], rho[:, None])
    squares = np.sum(steps**2, axis=1) - rho**2 * steps[:, 0] ** 2
    each = np.log(1 - rho**2) / 2 + 3 * np.log(0.2) - (3 + dates / 2) * np.log(0.2 + squares / 2)
    each += special.gammaln(3 + dates / 2) - special.gammaln(3) - dates * np.log(2 * np.pi) / 2
    each += stats.norm(0, 10).logpdf(point.mean) + truncated(0.98, 0.05).logpdf(rho)
    total = each.sum(axis=1) + stats.expon(scale=[SHRINKAGE[name] for name in names]).logpdf(point.shrinkage).sum(1)
    var = point.shrinkage[:, -1:] * ratios[np.tril_indices(len(ratios), -1)] if "relation_var" in names else 1.0
    total += stats.norm(0, np.sqrt(var)).logpdf(point.below).sum(axis=1)
    rare, usual = np.sum(point.outliers > 0, axis=1), np.sum(point.outliers == 0, axis=1)
    return total + special.betaln(2.5 + rare, 37.5 + usual) - special.betaln(2.5, 37.5) - rare * np.log(len(SIZES))


def precisions(h: np.ndarray, below: np.ndarray, outliers: np.ndarray, n: int) -> tuple[np.ndarray, float]:
    """Those of one draw's errors at each date, and the sum of their log determinants."""
    matrix = np.eye(n, h.shape[1] - n or n)
    matrix[np.tri(*matrix.shape, -1, dtype=bool)] = below
    if h.shape[1] > n:
        impact = np.hstack([np.eye(n), matrix])
        cov = impact * np.exp(h[:, None]) @ impact.T
        return np.linalg.inv(cov), -np.linalg.slogdet(cov)[1].sum()
    h = h + 2 * np.log(SCALES[outliers, None]) if outliers.size else h
    return matrix.T * np.exp(-h[:, None]) @ matrix, -h.sum()


def log_integrand(point: Point, fit: bv.Fit) -> np.ndarray:
    """The joint density with the data. The coefficients are integrated out."""
    series, names = fit.data.to_numpy(), shrinkages(fit)
    y, s2 = series[LAGS:], residual_variances(series)
    (dates, n), ratios = y.shape, s2[:, None] / s2
    x = np.column_stack([np.ones(dates), *(series[LAGS - lag : -lag] for lag in range(1, LAGS + 1))])
    pairs = (x[:, :, None] * x[:, None]).reshape(dates, -1)
    total = log_prior(point, names, ratios) - y.size * np.log(2 * np.pi) / 2
    for draw, shrinkage in enumerate(point.shrinkage):
        first = np.where(np.eye(n), shrinkage[0], shrinkage[int("cross_var" in names)] * ratios)
        var = np.column_stack([np.full(n, 100.0), *(first / lag**2 for lag in range(1, LAGS + 1))]).ravel()
        precision, log_det = precisions(point.h[draw], point.below[draw], point.outliers[draw], n)
        weighted = np.sum(precision * y[:, None], axis=2)
        gram = (precision.reshape(dates, -1).T @ pairs).reshape(n, n, x.shape[1], -1).swapaxes(1, 2)
        root = np.linalg.cholesky(gram.reshape(len(var), -1) + np.diag(1 / var))
        explained = linalg.solve_triangular(root, (weighted.T @ x).ravel(), lower=True)
        misfit = np.sum(weighted * y) - explained @ explained
        total[draw] += (log_det - np.log(var).sum() - misfit) / 2 - np.log(np.diag(root)).sum()
    return total


def estimates(fit: bv.Fit, number: int) -> list[str]:
    """The table's entries, when the importance density is fitted to this chain."""
    density, rng = Density(chain(fit, number)), np.random.default_rng(number)
    points = density.draw(BATCHES * BATCH, rng), chain(fit, 1 - number)
    proposed, posterior = (log_integrand(each, fit) - density.log_density(each) for each in points)
    batches = special.logsumexp(proposed.reshape(BATCHES, BATCH), axis=1) - np.log(BATCH)
    pooled, effective = special.logsumexp(proposed) - np.log(len(proposed)), 1 / np.sum(special.softmax(proposed) ** 2)
    return [f"{each:.1f}" for each in (batches.mean(), pooled, effective, bridge(proposed, posterior))]


def bridge(proposed: np.ndarray, posterior: np.ndarray) -> float:
    """The log integral, from the log weights of draws from the importance density and from the posterior."""

    def imbalance(shift: float) -> float:
        return special.expit(proposed - shift).sum() - special.expit(shift - posterior).sum()

    return optimize.brentq(imbalance, proposed.mean(), posterior.max()) + np.log(len(posterior) / len(proposed))


def main() -> None:
    """Print a Markdown row for each model, with each chain in each role."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the toolkit's five series, 1971Q1 to 2024Q4")
    parser.add_argument("models", nargs="*", help="by default all but constant and common")
    parser.add_argument("--chains", type=int, default=2, choices=(1, 2), help="one chain's halves stand for two")
    options = parser.parse_args()
    data = bv.read(options.data).loc["1972Q1":]
    print("| Model | Chan | His estimator | Weights pooled | Effective weights | Bridge |\n|---|---|---|---|---|---|")
    for name in options.models or list(PUBLISHED)[2:]:
        fit = fitted(name, data, options.chains)
        entries = map(", ".join, zip(estimates(fit, 0), estimates(fit, 1), strict=True))
        print(f"| {name} | {PUBLISHED[name]} | {' | '.join(entries)} |", flush=True)


if __name__ == "__main__":
    main()
