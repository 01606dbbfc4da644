"""Check a batch of each family on this machine's GPUs against its CPU, then time both. It fails if they disagree.

Both draw the same random numbers, so short chains must agree up to rounding. The checks compile side by side. The
timings follow one at a time, and those that would not end within `--minutes` are left out.
"""

import argparse
import contextlib
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import psutil
import xarray as xr

import bvarjax as bv
from benchmarks.common import Options, main, timed
from benchmarks.families import FAMILIES, Family, add_choice
from bvarjax.batch import placement
from bvarjax.core import runtime
from bvarjax.core.errors import muted
from bvarjax.numerics import recursions

TOLERANCE = 1e-5
STRAYS = 1 / 16  # The share of fits that may differ: rounding can tip a discrete choice, and that chain then departs.
CHECKED = {"num_warmup": 5, "num_samples": 5, "thin": 1}
TIMED = {"num_warmup": 200, "num_samples": 20, "thin": 10}
_MOST_THREADS = 6  # A compilation takes about a gigabyte.


class Side(NamedTuple):
    """The devices on one side of the comparison, and the number of fits in a batch."""

    devices: list[jax.Device]
    fits: int
    stands_in: bool = False  # whether they are CPUs, which take the accelerators' path and forms

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """The context of this side's batches. It holds for the whole process, so the sides take turns."""
        with mock.patch.object(placement, "is_accelerator", lambda device: self.stands_in or device.platform != "cpu"):
            yield

    def batch(self, family: Family, settings: dict[str, int]) -> list[bv.Fit]:
        """Fits with different seeds. Every second sample is a year shorter, and so has more padding."""
        data = family.data()
        samples = [data.iloc[: len(data) - 4 * (number % 2)] for number in range(self.fits)]
        with recursions.parallel(self.stands_in or None), muted():  # Chains this short have not converged.
            return bv.fit_many(family.model, samples, device=self.devices, progress=False, **settings)

    def posteriors(self, names: list[str]) -> dict[str, list[xr.Dataset] | Exception]:
        """Each family's short chains, or what went wrong."""

        def attempt(name: str) -> list[xr.Dataset] | Exception:
            try:
                return [fit.posterior for fit in self.batch(FAMILIES[name], CHECKED)]
            except Exception as error:
                return error

        with self.in_use(), ThreadPoolExecutor(min(runtime.cores(), _MOST_THREADS)) as pool:
            return dict(zip(names, pool.map(attempt, names), strict=True))

    def seconds(self, name: str, settings: dict[str, int]) -> float:
        """The time of a whole batch, whose programs the check has compiled."""
        with self.in_use():
            return timed(lambda: self.batch(FAMILIES[name], settings))[0]


def gap(ours: xr.Dataset, reference: xr.Dataset) -> float:
    """The largest difference in any variable, as a share of that variable's largest value."""
    gaps = []
    for name in {*ours, *reference}:
        if name not in ours or name not in reference or ours[name].shape != reference[name].shape:
            return np.inf
        these, those = (np.asarray(each[name], float) for each in (ours, reference))
        apart = np.where((these == those) | (np.isnan(these) & np.isnan(those)), 0.0, np.abs(these - those))
        gaps.append(apart.max(initial=0.0) / np.abs(those).max(initial=1e-300, where=np.isfinite(those)))
    return float(np.nan_to_num(np.max(gaps), nan=np.inf, posinf=np.inf))


def verdict(ours: Any, reference: Any) -> tuple[bool, str]:
    """Whether two results of `Side.posteriors` for one family agree, and how well."""
    for side, result in ("GPU", ours), ("CPU", reference):
        if isinstance(result, Exception):
            return False, f"the {side}'s batch raised {result!r:.300}"
    gaps = np.array([gap(*pair) for pair in zip(ours, reference, strict=True)])
    agreeing = np.sum(gaps <= TOLERANCE)
    found = f"{agreeing} of {len(gaps)} fits agree; median gap {np.median(gaps):.0e}, largest {gaps.max():.0e}"
    return bool(agreeing >= (1 - STRAYS) * len(gaps)), found


def check(sides: tuple[Side, Side], families: list[str]) -> list[str]:
    """Print each family's verdict, and return those that passed."""
    (first, ours), (second, reference) = (timed(lambda side=side: side.posteriors(families)) for side in sides)
    print(f"  The checks took {first:.0f} s on the GPU and {second:.0f} s on the CPU, with compilation.")
    verdicts = {name: verdict(ours[name], reference[name]) for name in families}
    for name, (agrees, found) in verdicts.items():
        print(f"  {name:<18}{'ok' if agrees else 'FAILED':<8}{found}")
    return [name for name in families if verdicts[name][0]]


def time_both(sides: tuple[Side, Side], families: list[str], settings: dict[str, int], deadline: float) -> None:
    """Print each family's times, while there is room for twice the longest so far."""
    sweeps, longest = settings["num_warmup"] + settings["num_samples"] * settings["thin"], 0.0
    print(f"  {f'Seconds, {sweeps} sweeps':<22}{'GPU':>8}{'CPU':>8}{'CPU / GPU':>11}", flush=True)
    for name in families:
        if time.time() + 2 * longest > deadline:
            print(f"  {name:<22}not timed; raise --minutes")
            continue
        on_gpu, on_cpu = (side.seconds(name, settings) for side in sides)
        longest = max(longest, on_gpu + on_cpu)
        print(f"  {name:<22}{on_gpu:>8.1f}{on_cpu:>8.1f}{on_cpu / on_gpu:>11.2f}", flush=True)


def run(options: Options, families: list[str], fits: int, minutes: float, stand_in: bool) -> None:
    if not stand_in and jax.default_backend() == "cpu":
        raise SystemExit("JAX sees no GPU, so nothing was checked. Install the cuda extra, or pass --stand-in.")
    if fits < 1:
        raise SystemExit(f"--fits must be at least 1; got {fits}.")
    began, cpu = psutil.Process().create_time(), jax.local_devices(backend="cpu")[:1]
    fits, settings = (2, CHECKED) if options.quick else (fits, TIMED)
    sides = Side(cpu if stand_in else jax.local_devices(), fits, stand_in), Side(cpu, fits)
    kind = "a CPU in the GPU's place" if stand_in else f"{len(sides[0].devices)} x {sides[0].devices[0].device_kind}"
    print(f"  JAX {jax.__version__}: {kind}, against {runtime.cores()} CPU cores; {fits} fits a batch", flush=True)
    agreeing = check(sides, families)
    time_both(sides, agreeing, settings, began + 60 * minutes)
    print(f"  {(time.time() - began) / 60:.1f} minutes in all")
    if failed := [name for name in families if name not in agreeing]:
        raise SystemExit(f"The GPU and the CPU disagree on: {', '.join(failed)}.")


def arguments(parser: argparse.ArgumentParser) -> None:
    add_choice(parser)
    parser.add_argument("--fits", type=int, default=32, help="in each batch; by default 32, of two chains each")
    parser.add_argument("--minutes", type=float, default=7.5, help="when to stop timing; every check runs regardless")
    parser.add_argument("--stand-in", action="store_true", help="run the GPU's programs on the CPU")


if __name__ == "__main__":
    main(run, arguments)
