"""Core inflation, volatility and inflation persistence in the United States, after Petrova (2019), section 5.1.

The data are FRED-QD, published by the Federal Reserve Bank of St. Louis; pass the file as downloaded.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv

END = "2015Q3"
PAPER = {
    "core inflation": "about 2 in the 1960s, 6.5 in the 1970s, back down after the mid-1980s",
    "natural rate": "a mild peak in the 1970s, and 7.5 in 2009",
    "inflation volatility": "peaks in the mid-1970s",
    "T-bill volatility": "peaks in 1980",
    "inflation R², 4 quarters": "highest in the 1970s and early 1980s",
}


def series(path: Path) -> pd.DataFrame:
    """Annualised inflation of the GDP price index and of commodity prices, unemployment and the T-bill rate."""
    raw = bv.read(path)
    growth = 400 * np.log(raw[["GDPCTPI", "PPIACO"]]).diff()
    columns = {
        "inflation": growth.GDPCTPI,
        "unemployment": raw.UNRATE,
        "tbill": raw.TB3MS,
        "commodities": growth.PPIACO,
    }
    return pd.DataFrame(columns).loc[:END].dropna()


def results(data: pd.DataFrame) -> dict[str, bv.Draws]:
    """The paper's Figures 3 to 5, from the default model with two lags."""
    fit = bv.fit(bv.KernelVAR(lags=2), data)
    return {
        "long_run_mean": fit.long_run_mean(variables=["inflation", "unemployment"]),
        "volatility": fit.volatility(),
        "persistence": fit.persistence([1, 4, 12], variables=["inflation"]),
    }


def medians(found: dict[str, bv.Draws]) -> pd.DataFrame:
    """The posterior median of each quantity that the paper describes, by date."""
    means, volatility = found["long_run_mean"].median().to_pandas(), found["volatility"].median().to_pandas()
    persistence = found["persistence"].median().sel(horizon=4, variable="inflation").to_pandas()
    columns = means.inflation, means.unemployment, volatility.inflation, volatility.tbill, persistence
    return pd.DataFrame(dict(zip(PAPER, columns, strict=True)))


def main() -> None:
    """Run from the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the FRED-QD file")
    parser.add_argument("--plots", type=Path, help="a folder for the three figures")
    options = parser.parse_args()
    found = results(series(options.data))
    table = medians(found)
    dates = ["1963Q1", "1975Q1", "1981Q1", "1995Q1", "2009Q1"]
    print(f"| Median | {' | '.join(dates)} | Peak | The paper |\n{'|---' * (len(dates) + 3)}|")
    for name, path in table.items():
        cells = " | ".join(f"{path[date]:.2f}" for date in dates)
        print(f"| {name} | {cells} | {path.max():.2f} in {path.idxmax()} | {PAPER[name]} |")
    unstable = found["long_run_mean"].diagnostics["unstable draws"] / found["volatility"].draws[:, :, 0, 0].size
    print(f"\nUnstable draws, left out: {unstable.mean():.0%} on average, {unstable.max():.0%} in {unstable.idxmax()}")
    if options.plots:
        options.plots.mkdir(parents=True, exist_ok=True)
        for name, draws in found.items():
            draws.plot().savefig(options.plots / f"{name}.png")


if __name__ == "__main__":
    main()
