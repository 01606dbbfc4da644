"""A model of each family and its data, for the benchmarks of accelerators. The data are `us_macro` unless noted."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

import bvarjax as bv
from benchmarks.common import simulated
from benchmarks.primiceri import MODEL as PRIMICERI


class Family(NamedTuple):
    """A model, and a function that returns its data."""

    model: Any
    data: Callable[[], pd.DataFrame] = bv.datasets.us_macro


def _three() -> pd.DataFrame:
    return bv.datasets.us_macro()[["inflation", "unemployment", "tbill"]]


def _annual_growth() -> pd.DataFrame:
    data = bv.datasets.us_macro()
    return data.assign(gdp_growth=data["gdp_growth"].rolling(4).mean().where(data.index.quarter == 4))


def _many_series() -> pd.DataFrame:
    """Thirty simulated series."""
    return simulated(200, 30)


def _units() -> pd.DataFrame:
    """Four simulated units of three series."""
    data = simulated(100, 12)
    units = {f"unit{i}": data.iloc[:, 3 * i : 3 * i + 3].set_axis(list("abc"), axis=1) for i in range(4)}
    return pd.concat(units, names=["unit", "date"])


FAMILIES = {
    "conjugate": Family(bv.BVAR(4)),
    "recommended": Family(
        bv.BVAR(4, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), tails=bv.tails.Outliers(common=True))
    ),
    "primiceri": Family(PRIMICERI, _three),
    "triple-gamma": Family(bv.TVPVAR(2, bv.priors.TripleGamma(), bv.volatility.CogleySargent()), _three),
    "mixed-frequency": Family(bv.BVAR(4, bv.priors.Minnesota(), aggregation={"gdp_growth": "mean"}), _annual_growth),
    "trends": Family(bv.BVAR(2, trends=bv.Trends()), _three),
    "regimes": Family(bv.RegimeVAR(2), _three),
    "panel": Family(bv.PanelVAR(2), _units),
    "kernel": Family(bv.KernelVAR(2, varying="coefs")),
    "dfm": Family(bv.DFM(2, 2), _many_series),
    "favar": Family(bv.FAVAR(2, ["y1"], bv.BVAR(2), "gibbs"), _many_series),
}


def add_choice(parser: argparse.ArgumentParser) -> None:
    """Let the user name some of the families."""
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), help="by default, all")
