"""Why Chan's value for the Cholesky volatility is lower than `Fit.evidence`: his estimator, and a bridge, in NumPy.

His importance density is fitted to one chain. The mean of the logs of 50 batches of 200 weights is his estimate, which
is biased down. The same density and integrand, with the other chain, give the bridge estimate of Meng and Wong (1996).
Nothing here uses the package's integrand. As in his paper, h is a log variance.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

import bvarjax as bv
from replications.chan_evidence import LAGS, models, residual_variances

BATCHES, BATCH = 50, 200


class Point(NamedTuple):
    """Draws of all that he samples."""

    h: np.ndarray  # (draw, T, n)
    relations: np.ndarray
    mean: np.ndarray
    persistence: np.ndarray
    shrinkage: np.ndarray  # own, cross, relations


def chain(fit: bv.Fit, number: int) -> Point:
    """One chain's draws."""
    draws = {name: each.to_numpy()[number] for name, each in fit.posterior.items() if name != "cov"}
    shrinkage = np.column_stack([draws[name] for name in ("own_var", "cross_var", "relation_var")])
    relations = draws["relations"][:, *np.tril_indices(fit.data.shape[1], -1)]
    return Point(2 * draws["log_vol"], relations, 2 * draws["log_vol_mean"], draws["vol_persistence"], shrinkage)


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
        self.relations = stats.multivariate_normal(draws.relations.mean(axis=0), np.cov(draws.relations.T))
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
        return Point(relations=self.relations.rvs(count, rng), **drawn)

    def log_density(self, point: Point) -> np.ndarray:
        """Of each draw."""
        values = point._replace(h=innovations(point.h, self.slope))._asdict()
        terms = (law.logpdf(values[name]).reshape(len(point.h), -1).sum(axis=1) for name, law in self.laws.items())
        return sum(terms) + self.relations.logpdf(point.relations)


def innovations(h: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
    """Each date less `slope` times the last."""
    return np.concatenate([h[:, :1], h[:, 1:] - slope * h[:, :-1]], axis=1)


def log_integrand(point: Point, series: np.ndarray) -> np.ndarray:
    """The joint density with the data. The coefficients and the variances of h are integrated out."""
    y, s2 = series[LAGS:], residual_variances(series)
    (dates, n), below = y.shape, np.tril_indices(len(s2), -1)
    x = np.column_stack([np.ones(dates), *(series[LAGS - lag : -lag] for lag in range(1, LAGS + 1))])
    ratios, pairs, rho = s2[:, None] / s2, (x[:, :, None] * x[:, None]).reshape(dates, -1), point.persistence
    steps = innovations(point.h - point.mean[:, None], rho[:, None])
    squares = np.sum(steps**2, axis=1) - rho**2 * steps[:, 0] ** 2
    each = np.log(1 - rho**2) / 2 + 3 * np.log(0.2) - (3 + dates / 2) * np.log(0.2 + squares / 2)
    each += special.gammaln(3 + dates / 2) - special.gammaln(3) - dates * np.log(2 * np.pi)
    each += stats.norm(0, 10).logpdf(point.mean) + truncated(0.98, 0.05).logpdf(rho) - point.h.sum(axis=1) / 2
    total = each.sum(axis=1) + stats.expon(scale=[0.04, 0.04, 1]).logpdf(point.shrinkage).sum(axis=1)
    total += stats.norm(0, np.sqrt(point.shrinkage[:, 2:] * ratios[below])).logpdf(point.relations).sum(axis=1)
    for draw, (h, free, (own, cross, _)) in enumerate(zip(point.h, point.relations, point.shrinkage, strict=True)):
        rows, first = np.eye(n), np.where(np.eye(n), own, cross * ratios)
        rows[below] = free
        var = np.column_stack([np.full(n, 100.0), *(first / lag**2 for lag in range(1, LAGS + 1))]).ravel()
        weights, shocks = np.exp(-h), y @ rows.T
        blocks = (rows[:, :, None] * rows[:, None]).reshape(n, -1).T @ (weights.T @ pairs)
        gram = blocks.reshape(n, n, x.shape[1], -1).swapaxes(1, 2).reshape(len(var), -1)
        root = np.linalg.cholesky(gram + np.diag(1 / var))
        fitted = linalg.solve_triangular(root, (((weights * shocks) @ rows).T @ x).ravel(), lower=True)
        misfit = np.sum(weights * shocks**2) - fitted @ fitted
        total[draw] -= np.log(np.diag(root)).sum() + (np.log(var).sum() + misfit) / 2
    return total


def report(fit: bv.Fit) -> None:
    """Print the three estimates, with each chain in each role."""
    for number in (0, 1):
        density, rng = Density(chain(fit, number)), np.random.default_rng(number)
        points = density.draw(BATCHES * BATCH, rng), chain(fit, 1 - number)
        proposed, posterior = (log_integrand(each, fit.data.to_numpy()) - density.log_density(each) for each in points)
        batches = special.logsumexp(proposed.reshape(BATCHES, BATCH), axis=1) - np.log(BATCH)
        print(f"mean of the batches' logs: {batches.mean():.1f} ({batches.std() / np.sqrt(BATCHES):.2f})")
        print(f"pooled: {special.logsumexp(proposed) - np.log(len(proposed)):.1f}")
        print(f"effective weights: {1 / np.sum(special.softmax(proposed) ** 2):.1f}")
        print(f"bridge: {bridge(proposed, posterior):.1f}", flush=True)


def bridge(proposed: np.ndarray, posterior: np.ndarray) -> float:
    """The log integral, from the log weights of draws from the importance density and from the posterior."""

    def imbalance(shift: float) -> float:
        return special.expit(proposed - shift).sum() - special.expit(shift - posterior).sum()

    return optimize.brentq(imbalance, proposed.mean(), posterior.max()) + np.log(len(posterior) / len(proposed))


def main() -> None:
    """Fit his model, and report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the toolkit's five series, 1971Q1 to 2024Q4")
    data = bv.read(parser.parse_args().data).loc["1972Q1":]
    report(bv.fit(models(data)["cholesky"], data, progress=False))


if __name__ == "__main__":
    main()
