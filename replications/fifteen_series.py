"""Forecasts of 15 FRED-QD series under one common volatility, and under a volatility for each shock."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv

GROWTH = ["GDPC1", "PCECC96", "GPDIC1", "INDPRO", "PAYEMS", "HOANBS", "CES0600000008", "GDPCTPI", "PCECTPI", "S&P 500"]
CODES = dict.fromkeys(GROWTH, "annualized_growth") | dict.fromkeys(
    ["CUMFNS", "UNRATE", "FEDFUNDS", "GS10", "BAA10YM"], "level"
)
READ = {"columns": list(CODES), "transform": CODES, "start": "1960Q1", "end": "2024Q4"}
OUTLIERS = bv.tails.Outliers(common=True)
MODELS = {
    "Common": bv.BVAR(4, volatility=bv.volatility.Common(), tails=OUTLIERS),
    "OrderInvariant": bv.BVAR(4, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), tails=OUTLIERS),
}


def main() -> None:
    """Print, by horizon, how the first model's scores compare with the second's, with standard errors over origins."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="FRED-QD as published")
    parser.add_argument("--step", type=int, default=5, help="quarters between origins")
    given = parser.parse_args()
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data, lengths = bv.read(given.data, **READ), {"num_samples": 400, "num_warmup": 200, "num_chains": 1}
    result = bv.backtest(MODELS, data, start="1995Q1", horizons=[1, 4], step=given.step, progress=False, **lengths)
    ours, theirs = (result.forecasts.sel(model=name) for name in MODELS)
    differences = {
        "CRPS, relative difference": ((ours.crps - theirs.crps) / theirs.crps.mean("origin")).mean("variable"),
        "log score of a series": (ours.log_score - theirs.log_score).mean("variable"),
        "joint log score": ours.joint_log_score - theirs.joint_log_score,
    }
    tables = {name: each.transpose("origin", "horizon").to_pandas() for name, each in differences.items()}
    print(pd.concat(tables, axis=1).agg(["mean", "sem"]).T.round(3).to_string())
    ratios = result.scores["rmsfe"].sel(model="Common") / result.scores["rmsfe"].sel(model="OrderInvariant")
    print("Ratio of RMSEs", np.exp(np.log(ratios).mean("variable")).to_series().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
