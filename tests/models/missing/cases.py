"""Small fits to incomplete data, which the tests of several folders share."""

import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd

import bvarjax as bv

CODES = {"consumption": "annualized_growth", "unemployed": "100*log", "gdp": "annualized_growth"}
RULES = {"gdp": "growth"}
MODEL = bv.BVAR(3, bv.priors.Conjugate(0.05, 2.0, 100.0, 3.0, 3.0), aggregation=RULES)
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
    return fitted(MODEL, as_of("2008-11"))


def pooled(draws):
    return draws.draws.to_numpy().reshape(-1, *draws.draws.shape[2:])


@functools.cache
def panel(month):
    codes = dict.fromkeys(("consumption", "unemployed", "core_cpi", "gdp"), "growth") | {"saving_rate": "diff"}
    data = bv.transform(bv.datasets.us_mixed().loc["1985":month], codes).iloc[1:]
    data.loc[month, ["consumption", "saving_rate", "gdp"]] = np.nan
    return data


@functools.cache
def factor():
    return fitted(bv.DFM(1, 1, 1, MODEL.prior, aggregation=RULES), panel("2008-11"))


def one_draw(fit, copies=1):
    """The fit with its first draw alone."""
    estimate = fit._estimate
    draws = {name: np.repeat(values[:1, :1], copies, axis=1) for name, values in estimate.draws.items()}
    settings = estimate.settings._replace(num_chains=1, num_samples=copies)
    return bv.Fit(dataclasses.replace(estimate, draws=draws, settings=settings))
