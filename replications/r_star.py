"""The trends of Del Negro, Giannone, Giannoni and Tambalotti (2017), model 1, beside their published ones."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv

SERIES = ["Pi", "EPi", "BILL", "EBILL", "TBlong"]
LOADINGS = {
    "inflation": dict.fromkeys(SERIES, 1),
    "real_rate": dict.fromkeys(SERIES[2:], 1),
    "term_premium": {"TBlong": 1},
}
DATES = ["1980Q1", "1998Q1", "2016Q4"]
LAGS, PSI = 4, np.array([2.0, 1.0, 1.0, 0.5, 1.0])


def model() -> bv.BVAR:
    """Their priors. The steps' covariance is IW(104 D, 100), and in these units D is 0.1² a year."""
    cycle = bv.priors.NormalInverseWishart(var=np.outer(0.04 / np.arange(1, LAGS + 1) ** 2, 1 / PSI).ravel(), scale=PSI)
    trends = bv.Trends(
        LOADINGS,
        trend_sd=0.1 * (104 / 96) ** 0.5,
        step_df=100,
        units=dict(zip(LOADINGS, (2, 1, 1), strict=True)),
        start_mean=dict(zip(LOADINGS, (2, 0.5, 1), strict=True)),
        start_sd=1,
    )
    return bv.BVAR(LAGS, cycle, missing="estimate", trends=trends)


def sample(path: Path) -> pd.DataFrame:
    """They leave out the bill rate at its lower bound, and the early part of expected inflation."""
    data = bv.read(path, columns=SERIES).loc["1960Q1":"2016Q4"].copy()
    data.loc["2008Q4":, "BILL"] = data.loc[:"1970Q4", "EPi"] = np.nan
    return data


def compared(fit: bv.Fit, published: Path) -> pd.DataFrame:
    """Our median and 68% band at three dates, and theirs."""
    theirs, ours, rows = pd.read_csv(published, index_col=0), fit.draws("trends", at=DATES).draws, {}
    for trend in LOADINGS:
        for date in DATES:
            own = np.quantile(ours.sel(trend=trend, time=date), [0.5, 0.16, 0.84])
            rows[trend, date] = [*own, *theirs.loc[date, [f"model1_{trend}_q{q}" for q in (50, 16, 84)]]]
    columns = pd.MultiIndex.from_product([["here", "published"], ["median", "16%", "84%"]])
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(list(rows)), columns)


def main() -> None:
    """Print the comparison, and what the fit cost."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with data/rstar_data.csv and reference/rstar_published_trends.csv")
    folder, start = parser.parse_args().folder, time.process_time()
    fit = bv.fit(model(), sample(folder / "data/rstar_data.csv"))
    seconds = time.process_time() - start
    print(compared(fit, folder / "reference/rstar_published_trends.csv").round(2), fit.diagnostics(), sep="\n")
    print(f"{seconds:.0f} CPU seconds, compilation included")


if __name__ == "__main__":
    main()
