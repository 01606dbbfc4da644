"""Fits with made-up draws for the tests of a forecast round."""

import functools

import numpy as np
import pandas as pd

import bvarjax as bv
from tests.analysis.fits import COEFS, COV, example, made, simulated

MANY = 6000
CODES = {"a": "annualized_growth", "b": "annualized_growth", "c": "level"}


@functools.cache
def gaussian(kind="constant"):
    """All its draws are the same, so its future is normal. The sample ends in 1991Q4."""
    return example(kind, MANY, spread=0, length=8)


@functools.cache
def levels():
    """Levels from 1990Q1 to 1999Q4, of which `a` and `b` grow at the simulated VAR's annual rates."""
    data = simulated(40)[0].set_axis(pd.period_range("1990Q1", periods=40, freq="Q"))
    return data.assign(a=100 * np.exp(data["a"].cumsum() / 400), b=50 * np.exp(data["b"].cumsum() / 400))


def in_growth(end="1998Q2", count=400, seed=0):
    """A fit to the transformed levels."""
    coefs = COEFS + 0.02 * np.random.default_rng(seed).standard_normal((count, *COEFS.shape))
    return made(coefs, np.tile(COV, (count, 1, 1)), bv.transform(levels()[:end], CODES).iloc[1:])


def with_floor(floor, count=MANY):
    """The Gaussian fit, with a floor under `c`."""
    fit = example(count=count, spread=0, length=8)
    fit._reduced.floor = np.array([-np.inf, -np.inf, floor])
    return fit


@functools.cache
def estimated(end, lags=2):
    """A closed form, which can be saved and updated."""
    model = bv.BVAR(lags, bv.priors.Conjugate(0.05, 2.0, 100.0, 3.0, 3.0))
    return bv.fit(model, levels()[:end], transform=CODES, num_samples=1000, progress=False)


def same(first, second):
    """Whether two results show the same draws and history."""
    assert first.draws.equals(second.draws) and first.draws.attrs == second.draws.attrs
    pd.testing.assert_frame_equal(*(each.history for each in (first, second)))
    return True
