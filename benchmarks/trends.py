"""What trends and a floor add to a sweep, how that grows with the dates, and how fast the r-star model mixes."""

import dataclasses
import time
import warnings

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, effective, main, report, simulated
from replications import r_star

MINNESOTA = bv.priors.Minnesota(0.05, 0.01, 100, 2)
MODELS = {
    "recommended": bv.BVAR(4, MINNESOTA, bv.volatility.OrderInvariant(), tails=bv.tails.Outliers(common=True)),
    "CogleySargent": bv.BVAR(4, MINNESOTA, bv.volatility.CogleySargent()),
    "constant covariance": bv.BVAR(4, bv.priors.IndependentNormalWishart()),
}


def sweep_seconds(model: bv.BVAR, data: pd.DataFrame, sweeps: int) -> float:
    """The CPU time of a sweep, from the difference between a long run and a short one."""

    def seconds(thin: int) -> float:
        start = time.process_time()
        bv.fit(model, data, num_samples=10, num_warmup=0, thin=thin, num_chains=1, progress=False)
        return time.process_time() - start

    short = min(seconds(1) for _ in range(4))  # The first compiles.
    return (min(seconds(1 + sweeps // 10) for _ in range(2)) - short) / sweeps


def repeated(data: pd.DataFrame, times: int) -> pd.DataFrame:
    """A longer sample with the same posterior, nearly."""
    return pd.concat([data] * times, ignore_index=True)


def run(options: Options) -> None:
    """Four series and four lags, over 240 quarters and then 960."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data, sweeps = simulated(240, 4), 50 if options.quick else 1500
    for name in list(MODELS)[-1 if options.quick else 0 :]:
        trending = dataclasses.replace(MODELS[name], trends=bv.Trends())
        plain, ours = (sweep_seconds(model, data, sweeps) for model in (MODELS[name], trending))
        report(f"{name}: a sweep with trends", 1e3 * ours, "ms")
        report(f"{name}: over a sweep without them", ours / plain, "times")
    if options.quick:
        return
    report(
        "trends: growth with four times the dates",
        sweep_seconds(trending, repeated(data, 4), sweeps // 3) / ours,
        "times",
    )
    floored = dataclasses.replace(MODELS[name], floor={"y1": float(np.quantile(data["y1"], 0.25))})
    short, long = (sweep_seconds(floored, repeated(data, times), sweeps // 15) for times in (4, 16))
    report("a floor: growth from 240 censored values to four times as many", long / short, "times")
    if options.data is not None:
        start = time.process_time()
        fit = bv.fit(r_star.model(), r_star.sample(options.data / "rstar_data.csv"), thin=20, progress=False)
        seconds = time.process_time() - start
        least = min(effective(fit.posterior[name]) for name in fit.posterior)
        report("r-star: CPU time, with compilation", seconds, "s")
        report("r-star: least ESS of the trends", effective(fit.posterior["trends"]), "draws")
        report("r-star: least ESS of anything", least, "draws")


if __name__ == "__main__":
    main(run)
