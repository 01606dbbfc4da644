from types import SimpleNamespace

import psutil
import pytest
import xarray as xr

import bvarjax as bv
from tests.batch.samples import DIFFUSE, FEW, assert_same_fits, simulated

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "local_directory": str(tmp_path_factory.mktemp("dask")),
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:  # noqa: SIM117
        with distributed.Client(cluster) as client:
            yield client


@pytest.mark.slow
def test_a_backtest_on_a_cluster_equals_a_local_one(client):
    options = {"start": "2013Q4", "horizons": 2} | FEW
    remote = bv.backtest(DIFFUSE, simulated(0), executor=client, **options)
    xr.testing.assert_identical(remote.forecasts, bv.backtest(DIFFUSE, simulated(0), **options).forecasts)


def test_a_failure_on_a_worker_comes_back_by_name(client):
    with pytest.raises(bv.BatchError, match="'short'.*Diffuse needs") as caught:
        bv.fit_many(DIFFUSE, {"good": simulated(0), "short": simulated(0, 5)}, executor=client, **FEW)
    assert isinstance(caught.value.results["good"], bv.Fit)


@pytest.mark.slow
def test_killing_a_worker_midway_changes_nothing(client, tmp_path):
    datasets, executor, killed = [simulated(seed) for seed in range(12)], client.get_executor(), tmp_path / "killed"

    def solve_or_die(solve, job):
        """The first worker to reach item 6 is killed, with whatever it holds."""
        if job.name == "6" and not killed.exists():
            killed.touch()
            psutil.Process().kill()
        return solve(job)

    unlucky = SimpleNamespace(submit=lambda *task: executor.submit(solve_or_die, *task))
    remote = bv.fit_many(DIFFUSE, datasets, executor=unlucky, checkpoint=tmp_path, **FEW)
    assert killed.exists() and len(list(tmp_path.glob("*.item.json"))) == len(datasets)
    assert_same_fits(remote, bv.fit_many(DIFFUSE, datasets, **FEW))
