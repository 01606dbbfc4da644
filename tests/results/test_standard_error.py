"""`Draws.standard_error()` against the spread of the mean across seeds."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import bvarjax as bv
from bvarjax.core.design import Labels
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.data.observations import observe
from bvarjax.results.compared import Compared
from tests.batch.samples import DIFFUSE, simulated

DATA, SEEDS, SHAPE = observe(simulated(0)), 60, (2, 500)
pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")


@functools.cache
def fitted(seed, level=0.0):
    """A VAR(1) whose every parameter is a chain with an autocorrelation of 0.8. Some draws are explosive."""
    noise = np.random.default_rng([seed, int(level)]).standard_normal((2, 600, 4, 2))
    chains = signal.lfilter([0.6], [1, -0.8], noise, axis=1)[:, 100:]
    coefs = np.array([[level, 0], [0.5, 0.1], [0, 0.5]]) + np.array([[0.8], [0.2], [0.2]]) * chains[:, :, :3]
    sd = np.exp(0.3 * chains[:, :, 3])
    draws = {"coefs": coefs, "cov": sd[..., None] * np.array([[1, 0.8], [0.8, 1]]) * sd[:, :, None]}
    coords = Labels.of(DATA.series.columns, [], DATA.series.index, 1, True).coords()
    dims = {"coefs": ("regressor", "equation"), "cov": ("variable", "variable2")}
    settings = Settings(500, seed=seed)
    return bv.Fit(Estimate(DIFFUSE, DATA, settings, draws, {}, dims, coords, {"independent draws": False}))


@functools.cache
def baseline(seed):
    return fitted(seed).forecast(2)


HIGH = bv.Condition("a", {"2015Q1": bv.Around(1.0)})
SIGNS = bv.identify.Signs({"supply": {"a": "+", "b": "-"}}, tries=3)
RESULTS = {
    "a parameter": lambda seed: fitted(seed).draws("coefs"),
    "a forecast": lambda seed: baseline(seed),
    "signs": lambda seed: fitted(seed).irf(1, SIGNS),
    "a tilt": lambda seed: baseline(seed).tilt(HIGH).sel(variable="b"),
    "a stated distribution": lambda seed: fitted(seed).forecast(2, conditions=HIGH).sel(variable="b"),
    "a pool": lambda seed: bv.pool({"low": baseline(seed), "high": fitted(seed, 9.0).forecast(2)}),
    "a tilt less its baseline": lambda seed: baseline(seed).tilt(HIGH) - baseline(seed),
}


QUICK = "a parameter", "signs"


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in RESULTS])
def test_it_is_the_spread_of_the_mean_across_seeds(name):
    """The log of a standard deviation from 60 seeds has a standard error of 0.092, and 3 of those are allowed."""
    results = [RESULTS[name](seed) for seed in range(SEEDS)]
    spread = np.std([each.mean() for each in results], axis=0, ddof=1)
    stated = np.sqrt(np.mean([each.standard_error() ** 2 for each in results[::3]], axis=0))
    np.testing.assert_allclose(np.log(stated / spread), 0, atol=3 / np.sqrt(2 * SEEDS - 2))


def draws(values):
    return bv.Draws(xr.DataArray(values, dims=("chain", "draw", "element")[: values.ndim]))


def test_chains_that_disagree_and_draws_that_are_constant_missing_or_few():
    noise = np.random.default_rng(0).standard_normal((*SHAPE, 4))
    noise[..., 1], noise[..., 2], noise[1, :, 3] = 0.1, np.nan, noise[1, :, 3] + 10
    independent, constant, missing, apart = draws(noise).standard_error().values
    assert independent == pytest.approx(1000**-0.5, rel=0.15) and constant == 0 and np.isnan(missing) and apart > 2
    assert draws(np.array([[1.0], [3.0]])).standard_error() == 1 and np.isnan(draws(np.ones((1, 1))).standard_error())
    assert draws(noise[..., 0] > 0).standard_error() == pytest.approx(0.5 * 1000**-0.5, rel=0.15)


def test_a_slow_chain_is_seen_under_fresh_noise():
    """A twentieth of the variance has the autocorrelation time 49. Autocorrelations alone give 0.75 of the error."""
    slow, fresh = np.random.default_rng(0).standard_normal((2, 2, 1300, 200))
    values = np.sqrt(0.05) * signal.lfilter([0.28], [1, -0.96], slow, axis=1) + np.sqrt(0.95) * fresh
    stated = np.sqrt(np.mean(draws(values[:, 300:]).standard_error() ** 2))
    assert stated == pytest.approx(np.sqrt((0.05 * 49 + 0.95) / 2000), rel=0.1)


def test_exact_draws_have_the_textbook_error():
    exact = bv.Fit(dataclasses.replace(fitted(0)._estimate, status={"independent draws": True}))
    for result in exact.draws("cov"), exact.irf(1), exact.forecast(2), exact.shocks(at="2005Q1"):
        xr.testing.assert_allclose(result.standard_error(), result.std() / np.sqrt(999))


def test_it_survives_selections_files_and_comparisons(tmp_path):
    base = fitted(0).forecast(2)
    tilted = base.tilt(HIGH)
    tilted.save(tmp_path / "forecast.nc")
    xr.testing.assert_allclose(bv.load(tmp_path / "forecast.nc").standard_error(), whole := tilted.standard_error())
    assert whole[0, 0] < 0.1 * whole[0, 1] and not (base - base).standard_error().any()
    stated = fitted(0).forecast(2, conditions=HIGH).standard_error()
    assert stated[0, 0] < 1e-9 < stated[0, 1]
    both = Compared.of(pd.Index(["base", "tilted"], name="unit"), [base, tilted])
    np.testing.assert_allclose(both.standard_error()[1], whole)
    np.testing.assert_allclose(both.sel(unit="tilted", time="2015Q2").standard_error(), whole[1])
    np.testing.assert_allclose((tilted - base).sel(time="2015Q2").standard_error(), (tilted - base).standard_error()[1])


def test_copies_of_draws_are_followed_at_each_date():
    """The same draws at every date give each date the error of the constant model, in which copies count once."""
    constant = fitted(0)
    estimate = constant._estimate
    dated = {"cov": np.repeat(estimate.draws["cov"][:, :, None], 59, axis=2)}
    dims = estimate.dims | {"cov": ("time", *estimate.dims["cov"])}
    drifting = bv.Fit(dataclasses.replace(estimate, draws=estimate.draws | dated, dims=dims))
    expected = (responses := constant.irf(1, SIGNS)).standard_error()
    np.testing.assert_allclose(drifting.irf(1, SIGNS, at=["2005Q1", "2010Q1"]).standard_error(), [expected] * 2)
    assert (expected > 1.2 * bv.Draws(responses.draws).standard_error()).all()
