"""Forecasts of growth, inflation and the short rate in the GVAR data's advanced economies, against an AR(2)."""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from replications.professionals import RECOMMENDED

COUNTRIES = ["AU", "CA", "CH", "DE", "FR", "GB", "JP", "SE"]
MODELS = {
    "default": bv.BVAR(4),
    "with trends": bv.BVAR(4, trends=bv.Trends()),
    "recommended": dataclasses.replace(RECOMMENDED.model, trends=bv.Trends(), floor=None),
}
DESIGN = {"start": "2000Q1", "horizons": 4, "window": 80, "progress": False}


def main() -> None:
    """Print each model's geometric mean, over series and horizons 1 to 4, of its RMSE over the AR(2)'s."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the GVAR panel, with the columns date, country, y, Dp and r")
    parser.add_argument("--step", type=int, default=3, help="quarters between origins")
    given = parser.parse_args()
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    panel, scores = pd.read_csv(given.data, index_col=["country", "date"]), {}
    for country in COUNTRIES:
        own = panel.loc[country].set_axis(pd.PeriodIndex(panel.loc[country].index, freq="Q"))
        data = 400 * own[["y", "Dp", "r"]].assign(y=own["y"].diff()).dropna()
        lengths = {"num_samples": 300, "num_warmup": 150, "num_chains": 1}
        ours = bv.backtest(MODELS, data, step=given.step, **DESIGN, **lengths).scores["rmsfe"]
        alone = [bv.backtest(bv.OLS(2), data[[name]], step=given.step, **DESIGN).scores["rmsfe"] for name in data]
        scores[country] = np.log(ours / np.concatenate(alone, axis=2)).mean(["horizon", "variable"]).to_series()
    table = pd.DataFrame(scores)
    print(np.exp(table.assign(all=table.mean(axis=1))).round(2).to_string())


if __name__ == "__main__":
    main()
