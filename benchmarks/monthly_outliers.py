"""16 monthly series with 12 lags, stochastic volatility and outliers: the cost of effective draws of a forecast."""

import time
import warnings

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, main, report, simulated
from bvarjax.inference.mixing import r_hat_and_bulk_ess


def measure(name: str, model: bv.BVAR, data: pd.DataFrame, draws: int, thin: int) -> None:
    """CPU time, compilation and warm-up included. The forecasts' spread shows the volatilities' mixing."""
    start = time.process_time()
    fit = bv.fit(model, data, num_samples=draws, num_warmup=draws // 2, thin=thin, progress=False)
    paths = fit.forecast(12).draws.to_numpy()
    report(f"{name}: 2 x {draws * thin} sweeps", (time.process_time() - start) / 60, "CPU min")
    spread = np.abs(paths - np.median(paths, axis=(0, 1)))
    r_hat, ess = r_hat_and_bulk_ess(np.stack([paths, spread], -1).reshape(2, draws, -1).transpose(2, 0, 1))
    report("least ESS of the 12-month forecasts and of their spread", ess.min(), "draws")
    report("their largest R-hat", r_hat.max(), "")
    report("the posterior's largest R-hat", fit.diagnostics().tables["Convergence"]["r_hat"].max(), "")


def run(options: Options) -> None:
    """One outlier scale for all series under a common volatility, and scales by series under two others."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = simulated(120, 3) if options.quick else dataset(options, "ccmm_fredmd16.csv", 745, 16)
    lags, draws = (2, 50) if options.quick else (12, 1000)
    shared = bv.BVAR(lags, volatility=bv.volatility.Common(), tails=bv.tails.Outliers(common=True))
    measure("Common", shared, data, draws, thin=1)
    if not options.quick:
        for volatility, thin in (bv.volatility.CogleySargent(), 2), (bv.volatility.OrderInvariant(), 5):
            by_series = bv.BVAR(lags, bv.priors.Minnesota(), volatility, tails=bv.tails.Outliers())
            measure(type(volatility).__name__, by_series, data, draws, thin)


if __name__ == "__main__":
    main(run)
