"""Partial pooling against the pooled VAR and separate VARs, in forecasts for the 28 countries of the GVAR data.

The file is the quarterly database of Mohaddes and Raissi in long form, with the columns date, country, y, Dp and r.
"""

import argparse
from pathlib import Path

import pandas as pd

import bvarjax as bv
from bvarjax.analysis.scores import diebold_mariano

MODELS = {
    "partial": bv.PanelVAR(2),
    "pooled": bv.PanelVAR(2, "full"),
    "pooled, standardised": bv.PanelVAR(2, "full", standardize=True),
    "separate": bv.PanelVAR(2, "none"),
}


def backtest(path: Path) -> bv.Backtest:
    """GDP growth, inflation and the short rate from 1995, forecast from 2005Q1 on."""
    codes = {"y": "diff", "Dp": "level", "r": "level"}
    data = bv.read(path, unit_column="country", columns=list(codes), transform=codes, start="1995Q1")
    return bv.backtest(MODELS, data, start="2005Q1", horizons=[1, 4], num_samples=500, num_warmup=150)


def main() -> None:
    """Print the mean joint log score of a country, and test partial pooling against each other model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    forecasts = backtest(parser.parse_args().data).forecasts
    scores, rows = forecasts["joint_log_score"] / len(set(forecasts["unit"].values)), {}
    for horizon in (1, 4):
        own = scores.sel(horizon=horizon).dropna("origin")
        for name in MODELS:
            gain = (own.sel(model="partial") - own.sel(model=name)).to_numpy()
            p_value = diebold_mariano(gain, horizon)[1] if gain.any() else None
            rows[horizon, name] = own.sel(model=name).mean().item(), p_value
    print(pd.DataFrame(rows, ["joint log score", "p-value"]).T.round(3))
    print(forecasts["log_score"].groupby("series").mean().mean("origin").to_series().unstack("series").round(3))


if __name__ == "__main__":
    main()
