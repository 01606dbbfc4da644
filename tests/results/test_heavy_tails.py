import warnings

import numpy as np
import pytest
import xarray as xr

import bvarjax as bv

RNG = np.random.default_rng(0)


def draws(values):
    coords = {"chain": [0, 1], "draw": np.arange(1000), "variable": ["calm", "wild"]}
    both = np.column_stack([RNG.normal(size=2000), values]).reshape(2, 1000, 2)
    return bv.Draws(xr.DataArray(both, coords, list(coords), "forecast"))


@pytest.mark.parametrize("values", [RNG.lognormal(0, 2.5, 2000), np.append(RNG.normal(size=1999), -1e4)])
def test_a_mean_that_a_few_draws_decide_is_reported_with_a_warning(values):
    with pytest.warns(bv.ConvergenceWarning, match="mean of the forecast at variable wild.*Report the median"):
        assert draws(values).to_frame()["mean"]["wild"] == pytest.approx(values.mean())


@pytest.mark.parametrize(
    "values", [RNG.standard_t(3, 2000), RNG.lognormal(0, 1, 2000), 1.0 * (RNG.random(2000) < 0.004)]
)
def test_ordinary_tails_and_rare_events_pass(values):
    with warnings.catch_warnings(action="error"):
        draws(values).mean()


def test_a_scenario_through_a_sign_identified_shock_warns_at_once():
    fit = bv.fit(bv.BVAR(2, bv.priors.Conjugate(0.05, 2, 100, 3, 3)), bv.datasets.us_macro()[:"2006"])
    signs = bv.identify.Signs({"monetary": {"tbill": "+", "inflation": "-"}})
    with pytest.warns(bv.ConvergenceWarning, match="A few extreme draws"):
        fit.forecast(4, conditions={"tbill": [6.0] * 4}, shocks="monetary", identification=signs)
