"""16 monthly series with 12 lags, stochastic volatility and outliers: the cost of effective draws of a forecast."""

import time
import warnings

import numpy as np

import bvarjax as bv
from benchmarks.common import Options, dataset, effective, main, report, simulated


def run(options: Options) -> None:
    """CPU time, compilation and warm-up included. The forecasts' spread shows the volatilities' mixing."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = simulated(120, 3) if options.quick else dataset(options, "ccmm_fredmd16.csv", 745, 16)
    lags, draws, thin = (2, 50, 1) if options.quick else (12, 1000, 5)
    model = bv.BVAR(lags, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), tails=bv.tails.Outliers())
    start = time.process_time()
    fit = bv.fit(model, data, num_samples=draws, num_warmup=draws // 2, thin=thin, progress=False)
    paths = fit.forecast(12).draws.to_numpy()
    report(f"2 chains of {draws * thin} sweeps, and a 12-month forecast", (time.process_time() - start) / 60, "CPU min")
    distances = np.abs(paths - np.median(paths, axis=(0, 1)))
    report("least ESS of the forecasts", effective(paths), "draws")
    report("least ESS of their distances from the median", effective(np.log(distances)), "draws")


if __name__ == "__main__":
    main(run)
