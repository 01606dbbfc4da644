"""What trends and a floor add to a sweep, how that grows with the dates, and how fast the r-star model mixes."""

import dataclasses
import time
import warnings

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, effective, main, report, simulated
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import as_float64
from bvarjax.data.observations import observe
from bvarjax.inference.chains import Chain, advance, start
from replications import r_star

MINNESOTA = bv.priors.Minnesota(0.05, 0.01, 100, 2)
MODELS = {
    "recommended": bv.BVAR(4, MINNESOTA, bv.volatility.OrderInvariant(), tails=bv.tails.Outliers(common=True)),
    "CogleySargent": bv.BVAR(4, MINNESOTA, bv.volatility.CogleySargent()),
    "constant covariance": bv.BVAR(4, bv.priors.IndependentNormalWishart()),
}


def sweep_seconds(model: bv.BVAR, data: pd.DataFrame, sweeps: int) -> float:
    """The least CPU time of a sweep over several runs of the compiled chain, after one that warms it up."""
    with runtime.computing():
        problem = model.prepare(observe(data))
        chain = Chain.of(problem, as_float64(problem.model), Settings(num_warmup=sweeps))
        state, times = runtime.call(start, chain), []
        for done in range(6):
            before = time.process_time()
            state, _ = runtime.call(advance, chain, state, *np.array([done * sweeps, 1, sweeps]))
            times.append(time.process_time() - before)
    return min(times[1:]) / sweeps


def repeated(data: pd.DataFrame, times: int) -> pd.DataFrame:
    """A longer sample with the same posterior, nearly."""
    return pd.concat([data] * times, ignore_index=True)


def run(options: Options) -> None:
    """Four series and four lags, over 240 quarters and then 960."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data, sweeps = simulated(240, 4), 50 if options.quick else 300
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
    short, long = (sweep_seconds(floored, repeated(data, times), sweeps // 10) for times in (4, 16))
    report("a floor: growth from 240 censored values to four times as many", long / short, "times")
    if options.data is not None:
        before = time.process_time()
        fit = bv.fit(r_star.model(), r_star.sample(options.data / "rstar_data.csv"), thin=20, progress=False)
        seconds = time.process_time() - before
        least = min(effective(fit.posterior[name]) for name in fit.posterior)
        report("r-star: CPU time, with compilation", seconds, "s")
        report("r-star: least ESS of the trends", effective(fit.posterior["trends"]), "draws")
        report("r-star: least ESS of anything", least, "draws")


if __name__ == "__main__":
    main(run)
