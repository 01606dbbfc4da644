"""Compares the accelerator path with the plain one. It needs a process that starts with two CPU devices."""

import sys
import warnings
from unittest import mock

import jax
import numpy as np
import xarray as xr

import bvarjax as bv
from bvarjax.batch import devices as batch_devices
from bvarjax.batch import runner
from bvarjax.models.tvp import hamiltonian, sampler
from bvarjax.models.tvp.diagonal import DiagonalSteps
from tests.batch.samples import TUNED, simulated

FIXED = bv.priors.Conjugate(0.05, 2, 100, 3, 3)
BRIEF = {"num_samples": 6, "num_warmup": 6, "thin": 2}
HAMILTONIAN_LAGS = hamiltonian.FEWEST_COEFS // 4  # The fewest that give two series the Hamiltonian move.
LARGE_LAGS = sampler._FEWEST_SHARED // 4  # Likewise the smoother for shared regressors.

# Compiling is the cost, so a case holds as many parts as go together.
CASES = {
    "conjugate": (TUNED, {"num_samples": 45, "num_warmup": 130, "thin": 3}),
    "tvp": (bv.TVPVAR(1, bv.priors.TrainingSample(size=12)), BRIEF),
    "incomplete": (
        bv.BVAR(1, FIXED, bv.volatility.Common(), tails=bv.tails.StudentT(), aggregation={"b": "mean"}),
        BRIEF,
    ),
    "shrunk": (bv.TVPVAR(1, bv.priors.TripleGamma(), bv.volatility.Factor()), BRIEF),
    "hamiltonian": (
        bv.TVPVAR(
            HAMILTONIAN_LAGS,
            bv.priors.DataBased(threshold="hard"),
            bv.volatility.OrderInvariant(),
            tails=bv.tails.Outliers(),
        ),
        BRIEF | {"num_warmup": DiagonalSteps.every, "thin": DiagonalSteps.every // 4},
    ),
    "large": (bv.TVPVAR(LARGE_LAGS, bv.priors.DataBased(), None, bv.drift.RandomWalk(constant="const")), BRIEF),
}


def sample(model, seed, rows=60):
    """Data for the model. One that aggregates gets a series that is seen once a year, and a gap in the other."""
    data = simulated(seed, rows, "abcde" if hasattr(model, "factors") else "ab")
    if getattr(model, "aggregation", None):
        data["b"] = data["b"].rolling(4).mean().where(data.index.quarter == 4)
        data.iloc[20 + 4 * seed : 22 + 4 * seed, 0] = np.nan  # Whole years apart, so that the samples share a shape.
    return data


def main(model, options):
    datasets = [sample(model, seed, 59 - seed) for seed in range(5)]
    datasets.insert(2, sample(model, 0, 1))  # too short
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
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    for case in sys.argv[1:]:
        print(case, file=sys.stderr)
        main(*CASES[case])
