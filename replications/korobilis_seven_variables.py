"""The largest model of Korobilis (2014), 7 variables and 4 lags, under all six priors at default settings."""

import argparse
import itertools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import peak_memory

GROWTH = ["GDPC1", "GDPCTPI", "PAYEMS", "PPIACO", "DGOERG3Q086SBEA"]
SERIES = [*GROWTH[:2], "TB3MS", "UNRATE", *GROWTH[2:]]


def row(data: pd.DataFrame, threshold: str, hyperprior: str) -> str:
    """Fit one prior, and describe the result as a row of a Markdown table."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    fit = bv.fit(bv.TVPVAR(4, bv.priors.DataBased(hyperprior, threshold)), data, progress=False)
    finite = all(np.isfinite(draws).all() for draws in fit.posterior.values())
    r_hat = fit.diagnostics().tables["Convergence"].r_hat
    return (
        f"| {threshold} | {hyperprior} | {'yes' if finite else 'no'} | {fit.hyperparameters['k_q']:.1e} "
        f"| {r_hat['coefs']:.2f} | {time.process_time():.0f} | {peak_memory():.2f} |"
    )


def main() -> None:
    """Print whether the draws are finite, how well they mix, and the cost. Each fit has a process of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="FRED-QD, as the Federal Reserve Bank of St. Louis publishes it")
    path = parser.parse_args().data
    data = bv.read(path, columns=SERIES, transform=dict.fromkeys(GROWTH, "growth"), start="1959Q2", end="2013Q2")
    print(f"| Threshold | Hyperprior | Finite | k_q | R-hat of coefs | CPU seconds | Peak GB |\n|{'---|' * 7}")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for prior in itertools.product(("soft", "hard"), ("noninformative", "subjective", "objective")):
            print(pool.submit(row, data, *prior).result(), flush=True)


if __name__ == "__main__":
    main()
