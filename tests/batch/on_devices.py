"""Compares the accelerator path with the plain one. It needs a process that starts with two CPU devices."""

import contextlib
import sys
import threading
import warnings
from unittest import mock

import jax
import numpy as np
import pandas as pd
import xarray as xr

import bvarjax as bv
from bvarjax.batch import devices as batch_devices
from bvarjax.batch import placement
from bvarjax.batch.job import Job
from bvarjax.models.tvp import hamiltonian, sampler
from tests.batch.samples import TUNED, simulated
from tests.batch.toy import Level

FIXED = bv.priors.Conjugate(0.05, 2, 100, 3, 3)
HAMILTONIAN_LAGS = hamiltonian.FEWEST_COEFS // 4  # The fewest that give two series the Hamiltonian move.
LARGE_LAGS = sampler._FEWEST_SHARED // 4  # Likewise the smoother for shared regressors.

# Compiling is the cost, so a model holds as many parts as go together. Each is lowered for CUDA.
SAMPLERS = [
    bv.TVPVAR(1, bv.priors.TrainingSample(size=12)),
    bv.BVAR(1, FIXED, bv.volatility.Common(), tails=bv.tails.StudentT(), aggregation={"b": "mean"}),
    bv.TVPVAR(1, bv.priors.TripleGamma(), bv.volatility.Factor()),
    bv.TVPVAR(
        HAMILTONIAN_LAGS,
        bv.priors.DataBased(threshold="hard"),
        bv.volatility.OrderInvariant(),
        tails=bv.tails.Outliers(),
    ),
    bv.TVPVAR(LARGE_LAGS, bv.priors.DataBased(), None, bv.drift.RandomWalk(constant="const")),
]


def sample(model, seed, rows=60):
    """Data for the model. One that aggregates gets a series that is seen once a year, and a gap in the other."""
    data = simulated(seed, rows, "abcde" if hasattr(model, "factors") else "ab")
    if getattr(model, "aggregation", None):
        data["b"] = data["b"].rolling(4).mean().where(data.index.quarter == 4)
        data.iloc[20 + 4 * seed : 22 + 4 * seed, 0] = np.nan  # Whole years apart, so that the samples share a shape.
    return data


@contextlib.contextmanager
def as_accelerators():
    """Gives the arguments that put a batch under vmap on the CPU's devices, and the (items, width) of each chunk."""
    solve, chunks = batch_devices._solve_chunk, []

    def noted(items, width, *rest):
        chunks.append((len(items), width))
        return solve(items, width, *rest)

    with (
        mock.patch.object(placement, "is_accelerator", lambda device: True),
        mock.patch.object(batch_devices, "_solve_chunk", noted),
    ):
        yield {"device": jax.local_devices()}, chunks


def chunks_are_narrowed_and_sharded():
    datasets = [sample(TUNED, seed, 59 - seed) for seed in range(5)]
    datasets.insert(2, sample(TUNED, 0, 1))  # too short
    options = {"num_samples": 45, "num_warmup": 130, "thin": 3, "on_error": "warn", "progress": False}
    plain, solve, shares = bv.fit_many(TUNED, datasets, **options), batch_devices._solve_chunk, set()

    def short_of_memory(items, width, mesh, host):
        if width > 2:
            raise RuntimeError("RESOURCE_EXHAUSTED: out of memory")
        shares.update(len(each.devices()) for each in batch_devices.sharded(tuple, mesh, (0,))([np.zeros(width)]))
        return solve(items, width, mesh, host)

    with mock.patch.object(batch_devices, "_solve_chunk", short_of_memory), as_accelerators() as (device, chunks):
        mapped = bv.fit_many(TUNED, datasets, **options, **device)
    assert chunks == [(5, 6), (2, 2), (2, 2), (1, 2)], chunks
    assert shares == {2}
    assert mapped.pop(2) is plain.pop(2) is None
    for ours, theirs in zip(mapped, plain, strict=True):
        xr.testing.assert_allclose(ours.posterior, theirs.posterior, rtol=1e-5, atol=1e-7)


def same_backtest(models, data, **options):
    """The result on both paths, and the chunks."""
    options |= {"warm_start": True, "monitor": "forecast", "progress": False}
    plain = bv.backtest(models, data, **options)
    with as_accelerators() as (device, chunks):
        mapped = bv.backtest(models, data, **options, **device)
    xr.testing.assert_allclose(mapped.forecasts.drop_vars("time"), plain.forecasts.drop_vars("time"), 1e-5, 1e-7)
    pd.testing.assert_frame_equal(*(each.convergence[["sweeps", "num_warmup"]] for each in (mapped, plain)))
    return mapped.convergence, chunks


def min_ess_and_warm_starts_stay_in_step():
    """Three models share a program. They differ in their warm-ups, their thinning and their numbers of stages."""
    data, threads, finish = simulated(0, columns="a"), set(), Job.finish

    def noted(*arguments):
        threads.add(threading.current_thread())
        finish(*arguments)

    with mock.patch.object(Job, "finish", noted):
        models = {str(root): Level(root) for root in (0.0, 0.9, 0.97)}
        found, chunks = same_backtest(models, data, start=data.index[-3], min_ess=100)
    assert chunks == [(3, 4)] * 3, chunks
    assert found["sweeps"].nunique() > 3 and found["num_warmup"].nunique() > 2 and found["ess"].min() >= 100
    assert threading.current_thread() not in threads


def only_kept_draws_are_copied_and_failures_are_reported():
    good, copied, get = simulated(0, columns="a"), [], jax.device_get

    def counted(tree):
        copied.append(tree["cov"].size if isinstance(tree, dict) and "cov" in tree else 0)
        return get(tree)

    with as_accelerators() as (device, _), mock.patch.object(jax, "device_get", counted):
        bv.fit_many(Level(), [good, good], num_samples=37, num_warmup=3000, thin=3, **device)
        assert sum(copied) == 2 * 2 * 37, copied
        try:
            bv.fit_many(Level(), [good, good.shift(-1).fillna(1234.5)], num_warmup=3000, **device)
        except bv.BatchError as error:
            assert "Chain 0 became non-finite by sweep 4, in coefs" in str(error.failures["1"]), error
            assert error.results[0] is not None
        else:
            raise AssertionError("no failure was reported")


def a_real_sampler_with_gaps():
    """Its warm starts have their own warm-ups, and a window of whole years keeps the shapes."""
    model, data = SAMPLERS[1], sample(SAMPLERS[1], 0)
    lengths = {"num_samples": 6, "num_warmup": 6, "thin": 2, "settings": {"other": {"num_warmup": 9}}}
    chunks = same_backtest({"one": model, "other": model}, data, start=data.index[-8], step=4, window=44, **lengths)[1]
    assert chunks == [(2, 2)] * 2, chunks


if __name__ == "__main__":
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    for check in sys.argv[1:]:
        print(check, file=sys.stderr)
        globals()[check]()
