import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.batch import runner
from tests.batch.samples import DIFFUSE, FEW, TUNED, assert_same_fits, simulated

DATASETS = {"us": simulated(0), "../uk": simulated(1, 50)}
FORMAT_1 = Path(__file__).with_name("checkpoint_format_1")


@pytest.fixture
def solved(monkeypatch):
    """The names of the items that are computed rather than loaded."""
    names, solve = [], runner.solve
    monkeypatch.setattr(runner, "solve", lambda job: names.append(job.name) or solve(job))
    return names


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, bv.fit_many(DIFFUSE, DATASETS, checkpoint=folder, **FEW)


def test_a_rerun_loads_what_is_finished_and_computes_what_is_new(finished, solved, tmp_path):
    shutil.copytree(finished[0], tmp_path / "copy")
    fits = bv.fit_many(DIFFUSE, DATASETS | {"de": simulated(2)}, checkpoint=tmp_path / "copy", **FEW)
    assert solved == ["de"]
    assert_same_fits(list(fits.values())[:2], list(finished[1].values()))
    assert [path.name for path in tmp_path.iterdir()] == ["copy"]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": bv.BVAR(2, bv.priors.Diffuse())}, bv.ModelError, "different model"),
        ({"datasets": DATASETS | {"us": DATASETS["us"] + 1e-12}}, bv.DataError, "'us' for different data"),
        ({"datasets": DATASETS | {"us": DATASETS["us"].shift(freq="Q")}}, bv.DataError, "different data"),
        ({"exog": simulated(3, columns="x")}, bv.DataError, "different data"),
        ({"datasets": list(DATASETS.values())}, bv.ModelError, "another run"),
        ({"seed": 1}, bv.ModelError, "different seed"),
        ({"num_samples": 21}, bv.ModelError, "different num_samples"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused(finished, solved, change, error, message):
    with pytest.raises(error, match=message):
        bv.fit_many(**{"model": DIFFUSE, "datasets": DATASETS, "checkpoint": finished[0]} | FEW | change)
    assert not solved


def test_a_failed_item_can_be_corrected_and_rerun_alone(solved, tmp_path):
    with pytest.raises(bv.BatchError):
        bv.fit_many(DIFFUSE, [simulated(0), simulated(1, 5)], checkpoint=tmp_path, **FEW)
    solved.clear()
    bv.fit_many(DIFFUSE, [simulated(0), simulated(1)], checkpoint=tmp_path, **FEW)
    assert solved == ["1"]


@pytest.mark.parametrize(
    ("pattern", "content", "message"),
    [("us*.json", "{", "damaged"), ("us*.json", '{"format": 2}', "Upgrade"), ("us*.nc", "", "computed again")],
)
def test_damage_is_reported_with_its_remedy(finished, tmp_path, pattern, content, message):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    next(tmp_path.glob(pattern)).write_text(content)
    with pytest.raises(bv.DataError, match=message):
        bv.fit_many(DIFFUSE, DATASETS, checkpoint=tmp_path, **FEW)


def test_an_item_written_before_an_argument_existed_still_resumes_with_its_warnings(finished, solved, tmp_path):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    path = next(tmp_path.glob("us*.json"))
    item = json.loads(path.read_text()) | {"warnings": [["ConvergenceWarning", "Doubtful."]]}
    del item["model"]["intercept"]
    path.write_text(json.dumps(item))
    with pytest.warns(bv.ConvergenceWarning, match="'us': Doubtful"):
        bv.fit_many(DIFFUSE, DATASETS, checkpoint=tmp_path, **FEW)
    assert not solved


def test_a_backtest_resumes_exactly_and_notices_a_changed_outcome(solved, tmp_path):
    data, options = simulated(0), {"start": "2013Q4", "horizons": 2, "checkpoint": tmp_path} | FEW
    whole = bv.backtest(TUNED, data, **options)
    next(tmp_path.glob("*2014Q1*")).unlink()
    solved.clear()
    resumed = bv.backtest(TUNED, data, **options)
    assert solved == ["BVAR at 2014Q1"]
    xr.testing.assert_identical(resumed.forecasts, whole.forecasts)
    assert resumed.hyperparameters.equals(whole.hyperparameters)
    with pytest.raises(bv.ModelError, match="different drift"):
        bv.backtest(TUNED, data, drift=False, **options)
    data.iloc[-1, 0] += 1
    with pytest.raises(bv.DataError, match="different data"):
        bv.backtest(TUNED, data, **options)


def test_a_backtest_computes_only_what_appended_dates_add(solved, tmp_path):
    data, options = simulated(0), {"start": "2013Q1", "horizons": 2} | FEW
    bv.backtest(DIFFUSE, data.iloc[:-2], checkpoint=tmp_path, **options)
    solved.clear()
    resumed = bv.backtest(DIFFUSE, data, checkpoint=tmp_path, **options)
    assert sorted(solved) == [f"BVAR at {origin}" for origin in data.index[-4:-1]]
    xr.testing.assert_allclose(resumed.forecasts, bv.backtest(DIFFUSE, data, **options).forecasts)
    for change in ({"horizons": 3}, {"horizons": [2]}, {"window": 30}, {"variables": data.columns[:1]}):
        with pytest.raises(bv.ModelError, match=f"different {next(iter(change))}"):
            bv.backtest(DIFFUSE, data, checkpoint=tmp_path, **options | change)


def test_checkpoints_in_format_1_resume(solved, tmp_path):
    """The files were written once, by these calls, and must never be regenerated."""
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    data = bv.read(tmp_path / "data.csv")
    prior = bv.priors.Conjugate(0.1, 2.0, 100.0, 3.0, 3.0, own_lag_mean=0.0)
    fits = bv.fit_many(bv.BVAR(1, prior), {"us": data}, checkpoint=tmp_path / "fits", num_samples=4)
    stored = bv.backtest({"bvar": bv.BVAR(1, prior)}, data, start="2004Q3", checkpoint=tmp_path / "backtest")
    assert not solved
    fresh = bv.backtest({"bvar": bv.BVAR(1, prior)}, data, start="2004Q3")
    xr.testing.assert_allclose(stored.scores, fresh.scores)
    np.testing.assert_allclose(fits["us"].mean("coefs"), bv.fit(bv.BVAR(1, prior), data, **FEW).mean("coefs"))


KILLED = """
import sys, threading
import bvarjax as bv
from bvarjax.batch import runner
from tests.batch.samples import DIFFUSE, FEW, simulated

solve = runner.solve
runner.solve = lambda job: solve(job) if int(job.name) < 3 else threading.Event().wait()
bv.fit_many(DIFFUSE, [simulated(seed) for seed in range(6)], checkpoint=sys.argv[1], **FEW)
"""


@pytest.mark.slow
def test_killing_the_run_loses_no_finished_item(solved, tmp_path):
    with subprocess.Popen([sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[2]) as child:
        try:
            while len(list(tmp_path.glob("*.item.json"))) < 3 and child.poll() is None:
                time.sleep(0.05)
        finally:
            child.kill()
    datasets = [simulated(seed) for seed in range(6)]
    resumed = bv.fit_many(DIFFUSE, datasets, checkpoint=tmp_path, **FEW)
    assert sorted(solved) == ["3", "4", "5"]
    assert_same_fits(resumed, bv.fit_many(DIFFUSE, datasets, **FEW))
