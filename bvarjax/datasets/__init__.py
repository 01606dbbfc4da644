"""Example data that ships with the package."""

from importlib import resources

import pandas as pd

from bvarjax.data.reading import read

__all__ = ["simulated_panel", "us_levels", "us_macro", "us_mixed"]


def us_macro() -> pd.DataFrame:
    """Four US quarterly series, 1959Q2 to 2009Q3, in per cent.

    `gdp_growth` and `inflation` are 400 times the change in the log of real GDP and of the consumer price index;
    `unemployment` is the unemployment rate and `tbill` the three-month Treasury bill rate.

    They are computed from the public-domain `macrodata` table of statsmodels, which Skipper Seabold compiled in
    December 2009 from FRED (Federal Reserve Bank of St. Louis) and the US Bureau of Labor Statistics.

    Returns:
        A DataFrame on a quarterly PeriodIndex.

    Examples:
        >>> bv.datasets.us_macro().shape
        (202, 4)
    """
    with resources.files(__name__).joinpath("us_macro.csv").open() as file:
        frame = pd.read_csv(file, index_col="date")
    return frame.set_axis(pd.PeriodIndex(frame.index, freq="Q"))


def us_levels() -> pd.DataFrame:
    """Five US quarterly series in levels, 1959Q1 to 2022Q3. They include the lower bound, 2020 and the inflation after.

    `gdp` is real GDP in billions of 2012 dollars, and `prices` the price index of personal consumption expenditure.
    `unemployment` is the unemployment rate, `tbill` the three-month Treasury bill rate and `bond_yield` the ten-year
    Treasury yield; these three are in per cent, and are averages of the quarter's months.

    All are public-domain figures of the US Bureau of Economic Analysis, the Bureau of Labor Statistics and the Federal
    Reserve Board, by way of FRED (GDPC1, PCECTPI, UNRATE, TB3MS and GS10). They are the vintage of October 2022, from
    the St. Louis Fed database that Allin Cottrell and Riccardo Lucchetti ship with gretl 2022c.

    Returns:
        A DataFrame on a quarterly PeriodIndex.

    Examples:
        >>> growth = bv.transform(bv.datasets.us_levels(), {"gdp": "annualized_growth"})
        >>> round(float(growth.loc["2020Q2", "gdp"]), 1)
        -35.5
    """
    return _shipped("us_levels.csv")


def us_mixed() -> pd.DataFrame:
    """Four monthly US series and quarterly real GDP, July 1967 to September 2009, in levels.

    `consumption` is personal consumption expenditure in billions of dollars, `unemployed` the number of unemployed in
    thousands, `saving_rate` personal saving in per cent of disposable income, `core_cpi` the consumer price index
    without food and energy, and `gdp` real GDP in billions of 2005 dollars.

    All are public-domain figures of the US Bureau of Economic Analysis and Bureau of Labor Statistics, by way of FRED.
    The first three are from the `economics` table of ggplot2 as plotnine ships it, `core_cpi` is from Kevin Sheppard's
    arch, and `gdp` from the same statsmodels table as `us_macro`. They are of different vintages.

    Returns:
        A DataFrame on a monthly PeriodIndex, as `bv.combine` makes it.

    Examples:
        >>> bv.datasets.us_mixed().attrs["frequencies"]["gdp"]
        'Q-DEC'
    """
    return _shipped("us_mixed.csv")


def simulated_panel() -> pd.DataFrame:
    """Made-up quarterly `growth`, `inflation` and `rate` of eight countries, A to H, from 2000Q1 to 2019Q4.

    Each follows a VAR with one lag. Its own lags differ from the common ones by a standard deviation of 0.1, and its
    other lags by 0.05. G starts in 2005 and H in 2012.

    Returns:
        A DataFrame indexed by `country` and `date`.

    Examples:
        >>> bv.datasets.simulated_panel().loc["H"].shape
        (32, 3)
    """
    return _shipped("simulated_panel.csv", unit_column="country")


def _shipped(name: str, unit_column: str | None = None) -> pd.DataFrame:
    with resources.as_file(resources.files(__name__) / name) as path:
        return read(path, unit_column=unit_column)
