import psutil
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.results.checkpoint import Checkpoint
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


def test_a_backtest_on_a_cluster_equals_a_local_one(client):
    options = {"start": "2013Q4", "horizons": 2} | FEW
    remote = bv.backtest(DIFFUSE, simulated(0), executor=client, **options)
    xr.testing.assert_identical(remote.forecasts, bv.backtest(DIFFUSE, simulated(0), **options).forecasts)


def test_a_failure_on_a_worker_comes_back_by_name(client):
    with pytest.raises(bv.BatchError, match="'short'.*Diffuse needs") as caught:
        bv.fit_many(DIFFUSE, {"good": simulated(0), "short": simulated(0, 5)}, executor=client, **FEW)
    assert isinstance(caught.value.results["good"], bv.Fit)


def test_killing_a_worker_midway_changes_nothing(client, monkeypatch, tmp_path):
    datasets = [simulated(seed) for seed in range(30)]
    workers = {nanny.worker_address: nanny.pid for nanny in client.cluster.workers.values()}
    store, killed = Checkpoint.store, []

    def store_then_kill(self, job, outcome):
        store(self, job, outcome)
        if not killed and (busy := [address for address, tasks in client.processing().items() if tasks]):
            killed.append(psutil.Process(workers[busy[0]]))
            killed[0].kill()

    monkeypatch.setattr(Checkpoint, "store", store_then_kill)
    remote = bv.fit_many(DIFFUSE, datasets, executor=client.get_executor(), checkpoint=tmp_path, **FEW)
    assert killed and len(list(tmp_path.glob("*.item.json"))) == len(datasets)
    assert_same_fits(remote, bv.fit_many(DIFFUSE, datasets, **FEW))
