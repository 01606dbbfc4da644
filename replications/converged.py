"""Running one large fit until its chains agree, from a checkpoint, and saying what that took."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bvarjax as bv
from benchmarks.common import peak_memory
from bvarjax.core.model import Model
from bvarjax.inference import mixing
from bvarjax.inference.convergence import ESS_LIMIT, R_HAT_LIMIT

_COLUMNS = "Model | Converged | Sweeps a chain | R-hat | Least ESS | Of coefs and cov | CPU minutes | Peak GB"
HEADER = f"| {_COLUMNS} |\n|{'---|' * 8}"
_SECONDS_BETWEEN_LOOKS = 180


def has_converged(r_hat: float | pd.Series, ess: float | pd.Series) -> bool | pd.Series:
    """The rule of all the replications: an R-hat under 1.05 and a bulk ESS of 100."""
    return (r_hat < R_HAT_LIMIT) & (ess >= ESS_LIMIT)


UNTIL_CONVERGED = {"min_ess": ESS_LIMIT, "monitor": "forecast", "warm_start": True}
"""The arguments by which a backtest runs each origin until its forecasts meet that rule."""


def print_convergence(result: bv.Backtest) -> None:
    """For each sampled model, how many origins converged, and what that took."""
    if not len(sampled := result.convergence[["r_hat", "ess", "sweeps"]]):
        return
    print("\n| Model | Origins converged | Largest R-hat | Least ESS | Sweeps a chain: median | most |")
    print("|---" * 6 + "|")
    converged = has_converged(sampled["r_hat"], sampled["ess"])
    for model, own in sampled.groupby("model", sort=False):
        worst = f"{own['r_hat'].max():.3f} | {own['ess'].min():.0f} | {own['sweeps'].median():,.0f}"
        print(f"| {model} | {converged[own.index].sum()} of {len(own)} | {worst} | {own['sweeps'].max():,.0f} |")
    if not converged.all():
        print(f"\nNot converged:\n{sampled[~converged].round(2).to_string()}")


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments of a script that calls `row`."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("data", type=Path, help="FRED-QD, as the Federal Reserve Bank of St. Louis publishes it")
    arguments.add_argument("checkpoint", type=Path, help="a folder to resume from")
    arguments.add_argument("--minutes", type=float, default=15, help="the most CPU time for a model, over all runs")
    return arguments


def row(name: str, model: Model, data: pd.DataFrame, options: argparse.Namespace, **settings: int) -> str:
    """A row under `HEADER`, once every variable has R-hat under 1.05 and bulk ESS 100 or the time is used up.

    Call it in a process of its own, so that the time and the memory are this fit's. It also leaves `slowest.png` in
    the fit's folder.
    """
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    folder = options.checkpoint / name
    clock = folder / "cpu_seconds.txt"
    earlier = float(clock.read_text()) if clock.exists() else 0.0
    while True:
        wait = np.clip(60 * options.minutes - earlier - time.process_time(), 1, _SECONDS_BETWEEN_LOOKS)
        fit = bv.fit(model, data, min_ess=ESS_LIMIT, max_seconds=wait, checkpoint=folder, progress=False, **settings)
        table, run = fit.diagnostics().tables["Convergence"], fit._estimate.settings
        clock.write_text(str(seconds := earlier + time.process_time()))
        converged = has_converged(table["r_hat"].max(), table["ess"].min())
        if converged or seconds >= 60 * options.minutes:
            _slowest_variance(fit).savefig(folder / "slowest.png", dpi=110)
            return (
                f"| {name} | {'yes' if converged else 'no'} | {run.sweeps:,} | {table['r_hat'].max():.3f} "
                f"| {table['ess'].min()}, {table['ess'].idxmin()} | {table['ess'].filter(['coefs', 'cov']).min()} "
                f"| {seconds / 60:.1f} | {peak_memory():.1f} |"
            )
        del fit


def _slowest_variance(fit: bv.Fit) -> Figure:
    """The chains of the τ, or under `TripleGamma` the √θ, that mixes worst. Separate modes show there first."""
    name = "prior_var" if "prior_var" in fit.posterior else "drift_sd"
    logs = np.log10(fit.posterior[name].stack(coef=("equation", "regressor")).transpose("coef", ...) + 1e-300)
    slowest = logs[mixing.r_hat_and_bulk_ess(np.ascontiguousarray(logs))[1].argmin()]
    figure, run = Figure((8, 2.8), layout="constrained"), fit._estimate.settings
    trace, spread = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    trace.plot(run.num_warmup + run.thin * np.arange(1, slowest.sizes["draw"] + 1), slowest.T, linewidth=0.7)
    trace.set(title=":".join(slowest["coef"].item()), xlabel="sweep", ylabel=f"log₁₀ {name}")
    spread.hist(slowest.T, bins=25, orientation="horizontal", stacked=True)
    spread.set(xlabel="draws")
    return figure
