"""The largest model of Korobilis (2014), 7 variables and 4 lags, under all six priors at default settings."""

import argparse
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import bvarjax as bv

GROWTH = ["GDPC1", "GDPCTPI", "PAYEMS", "PPIACO", "DGOERG3Q086SBEA"]
SERIES = [*GROWTH[:2], "TB3MS", "UNRATE", *GROWTH[2:]]


def main() -> None:
    """Print, for each prior, whether the draws are finite, how well they mix, and the cost."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="FRED-QD, as the Federal Reserve Bank of St. Louis publishes it")
    path = parser.parse_args().data
    data = bv.read(path, columns=SERIES, transform=dict.fromkeys(GROWTH, "growth"), start="1959Q2", end="2013Q2")
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    for threshold in ("soft", "hard"):
        for hyperprior in ("noninformative", "subjective", "objective"):
            began = time.process_time()
            fit = bv.fit(bv.TVPVAR(4, bv.priors.DataBased(hyperprior, threshold)), data, progress=False)
            finite = all(np.isfinite(draws).all() for draws in fit.posterior.values())
            r_hat = fit.diagnostics().tables["Convergence"].r_hat
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
            print(
                f"{threshold} {hyperprior:<14} finite {finite}  k_q {fit.hyperparameters['k_q']:.2g}  "
                f"R-hat of coefs {r_hat['coefs']:.2f}  {time.process_time() - began:.0f} CPU s  peak {peak:.2f} GB",
                flush=True,
            )
            del fit


if __name__ == "__main__":
    main()
