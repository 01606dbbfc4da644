"""Warm starts: on a toy chain, on the arrays of a state, and on real models against cold starts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro.distributions import Gamma

import bvarjax as bv
from bvarjax.backtesting import sequences
from bvarjax.batch import runner
from bvarjax.core.estimate import Settings
from bvarjax.core.model import Problem
from bvarjax.inference.chains import Position
from bvarjax.inference.states import named
from bvarjax.inference.warm_start import WarmStart
from bvarjax.models.var.slots import State
from tests.batch.samples import DIFFUSE, simulated
from tests.batch.toy import Level

DATA = simulated(0, columns="a")
pytestmark = pytest.mark.filterwarnings("error::bvarjax.ConvergenceWarning")


def run(data=DATA, model=Level(), origins=5, **options):  # noqa: B008
    options = {"start": DATA.index[-origins], "warm_start": True, "progress": False} | options
    return bv.backtest({"level": model}, data, **options)


def warm(result):
    return (result.convergence["num_warmup"] < 400).tolist()


def assert_same(one, other):
    xr.testing.assert_identical(one.forecasts, other.forecasts)
    pd.testing.assert_frame_equal(one.convergence, other.convergence)


@pytest.mark.parametrize("window", [None, 12])
def test_each_origin_has_its_own_posterior_after_a_short_warm_up(window, monkeypatch):
    monkeypatch.setattr(sequences, "LONGEST", 4)
    result = run(origins=6, window=window, min_ess=300, monitor="forecast")
    assert warm(result) == [False] + [True] * 3 + [False, True]
    assert result.convergence["ess"].min() >= 300
    samples = [DATA.loc[:origin, "a"].iloc[-(window or 0) :] for origin in result.forecasts.indexes["origin"]]
    found = result.forecasts.squeeze()
    np.testing.assert_allclose(found["forecast"], [each.mean() for each in samples], atol=4 * 0.1 / np.sqrt(300))
    np.testing.assert_allclose(found["std"] ** 2, [each.var(ddof=0) + 0.01 for each in samples], atol=4 * 0.01 * 0.082)


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_chains_go_on_from_the_origin_before_and_are_cold_by_default():
    """Ten sweeps leave a cold chain far from the posterior, and the sweeps of successive origins add up."""
    brief = {"model": Level(0.9), "num_warmup": 9, "num_samples": 1}
    gaps = run(**brief).forecasts["forecast"].squeeze().to_numpy()
    np.testing.assert_allclose(gaps, 50 * 0.9 ** np.arange(10, 60, 10), atol=0.6)
    cold = bv.backtest(brief.pop("model"), DATA, start=DATA.index[-5], **brief)
    np.testing.assert_allclose(cold.forecasts["forecast"], 50 * 0.9**10, atol=0.6)


def test_later_data_and_the_number_of_workers_play_no_part(monkeypatch):
    monkeypatch.setattr(sequences, "LONGEST", 3)
    whole, other = run(origins=6), DATA.copy()
    with ThreadPoolExecutor(3) as pool:
        assert_same(whole, run(origins=6, executor=pool))
    other.iloc[-2:] += 1
    ours, theirs = (each.forecasts["forecast"].squeeze().to_numpy() for each in (whole, run(other, origins=6)))
    assert (ours == theirs).tolist() == [True] * 5 + [False]


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError], ids=["interrupted", "one origin failed"])
def test_a_resumed_backtest_is_the_uninterrupted_one(fault, tmp_path, monkeypatch):
    whole, solve, done = run(), runner.solve, []

    def failing(job):
        if job.name.endswith(str(DATA.index[-4])):
            raise fault
        return solve(job)

    monkeypatch.setattr(runner, "solve", failing)
    with pytest.raises((KeyboardInterrupt, bv.BatchError)):
        run(checkpoint=tmp_path)
    monkeypatch.setattr(runner, "solve", lambda job: done.append(job.name) or solve(job))
    assert_same(whole, run(checkpoint=tmp_path))
    assert_same(whole, run(checkpoint=tmp_path))
    assert len(done) == 3
    with pytest.raises(bv.ModelError, match="different warm_start"):
        run(checkpoint=tmp_path, warm_start=False)


def test_a_checkpoint_serves_appended_dates_and_an_earlier_start(tmp_path):
    run(DATA[:-2], checkpoint=tmp_path)
    for path in tmp_path.glob("*.ends.npz"):
        path.rename(path.with_suffix(".away"))
    with pytest.raises(bv.DataError, match=r"ends.npz is missing or damaged. Delete .*item.json"):
        run(checkpoint=tmp_path)
    for path in tmp_path.glob("*.away"):
        path.rename(path.with_suffix(".npz"))
    assert_same(run(), run(checkpoint=tmp_path))
    assert_same(run(origins=6), run(origins=6, checkpoint=tmp_path))


def test_chains_in_separate_modes_stay_apart_and_warn_at_every_origin():
    with pytest.warns(bv.ConvergenceWarning, match="5 of 5 items"):
        result = run(model=Level(apart=3.0), num_chains=12, num_samples=50, monitor="forecast")
    assert result.convergence["r_hat"].min() > 1.2 and not any(warm(result))


def test_a_far_value_or_a_far_revision_starts_cold():
    far = DATA.copy()
    far.iloc[-4:] += 20
    assert warm(run(far)) == [False, True, False, True, True]
    vintages = {date: DATA.loc[:date] for date in DATA.index[-7:]}
    for date in DATA.index[-3:]:
        vintages[date] = vintages[date].assign(a=lambda table: table["a"].mask(table.index == DATA.index[5], 10.0))
    assert warm(run(None, vintages=vintages)) == [False, True, True, False, True]


def test_it_is_chosen_by_model_and_changes_nothing_for_exact_draws():
    models, options = {"warm": Level(), "cold": Level(), "exact": DIFFUSE}, {"start": DATA.index[-2]}
    result = bv.backtest(models, DATA, warm_start=True, settings={"cold": {"warm_start": False}}, **options)
    assert warm(result) == [False, True, False, False]
    plain = bv.backtest({"exact": DIFFUSE}, DATA, **options)
    xr.testing.assert_identical(result.forecasts.sel(model=["exact"]), plain.forecasts)
    with pytest.raises(bv.ModelError, match="warm_start cannot be 'yes'"):
        run(warm_start="yes")


def handed_on(dates, padding, columns=2, other=3, extra=1):
    """The start of a sample after one of the dates 10 to 15, whose path holds each date's own number."""

    def link(earlier, dates, padding, columns):
        problem = Problem(bv.BVAR(3), None, {}, {"time": dates, "other": pd.RangeIndex(other)}, Settings())
        state = {"var": State(np.zeros((1, len(dates) + padding + extra, columns)), observation=np.zeros((1, 4)))}
        start = WarmStart(earlier)
        return start, start.applied(problem, padding, state, Position(Settings(num_warmup=99), 0, named(state), {}))

    first, cold = link(None, pd.RangeIndex(10, 16), 4, 2)
    ends = {
        "var.coefs": cold.states["var.coefs"] + np.arange(10 - extra, 20)[:, None],
        "var.observation": np.ones((1, 4)),
    }
    position = link(first.handover(ends, 1.0, 1.0), dates, padding, columns)[1]
    assert not position.states["var.observation"].any()
    return position.states["var.coefs"][0, :, 0].tolist(), position.settings.num_warmup


def test_a_path_keeps_its_dates_and_a_state_of_another_shape_starts_cold():
    assert handed_on(pd.RangeIndex(10, 18), 2) == ([9, 10, 11, 12, 13, 14, 15, 15, 15, 0, 0], 50)
    assert handed_on(pd.RangeIndex(12, 18), 1) == ([11, 12, 13, 14, 15, 15, 15, 0], 50)
    assert handed_on(pd.RangeIndex(10, 18), 2, other=11) == ([0] * 11, 99)
    assert handed_on(pd.RangeIndex(12, 18), 1, extra=3) == ([9, 10, 11, 12, 13, 14, 15, 15, 15, 0], 50)
    assert handed_on(pd.RangeIndex(10, 18), 2, columns=3) == ([0] * 11, 99)


def _panel():
    return {"one": simulated(1, columns="a"), "two": simulated(2, columns="a")[9:]}


FIXED = bv.priors.Conjugate(lag_var=0.2, lag_decay=2, intercept_var=100, cov_df=1, cov_scale=1, own_lag_mean=0)
SAMPLED = bv.priors.Conjugate(bv.Sample(Gamma(2.0, 20.0), 0.1), 2, 100, 3, 3)
GROWING = DATA.mul(np.exp(np.arange(60) / 25), axis=0)
GAPPED = (DATA + 400).assign(a=lambda table: table["a"].mask(np.arange(60) % 8 == 3))
REAL = {
    "a state that caches its sample": (bv.KernelVAR(1, FIXED, varying="coefs"), GROWING, {}),
    "a state that caches its density": (bv.BVAR(1, SAMPLED), GROWING, {}),
    "a stable path": (bv.TVPVAR(1, bv.priors.Minnesota(), None, stable="multi-move"), DATA, {"window": 30}),
    "trends and gaps": (bv.BVAR(2, trends=bv.Trends(), missing="estimate"), GAPPED, {"window": 30}),
    "a panel": (bv.PanelVAR(1), _panel(), {"window": 30}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
def test_real_models_forecast_as_from_a_cold_start(name):
    model, data, options = REAL[name]
    options = options | {"start": DATA.index[-13], "step": 4, "min_ess": 1600, "monitor": "forecast"}
    ours, cold = (bv.backtest(model, data, warm_start=each, progress=False, **options) for each in (True, False))
    assert (ours.convergence["num_warmup"] < cold.convergence["num_warmup"]).any()
    # Each error is at most 1 / 40 of the predictive standard deviation, in the mean and in that deviation.
    gaps = (ours.forecasts[["forecast", "std"]] - cold.forecasts[["forecast", "std"]]) / cold.forecasts["std"]
    assert abs(gaps.to_array("score")).max() < 4 * np.sqrt(2) / 40
