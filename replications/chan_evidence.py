"""The log marginal likelihoods of Chan (2023), on the five series of his bvar-toolkit."""

import argparse
import dataclasses
import time
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import Beta, Gamma

import bvarjax as bv
from bvarjax.core.hyper import Hyper
from bvarjax.core.spec import hyper, with_values
from bvarjax.priors.base import Statistics
from bvarjax.priors.conditionally_normal import Normal
from replications.chan_forecast_record import FIXED, chan_volatility

LAGS, SIZES = 4, np.linspace(2, 20, 31)
PUBLISHED = {
    "constant": -1587.4,
    "common": -1129.6,
    "cholesky": -1019.1,
    "cholesky-symmetric": -1084.7,
    "one-factor": -1022.4,
    "two-factors": -1027.1,
    "outliers": -1008.1,
}


class Symmetric(bv.priors.Minnesota):
    """The Minnesota prior with one shrinkage for own and other lags."""

    cross_var: Hyper = hyper(default=None)

    def normal(self, latent: object, calibrated: Statistics) -> Normal:
        """With own_var in both places."""
        return bv.priors.Minnesota.normal(with_values(self, {"cross_var": self.own_var}), latent, calibrated)


def residual_variances(series: np.ndarray) -> np.ndarray:
    """The mean squared residual of each series' own autoregression."""
    windows = np.lib.stride_tricks.sliding_window_view(series.T, LAGS + 1, axis=1)
    squares = [np.linalg.lstsq(np.c_[np.ones(len(own)), own[:, :-1]], own[:, -1])[1][0] for own in windows]
    return np.array(squares) / windows.shape[1]


def models(data: pd.DataFrame) -> dict[str, bv.BVAR]:
    """His models. An intercept's variance is 100 in the data's units, and his log variances' means are N(0, 100)."""
    fixed = {"intercept_var": 100 / residual_variances(data.to_numpy()), "lag_decay": 2, "own_lag_mean": 0}
    shrinkage, moves = bv.Sample(Gamma(1.0, 25.0), 0.04), chan_volatility(0.98, 0.2)
    prior = bv.priors.Minnesota(shrinkage, shrinkage, **fixed)
    cholesky = bv.volatility.CogleySargent(**moves, relation_var=bv.Sample(Gamma(1.0, 1.0)), level=0, level_sd=5)
    factor = bv.volatility.Factor(level_sd=5, units=1, triangular=True, **moves)
    outliers = bv.tails.Outliers(bv.Sample(Beta(2.5, 37.5)), True, SIZES, robust_scales=False)
    return {
        "constant": bv.BVAR(LAGS, FIXED),
        "common": bv.BVAR(LAGS, dataclasses.replace(FIXED, lag_var=shrinkage), bv.volatility.Common(**moves)),
        "cholesky": bv.BVAR(LAGS, prior, cholesky),
        "cholesky-symmetric": bv.BVAR(LAGS, Symmetric(shrinkage, **fixed), cholesky),
        "one-factor": bv.BVAR(LAGS, prior, factor),
        "two-factors": bv.BVAR(LAGS, prior, dataclasses.replace(factor, factors=2)),
        "outliers": bv.BVAR(LAGS, prior, cholesky, tails=outliers),
    }


def fitted(name: str, data: pd.DataFrame, chains: int, seed: int = 0) -> bv.Fit:
    """A factor and a series' own error trade their volatilities slowly, so those chains are as long as his."""
    model = models(data)[name]
    return bv.fit(model, data, seed=seed, num_chains=chains, thin=4 if "factor" in name else None, progress=False)


def main() -> None:
    """Print a Markdown row for each model and seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the toolkit's five series, 1971Q1 to 2024Q4")
    parser.add_argument("models", nargs="*", help=f"by default all of {', '.join(PUBLISHED)}")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    data = bv.read(options.data).loc["1972Q1":]
    print("| Model | Chan | Here | Standard error | Effective weights | CPU seconds | Largest R-hat |")
    print("|---" * 7 + "|")
    for name in options.models or PUBLISHED:
        for seed in range(options.seeds):
            began = time.process_time()
            fit = fitted(name, data, options.chains, seed)
            found = fit.evidence(effort=options.effort)
            figures = f"{found.value:.1f} | {found.standard_error:.2f} | {found.effective_size:.0f}"
            seconds, r_hat = time.process_time() - began, fit.summary().facts.get("largest R-hat", "")
            print(f"| {name} | {PUBLISHED[name]} | {figures} | {seconds:.0f} | {r_hat} |", flush=True)


if __name__ == "__main__":
    main()
