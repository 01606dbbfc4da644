"""Primiceri's TVP-VAR with 2 lags and his fixed scales, against the R package bvarsv."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import bvarjax as bv
from benchmarks.common import Options, dataset, main, pinned, process_seconds, report, run_r, simulated, timed

MODEL = bv.TVPVAR(2, bv.priors.TrainingSample(k_q=0.01), bv.volatility.Primiceri(k_s=0.1, k_w=0.01))
THIN = 10  # as bvarsv does by default
# The result is assigned, or `capture.output` would spend longer printing it than the sampler takes.
PEER = "fit <- function(sweeps) capture.output(result <- bvar.sv.tvp(y, p = 2, nburn = 1, nrep = sweeps, nf = 1))"


def sweep(data: pd.DataFrame, sweeps: int, peer_sweeps: int, turns: int = 5) -> None:
    """One chain on one core, the best of several turns each. A long run less a short one leaves the set-up out."""

    def ours(sweeps: int) -> float:
        settings = {"num_samples": sweeps // THIN, "thin": THIN, "num_warmup": 0, "num_chains": 1}
        return timed(lambda: bv.fit(MODEL, data, progress=False, **settings))[0]

    report(f"{data.shape[1]} variables: first call", ours(THIN), "s")
    script = f"""{PEER}
        seconds <- function(sweeps) system.time(fit(sweeps))[["elapsed"]]
        warm <- fit({THIN})
        cat(seconds({peer_sweeps + THIN}), seconds({THIN}))"""
    with pinned(1):
        times = [((ours(sweeps + THIN), ours(THIN)), run_r("bvarsv", script, data)) for _ in range(turns)]
    mine, peer = zip(*times, strict=True)
    against = None if peer[0] is None else _milliseconds(peer) / peer_sweeps
    report(f"{data.shape[1]} variables: one sweep on one core", _milliseconds(mine) / sweeps, "ms", against)


def _milliseconds(turns: ArrayLike) -> float:
    long, short = np.min(turns, axis=0)
    return 1000 * (long - short)


def whole_process(data: pd.DataFrame, sweeps: int) -> None:
    """Two chains on two cores, from the start of the process: once with no compiled program on disk, once with."""
    with tempfile.TemporaryDirectory() as folder, pinned(2):
        data.to_csv(Path(folder, "y.csv"))
        lengths = f"num_warmup=0, num_samples={sweeps // THIN}, thin={THIN}, num_chains=2"
        script = f"import bvarjax as bv\nbv.fit({MODEL!r}, bv.read('y.csv'), {lengths}, progress=False)"
        ours = [process_seconds(script, folder) for _ in range(2)]
        chains = f"cat(length(parallel::mclapply(c({sweeps}, {sweeps}), fit, mc.cores = 2)))"
        seconds, done = timed(lambda: run_r("bvarsv", f"{PEER}\n{chains}", data))
    for label, mine in zip(("first", "second"), ours, strict=True):
        report(f"whole process, 2 x {sweeps:,} sweeps, {label} run", mine, "s", None if done is None else seconds)


def run(options: Options) -> None:
    """Sweeps with three and seven variables, and a whole process."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = dataset(options, "us_three_variables.csv", 215, 3)
    if options.quick:
        sweep(data, 500, THIN, turns=1)
        return
    sweep(data, 5000, 1000)
    sweep(simulated(215, 7), 400, 50)
    whole_process(data, 12_000)


if __name__ == "__main__":
    main(run)
