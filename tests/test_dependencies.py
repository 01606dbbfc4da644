"""One short pass through every library that the package calls. `.ci/versions` runs it at both ends of their ranges."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpyro.distributions import Gamma

import bvarjax as bv

DATA = bv.datasets.us_macro()[["inflation", "tbill"]].iloc[:60]


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.BVAR(1, bv.priors.Conjugate(bv.Optimize(0.1, Gamma(2.0, 10.0)), 2, 100, 3, 3)), DATA)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_files_are_read(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    getattr(DATA.to_timestamp(), f"to_{suffix}".replace("xlsx", "excel"))(path)
    np.testing.assert_allclose(bv.read(path).loc[DATA.index], DATA)


def test_parquet_is_read():
    """The file is pandas' `to_parquet` of one series over quarters."""
    printed = bv.read(Path(__file__).parent / "data/reading/quarters.parquet").to_csv()
    assert printed.split() == ["date,a", "2000Q1,1.5", "2000Q2,", "2000Q3,3.0", "2000Q4,4.0"]


def test_a_fit_is_saved_analysed_and_drawn(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.irf(4).to_frame().equals(fit.irf(4).to_frame())
    scenario = loaded.forecast(4, conditions={"tbill": {"1974Q3": 5.0}})
    np.testing.assert_allclose(scenario.sel(variable="tbill", time="1974Q3").draws, 5.0)
    scenario.plot().savefig(tmp_path / "forecast.png")
    assert (tmp_path / "forecast.png").stat().st_size


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_sampler_runs_and_is_scored():
    model = bv.BVAR(1, bv.priors.Conjugate(bv.Sample(Gamma(2.0, 10.0)), 2, 100, 3, 3))
    result = bv.backtest(model, DATA, start="1974Q1", num_samples=50, num_warmup=50)
    assert np.isfinite(result.scores["log_score"]).all()


def test_arviz_summarises_every_variable(fit):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    means = arviz.summary(fit.to_arviz(), round_to="none")["mean"]
    assert means["cov[tbill, inflation]"] == pytest.approx(float(fit.posterior["cov"][..., 1, 0].mean()))
    assert len(means) == 6 + 4
