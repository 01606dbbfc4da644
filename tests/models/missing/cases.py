"""Small fits to incomplete data, which the tests of several folders share."""

import functools
import warnings

import numpy as np
import pandas as pd

import bvarjax as bv

CODES = {"consumption": "annualized_growth", "unemployed": "100*log", "gdp": "annualized_growth"}
RULES = {"gdp": "growth"}
SHORT = {"num_samples": 300, "num_warmup": 100, "progress": False}


@functools.cache
def levels():
    return bv.datasets.us_mixed()[list(CODES)].loc["1985":]


def as_of(month, lags=(1, 0, 1)):
    """The transformed data at the end of a month, with each series that many months late."""
    known = levels().loc[:month].copy()
    for name, lag in zip(CODES, lags, strict=True):
        known.loc[known.index > pd.Period(month, "M") - lag, name] = np.nan
    return bv.transform(known, CODES).iloc[1:]


def fitted(model, data, **settings):
    with warnings.catch_warnings(action="ignore", category=bv.ConvergenceWarning):
        return bv.fit(model, data, **SHORT | settings)


@functools.cache
def mixed():
    """At the end of November 2008: GDP to the third quarter, consumption to October."""
    return fitted(bv.BVAR(3, aggregation=RULES), as_of("2008-11"))


def pooled(draws):
    return draws.draws.to_numpy().reshape(-1, *draws.draws.shape[2:])
