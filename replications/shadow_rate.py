"""The shadow federal funds rate on the data of Carriero, Clark, Marcellino and Mertens, beside their published one."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import bvarjax as bv

RATE, FLOOR = "FEDFUNDS", 0.25
YIELDS = ["TB6MS", "GS1", "GS5", "GS10", "BAA"]
PERSISTENT = [RATE, "CUMFNS", "UNRATE", "HOUST", "WPSFD49207", "PPICMM", "PCEPI"]
DATES = ["2009-12", "2011-12", "2013-12", "2020-12"]
ACTUAL_LAGS = 3


def model(series: pd.Index) -> bv.BVAR:
    """Their prior. Any lags of the actual rate are exogenous, and share one variance, near the mean of theirs."""
    means = {name: float(name in PERSISTENT) for name in series}
    prior = bv.priors.Minnesota(0.04, 0.01, 100, 2, exog_var=0.3, own_lag_mean=means)
    return bv.BVAR(12, prior, bv.volatility.CogleySargent(stationary=True), floor={RATE: FLOOR})


def cells(quantiles: np.ndarray) -> str:
    """Medians with 90% bands, from rows of those three quantiles."""
    return " | ".join(f"{middle:.2f} ({low:.2f}, {high:.2f})" for middle, low, high in quantiles)


def main() -> None:
    """Print a Markdown row for each model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with data/shadow_rate_data.csv, reference/shadow_rate_published.csv")
    parser.add_argument("--draws", type=int, default=1000, help="of one chain")
    parser.add_argument("--warmup", type=int, default=500)
    given = parser.parse_args()
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = bv.read(given.folder / "data/shadow_rate_data.csv").drop(columns=YIELDS)
    published = pd.read_csv(given.folder / "reference/shadow_rate_published.csv", index_col=0).loc[DATES]
    print(f"| Model | {' | '.join(DATES)} | Least ESS, 2008-12 to 2015-12 |\n|{'---|' * 6}")
    for name in "nonstructural", "general":
        print(f"| Theirs, {name} | {cells(published[[f'{name}_q{q}' for q in ('50', '05', '95')]].to_numpy())} | |")
    actual = data[RATE].clip(lower=FLOOR)
    lags = pd.DataFrame({f"actual{lag}": actual.shift(lag).bfill() for lag in range(1, ACTUAL_LAGS + 1)})
    lengths = {"num_samples": given.draws, "num_warmup": given.warmup, "num_chains": 1, "progress": False}
    for name, exog in ("Ours", None), ("Ours, with lags of the actual rate", lags):
        shadow = bv.fit(model(data.columns), data, exog=exog, **lengths).imputed(variables=RATE).draws[..., 0]
        quantiles = np.quantile(shadow.sel(time=pd.PeriodIndex(DATES, freq="M"))[0], [0.5, 0.05, 0.95], axis=0).T
        least = effective_sample_size(shadow.sel(time=slice("2008-12", "2015-12")).to_numpy()).min()
        print(f"| {name} | {cells(quantiles)} | {least:.0f} of {given.draws} |", flush=True)


if __name__ == "__main__":
    main()
