"""`TripleGamma` through the public interface. Its sampler's joint distribution is tested with the TVP-VAR's others."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.inference.mixing import r_hat_and_bulk_ess

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")

MODEL = bv.TVPVAR(1, bv.priors.TripleGamma(), volatility=None)
SHORT = {"num_samples": 400, "num_warmup": 300, "progress": False}
OWN_LAG = np.linspace(-0.7, 0.8, 240)


def simulated(own_lag):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((240, 3)) + rng.standard_normal((240, 1)) / 2
    for date in range(1, 240):
        values[date] += np.array([own_lag[date], 0.5, 0.5]) * values[date - 1]
    return pd.DataFrame(values, pd.period_range("1960Q1", periods=240, freq="Q"), list("abc"))


@pytest.fixture(scope="module")
def drifting():
    return bv.fit(MODEL, simulated(OWN_LAG), **SHORT)


@pytest.mark.slow
@pytest.mark.study
def test_it_finds_the_one_coefficient_that_drifts(drifting):
    chance, own = drifting.mean("drifting").to_series(), {"regressor": "a.l1", "equation": "a"}
    assert chance["a.l1", "a"] > 0.9 and chance.drop(("a.l1", "a")).max() < 0.5
    path = drifting.posterior["coefs"].sel(own)
    assert (abs(path.mean(["chain", "draw"]) - OWN_LAG[1:]) < 3 * path.std(["chain", "draw"])).all()
    assert np.ptp(path.mean(["chain", "draw"]).values) > np.ptp(OWN_LAG) / 2


def test_without_drift_it_is_a_constant_var():
    fit = bv.fit(MODEL, simulated(np.full(240, 0.5)), **SHORT)
    assert fit.mean("drifting").max() < 0.5
    assert fit.mean("coefs").std("time").max() < 1 / 240**0.5  # A constant coefficient's standard error


@pytest.mark.slow
def test_units_do_not_matter():
    few = {"num_samples": 5, "num_warmup": 0}
    plain, scaled = (bv.fit(MODEL, simulated(OWN_LAG) * units, **few).posterior for units in (1, [100, 1, 0.01]))
    np.testing.assert_allclose(scaled["drift_sd"][..., 0, :], plain["drift_sd"][..., 0, :] * [100, 1, 0.01], rtol=1e-5)


def test_forecasts_drift_by_each_coefficients_own_steps(drifting):
    reduced = drifting._reduced
    steps = next(reduced.future(np.random.default_rng(0))).coefs - reduced.at(-1).coefs
    sd = drifting._estimate.pooled("drift_sd")
    seen = (steps / sd)[sd > 1e-10]
    assert seen.var() == pytest.approx(1, abs=4 * (2 / len(seen)) ** 0.5)


def test_it_is_saved_loaded_and_extended(drifting, tmp_path):
    drifting.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.extend(5).posterior, drifting.extend(5).posterior)
    assert "drift_pole[a]" in repr(loaded.summary())


@pytest.mark.parametrize("options", [{"stable": True}, {"drift": bv.drift.MeanReverting()}])
def test_what_has_no_sampler_is_refused(options):
    with pytest.raises(bv.ModelError, match="TripleGamma.*RandomWalk.*DataBased"):
        bv.TVPVAR(1, bv.priors.TripleGamma(), **options)


@pytest.mark.slow
def test_named_coefficients_stay_constant_in_a_padded_batch():
    """A fit of 192 rows on its own has no padding."""
    model = bv.TVPVAR(1, bv.priors.TripleGamma(1.0, 1.0, 1.0, 1.0), None, bv.drift.RandomWalk(constant=["b", "const"]))
    data = simulated(OWN_LAG)
    fit = bv.fit_many(model, [data.iloc[:192], data], **SHORT)[0]
    moves = fit.posterior["coefs"].diff("time").any(["chain", "draw", "time"]).values
    assert moves.tolist() == [[False] * 3] + [[True, False, True]] * 3
    fits = fit, bv.fit(model, data.iloc[:192], **SHORT)
    sds = np.array([each.posterior["drift_sd"].sel(regressor="a.l1", equation="a") for each in fits])
    error = np.sqrt(np.sum(sds.var(axis=(1, 2)) / r_hat_and_bulk_ess(sds)[1]))
    assert abs(sds[0].mean() - sds[1].mean()) < 4 * error < sds[1].mean() / 2
    assert fit.mean("drifting").to_series().idxmax() == ("a.l1", "a")


def fit_with_other_parts():
    data = simulated(OWN_LAG)
    data.iloc[100, 1], data.iloc[150:153, 2] = 15.0, np.nan
    model = bv.TVPVAR(1, MODEL.prior, bv.volatility.Factor(), tails=bv.tails.Outliers(), missing="estimate")
    fit = bv.fit(model, data, num_samples=200, num_warmup=200, progress=False)
    assert fit.mean("drifting").to_series().idxmax() == ("a.l1", "a")
    assert fit.mean("outlier_scale").to_series().idxmax() == (data.index[100], "b")
    assert np.isfinite(fit.forecast(4).draws).all()


@pytest.mark.slow
def test_it_works_with_the_other_parts():
    """In a process with the compiler flags that users get."""
    code = "from tests.priors.test_triple_gamma import fit_with_other_parts; fit_with_other_parts()"
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], env=os.environ | {"XLA_FLAGS": ""}, check=True
    )
