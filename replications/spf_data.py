"""The real-time US data and the Survey of Professional Forecasters, as `replications.professionals` needs them."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

import bvarjax as bv

SERIES = ["gdp_growth", "gdp_inflation", "unemployment", "tbill"]
ANCHOR = "expected_inflation"
FIRST, LAST = pd.Period("1960Q1"), pd.Period("2019Q4")
CPI_WEDGE = 0.3  # How far CPI inflation usually runs above that of GDP.


class RealTime(NamedTuple):
    """The origin of a forecast is the quarter of a survey, whose vintage ends a quarter earlier."""

    data: pd.DataFrame  # first releases where there are any, the bill rate and the anchor
    vintages: dict[pd.Period, pd.DataFrame]
    survey: pd.DataFrame  # by origin, horizon and variable: the `date`, the survey's `forecast` and the `outcome`
    first_growth: pd.Series  # each quarter's growth in the first vintage that holds it

    def unrevised(self) -> dict[pd.Period, pd.DataFrame]:
        """The vintages, with growth as it was first published at each of their dates."""
        return {
            date: table.assign(gdp_growth=self.first_growth.where(table["gdp_growth"].notna()))
            for date, table in self.vintages.items()
        }


def _compounded(levels: pd.Series) -> pd.Series:
    return 100 * ((levels / levels.shift()) ** 4 - 1)


def _quarterly(months: pd.Series) -> pd.Series:
    """The mean of each whole quarter."""
    by_quarter = months.groupby(months.index.asfreq("Q"))
    return by_quarter.mean().where(by_quarter.count() == 3)


def read(folder: Path) -> RealTime:
    """From a folder with `data/` and `reference/`. docs/replications/professionals.md lists the files."""
    files = {"gdp_growth": "real_gdp", "gdp_inflation": "gdp_price_index", "unemployment": "unemployment"}
    levels = {name: bv.read_vintages(folder / f"data/vintages_{file}.csv", name=name) for name, file in files.items()}
    vintages = {}
    for date in pd.period_range("1984Q1", "2020Q1", freq="Q"):
        growth, prices, unemployment = (levels[name][date][name] for name in files)
        table = pd.concat([_compounded(growth), _compounded(prices), _quarterly(unemployment)], axis=1)
        vintages[date] = table.sort_index().loc[FIRST : date - 1]

    survey = pd.read_csv(folder / "reference/spf_error_statistics.csv")
    names = {"survey": "origin", "target": "date", "spf": "forecast", "first_release": "outcome"}
    survey = survey.rename(columns=names)
    survey = survey.assign(**{name: pd.PeriodIndex(survey[name], freq="Q") for name in ("origin", "date")})
    first = survey.groupby(["date", "variable"])["outcome"].first().unstack()

    data = first[list(files)].combine_first(vintages[LAST + 1])[list(files)]
    data["tbill"] = bv.read(folder / "data/fred_qd_2025.csv", columns=["TB3MS"], transform="level")["TB3MS"]
    early = bv.read(folder / "data/rstar_data.csv", columns=["EPi"])["EPi"].loc[:"1991Q3"]
    later = bv.read(folder / "data/spf_long_run.csv", columns=["CPI10"])["CPI10"] - CPI_WEDGE
    data[ANCHOR] = pd.concat([early, later])
    survey = survey.set_index(["origin", "horizon", "variable"])[["date", "forecast", "outcome"]].sort_index()
    growth = pd.concat([_compounded(table["gdp_growth"]) for table in levels["gdp_growth"].values()])
    return RealTime(data.loc[FIRST:LAST], vintages, survey, growth.groupby(level=0).first())
