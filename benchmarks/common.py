"""What the benchmarks share.

A benchmark is a module with `run(options)` that calls `report` for each figure, and ends with
`if __name__ == "__main__": main(run)`. Each runs in a process of its own with an empty compilation cache, so that
its first call and its peak memory mean what they say.
"""

import argparse
import contextlib
import dataclasses
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl
from numpyro.diagnostics import effective_sample_size

import bvarjax as bv

TIMEOUT = 900


@dataclasses.dataclass(frozen=True)
class Options:
    """The folder of the papers' data, if there is one, and whether to run at a token size."""

    data: Path | None
    quick: bool


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments that every benchmark takes."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--data", type=Path, help="folder with the papers' data; simulated data without it")
    arguments.add_argument("--quick", action="store_true", help="a token size, to check that it runs")
    return arguments


def main(run: Callable[..., None], add_own: Callable[[argparse.ArgumentParser], None] = lambda _: None) -> None:
    """Run one benchmark from the command line. The arguments that `add_own` adds reach `run` by name."""
    add_own(accepted := parser(sys.modules[run.__module__].__doc__))
    own = vars(accepted.parse_args())
    options = Options(own.pop("data"), own.pop("quick"))
    with tempfile.TemporaryDirectory() as cache:
        if not options.quick:
            os.environ["XDG_CACHE_HOME"] = cache
        run(options, **own)
    report("peak memory", peak_memory(), "GB")


def report(what: str, ours: float, unit: str, peer: float | None = None, *, higher: bool = False) -> None:
    """Print a figure, and with the peer's how many times better it is. `higher` means that more is better."""
    against = "" if peer is None else f"  peer {peer:>9.4g}  ratio {ours / peer if higher else peer / ours:.2f}"
    print(f"  {what:<62} {ours:>9.4g} {unit:<8}{against}", flush=True)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def fastest(call: Callable[[], Any], repeats: int = 3) -> float:
    """The least time of several calls."""
    return min(timed(call)[0] for _ in range(repeats))


def fastest_peer(call: Callable[[], Any], repeats: int = 3) -> float:
    """The least time of a NumPy peer, with one BLAS thread or with all, whichever suits it."""
    with threadpoolctl.threadpool_limits(1):
        one_thread = fastest(call, repeats)
    return min(one_thread, fastest(call, repeats))


def process_seconds(script: str, folder: str) -> float:
    """The time that a new process takes over a script, in a folder that also holds its compiled programs."""
    root = str(Path(bv.__file__).parents[1])
    environment = os.environ | {"XDG_CACHE_HOME": folder, "PYTHONPATH": root, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-W", "ignore", "-c", script]
    return timed(lambda: subprocess.run(command, cwd=folder, env=environment, check=True, timeout=TIMEOUT))[0]


def peak_memory() -> float:
    """The most that this process has held, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def effective(draws: Any) -> float:
    """The smallest effective sample size among the elements of draws over (chain, draw, ...)."""
    return float(np.nanmin(effective_sample_size(np.asarray(draws))))


@contextlib.contextmanager
def pinned(count: int) -> Iterator[None]:
    """Hold every thread of this process, and its children, to `count` cores. Does nothing outside Linux."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return

    def allow(cores: Any) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    before = os.sched_getaffinity(0)
    allow(sorted(before)[:count])
    try:
        yield
    finally:
        allow(before)


def simulated(dates: int, series: int) -> pd.DataFrame:
    """Quarterly series from a stable VAR(1) with a common shock."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((dates, series)) + 0.5 * rng.standard_normal((dates, 1))
    persistence = rng.uniform(0.2, 0.95, series)
    for date in range(1, dates):
        values[date] += persistence * values[date - 1]
    index = pd.period_range("1953Q1", periods=dates, freq="Q")
    return pd.DataFrame(values, index, [f"y{i + 1}" for i in range(series)])


def dataset(options: Options, name: str, dates: int, series: int, **read: Any) -> pd.DataFrame:
    """The named file of the data folder, or else simulated data of its size. `read` goes to `bv.read`."""
    if options.data is not None:
        return bv.read(options.data / name, **read)
    print(f"  (simulated data stand in for {name})")
    return simulated(dates, series)


def run_r(package: str, script: str, data: pd.DataFrame) -> np.ndarray | None:
    """The numbers that an R script prints, with the package loaded and `data` in the matrix y.

    Returns None, and says so, when R or the package is not installed.
    """
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "y.csv"), index=False)
        load = f'if (!suppressMessages(require({package}))) quit(status = 3); y <- as.matrix(read.csv("y.csv"))'
        Path(folder, "peer.R").write_text(f"{load}\n{script}\n")
        done = None
        if shutil.which("Rscript"):
            done = subprocess.run(
                ["Rscript", "peer.R"], cwd=folder, env=environment, capture_output=True, text=True, timeout=TIMEOUT
            )
    if done is None or done.returncode == 3:
        print(f"  (R's {package} is not installed, so there is no ratio)")
        return None
    if done.returncode:
        print(f"  (R's {package} failed: {done.stderr.strip()[-200:]})")
        return None
    return np.array(done.stdout.strip().splitlines()[-1].split(), float)
