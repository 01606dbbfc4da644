"""A panel VAR on 189 countries: effective draws in a CPU minute, and how a sweep grows with the units."""

import time
import warnings

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, main, report, simulated

UNITS, DATES, SERIES = 189, 34, 4


def countries(options: Options) -> dict[str, pd.DataFrame]:
    """The ILO's annual labour-market panel, or simulated units of its size."""
    if options.data is not None:
        panel = bv.read(options.data / "ilo_panel.csv", unit_column="country")
        return {name: panel.loc[name] for name in panel.index.unique(0)}
    print("  (simulated data stand in for ilo_panel.csv)")
    long = simulated(UNITS * DATES, SERIES).to_numpy()
    return {str(unit): pd.DataFrame(rows) for unit, rows in enumerate(np.split(long, UNITS))}


def cpu_seconds(data: dict[str, pd.DataFrame], **settings: int) -> tuple[float, bv.Fit]:
    """One call of `bv.fit` with one lag, in all its threads."""
    start = time.process_time()
    fit = bv.fit(bv.PanelVAR(1), data, progress=False, **settings)
    return time.process_time() - start, fit


def run(options: Options) -> None:
    """The first fit has the default settings, and includes checking the data and compiling."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = dict(list(countries(options).items())[: 8 if options.quick else None])
    seconds, fit = cpu_seconds(data, **{"num_samples": 20, "num_warmup": 20} if options.quick else {})
    effective = fit.diagnostics().tables["Convergence"]["ess"].min()
    report(f"{len(data)} units, first fit", seconds, "CPU s")
    report("its smallest effective sample size", effective, "")
    report("effective draws per CPU minute (the aim is 400)", 60 * effective / seconds, "")

    sizes, times = [len(data) // 4, len(data) // 2, len(data)], []
    for size in sizes:
        some, sweeps = dict(list(data.items())[:size]), 20 if options.quick else 200_000 // size
        runs = [cpu_seconds(some, num_samples=4, num_warmup=count, num_chains=1)[0] for count in (1, 1, 1 + sweeps)]
        times.append(max(1e3 * (runs[2] - runs[1]) / sweeps, 1e-3))
        report(f"one sweep, {size} units", times[-1], "CPU ms")
    report("exponent of growth (1 is linear)", np.polyfit(np.log(sizes), np.log(times), 1)[0], "")


if __name__ == "__main__":
    main(run)
