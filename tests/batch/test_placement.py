"""The argument `device`, and the choice that is made without it."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import pytest

import bvarjax as bv
from bvarjax.batch import placement
from bvarjax.batch.job import Job
from bvarjax.core import runtime
from bvarjax.data.observations import observe
from tests.batch.samples import DIFFUSE, assert_same_fits, simulated
from tests.batch.toy import Level

DATA = simulated(0, columns="a")


def test_the_cpu_by_any_name_gives_the_same_draws():
    cpu, (usual,) = jax.devices("cpu")[0], bv.fit_many(Level(), [DATA])
    with ThreadPoolExecutor(1) as pool:
        ways = [{"device": "cpu"}, {"device": cpu}, {"device": [cpu], "executor": pool}]
        assert_same_fits([bv.fit_many(Level(), [DATA], **way)[0] for way in ways], [usual] * 3)
    assert_same_fits([bv.fit(Level(), DATA, device=[cpu])], [bv.fit(Level(), DATA)])


@pytest.mark.parametrize(
    ("device", "message"), [("GPU", "Did you mean 'gpu'"), (0, "must be"), ([], "must be"), ("tpu", "finds none here")]
)
def test_a_device_that_is_not_there_is_refused_before_any_work(device, message):
    for verb, data, options in (bv.fit, DATA, {}), (bv.fit_many, [DATA], {}), (bv.backtest, DATA, {"start": "2014Q4"}):
        with pytest.raises(bv.ModelError, match=message) as caught:
            verb(Level(), data, device=device, **options)
        assert not isinstance(caught.value, bv.BatchError)


def test_by_default_only_many_chains_go_to_an_accelerator(monkeypatch):
    cpu, gpu, local = jax.devices("cpu")[0], SimpleNamespace(platform="gpu"), jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: local(backend=backend) if backend else [gpu])
    monkeypatch.setattr(runtime, "device", lambda: cpu)
    monkeypatch.setattr(runtime, "cores", lambda: 8)

    def chosen(model, together):
        return placement.fastest(Job("", model, observe(DATA), 0, {}, None, bv.Fit), together)

    assert chosen(Level(), 1) == [cpu] and chosen(Level(), 100) == [gpu]
    with jax.default_device(cpu):
        assert chosen(DIFFUSE, 100) == [cpu]
        assert placement.named(None) == [cpu]
