"""Batches on the local GPUs or TPUs, against the same batches on this machine's CPU cores."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import bvarjax as bv
from benchmarks.common import Options, main, report, simulated, timed

# By name: the model, its series, the number of fits and the sampler's settings.
BATCHES = {
    "conjugate VAR, 18 series": (bv.BVAR(4), 18, 128, {"num_samples": 100}),
    "TVP-VAR, 3 series": (bv.TVPVAR(2), 3, 128, {"num_samples": 100, "num_warmup": 400}),
    "TVP-VAR, 7 series": (bv.TVPVAR(2), 7, 32, {"num_samples": 50, "num_warmup": 150}),
}


def measure(name: str, quick: bool) -> tuple[float, float, np.ndarray]:
    """The seconds of a batch's first and second run, and each fit's posterior mean of a coefficient."""
    model, series, count, settings = BATCHES[name]
    if quick:
        count, settings = 2, dict.fromkeys(settings, 5)
    samples = [simulated(240, series).iloc[: 240 - cut] for cut in range(count)]
    with warnings.catch_warnings(action="ignore", category=bv.ConvergenceWarning):
        first = timed(lambda: bv.fit_many(model, samples, progress=False, **settings))[0]
        second, fits = timed(lambda: bv.fit_many(model, samples, progress=False, **settings))
    own_lag = [fit.mean("coefs").sel(regressor="y1.l1", equation="y1").mean() for fit in fits]
    return first, second, np.array(own_lag)


def only_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def run(options: Options) -> None:
    if jax.default_backend() == "cpu":
        print("  (JAX sees no accelerator; install the cuda extra)")
        if not options.quick:
            return
    print(f"  {jax.local_device_count()} x {jax.local_devices()[0].device_kind}; the peer is the CPU")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), only_cpu) as cpu:
        for name in list(BATCHES)[: 1 if options.quick else None]:
            ours, peer = measure(name, options.quick), cpu.submit(measure, name, options.quick).result()
            report(f"{name}, {len(ours[2])} fits, with compilation", ours[0], "s", peer[0])
            report(f"{name}, {len(ours[2])} fits, compiled", ours[1], "s", peer[1])
            report("largest gap from the CPU in a posterior mean", np.abs(ours[2] - peer[2]).max(), "")


if __name__ == "__main__":
    main(run)
