"""Compares the accelerator path with the plain one. It needs a process that starts with two CPU devices."""

import sys
from unittest import mock

import jax
import xarray as xr

import bvarjax as bv
from bvarjax.batch import devices as batch_devices
from bvarjax.batch import runner
from tests.batch.samples import TUNED, simulated

CASES = {
    "conjugate": (TUNED, {"num_samples": 45, "num_warmup": 130, "thin": 3}),
    "tvp": (bv.TVPVAR(1, bv.priors.TrainingSample(size=12)), {"num_samples": 6, "num_warmup": 6, "thin": 2}),
}


def main(model, options):
    datasets = [simulated(seed, 59 - seed) for seed in range(5)]
    datasets.insert(2, simulated(0, 4))  # too short
    options = options | {"on_error": "warn", "progress": False}
    plain = bv.fit_many(model, datasets, **options)
    solve, sharded, chunks, shares = batch_devices._solve_chunk, batch_devices.sharded, [], set()

    def short_of_memory(items, width, mesh):
        chunks.append((len(items), width))
        if width > 2:
            raise RuntimeError("RESOURCE_EXHAUSTED: out of memory")
        shares.update(len(leaf.devices()) for leaf in sharded(tuple, mesh, (0,))([jax.numpy.zeros(width)]))
        return solve(items, width, mesh)

    with (
        mock.patch.object(runner, "accelerators", jax.local_devices),
        mock.patch.object(batch_devices, "_solve_chunk", short_of_memory),
    ):
        mapped = bv.fit_many(model, datasets, **options)
    assert chunks == [(5, 6), (2, 2), (2, 2), (1, 2)], chunks
    assert shares == {2}
    assert mapped.pop(2) is plain.pop(2) is None
    for ours, theirs in zip(mapped, plain, strict=True):
        xr.testing.assert_allclose(ours.posterior, theirs.posterior, rtol=1e-5, atol=1e-7)


if __name__ == "__main__":
    main(*CASES[sys.argv[1]])
