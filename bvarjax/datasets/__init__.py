"""Example data that ships with the package."""

from importlib import resources

import pandas as pd

__all__ = ["us_macro"]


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
