"""Small data sets and models that the batch tests share, and so share their compilations."""

import numpy as np
import pandas as pd
import xarray as xr

import bvarjax as bv

FEW = {"num_samples": 20, "progress": False}
TUNED = bv.BVAR(1, bv.priors.Conjugate(lag_decay=2.0, intercept_var=100.0, cov_df=3.0, cov_scale=3.0))
DIFFUSE = bv.BVAR(1, bv.priors.Diffuse())


def simulated(seed, rows=60, columns="ab"):
    """A VAR(1) with correlated shocks, from 2000Q1."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((rows, len(columns))) + rng.standard_normal((rows, 1))
    for date in range(1, rows):
        values[date] += 0.5 * values[date - 1]
    return pd.DataFrame(values, pd.period_range("2000Q1", periods=rows, freq="Q"), list(columns))


def assert_same_fits(ours, theirs):
    assert len(ours) == len(theirs)
    for one, other in zip(ours, theirs, strict=True):
        xr.testing.assert_identical(one.posterior, other.posterior)
