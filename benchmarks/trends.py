"""What trends and a floor add to a sweep, how that grows with the dates, and how fast they mix."""

import dataclasses
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, effective, main, report, simulated
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import as_float64
from bvarjax.data.observations import observe
from bvarjax.inference.chains import Chain, advance, start
from replications import r_star, shadow_rate

TURNS = 10
MINNESOTA = bv.priors.Minnesota(0.05, 0.01, 100, 2)
MODELS = {
    "OrderInvariant and outliers": bv.BVAR(
        4, MINNESOTA, bv.volatility.OrderInvariant(), tails=bv.tails.Outliers(common=True)
    ),
    "CogleySargent": bv.BVAR(4, MINNESOTA, bv.volatility.CogleySargent()),
    "constant covariance": bv.BVAR(4, bv.priors.IndependentNormalWishart()),
}


def sweep_seconds(sweeps: int, *fits: tuple[bv.BVAR, pd.DataFrame]) -> np.ndarray:
    """The least CPU time of each fit's sweep. The chains take turns, so that the machine's load hits all alike."""
    with runtime.computing():
        problems = [model.prepare(observe(data)) for model, data in fits]
        chains = [Chain.of(each, as_float64(each.model), Settings(num_warmup=sweeps)) for each in problems]
        states, times = [runtime.call(start, chain) for chain in chains], np.empty((TURNS, len(fits)))
        for turn, place in np.ndindex(times.shape):
            before, counts = time.process_time(), np.array([turn * sweeps, 1, sweeps])
            states[place], *_ = runtime.call(advance, chains[place], states[place], *counts)
            times[turn, place] = time.process_time() - before
    return times[1:].min(axis=0) / sweeps


def repeated(data: pd.DataFrame, times: int) -> pd.DataFrame:
    """A longer sample with the same posterior, nearly."""
    return pd.concat([data] * times, ignore_index=True)


def spell_ess(folder: Path) -> float:
    """The least effective sample size of the shadow rate, among four monthly series with stochastic volatility."""
    data = bv.read(folder / "shadow_rate_data.csv", columns=["FEDFUNDS", "UNRATE", "PCEPI", "INDPRO"], end="2019-12")
    model = dataclasses.replace(shadow_rate.model(data.columns), lags=6)
    fit = bv.fit(model, data, num_samples=4000, num_warmup=300, num_chains=1, progress=False)
    return effective(fit.posterior["missing_values"])


def run(options: Options) -> None:
    """Four series and four lags, over 240 quarters and then 960."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data, sweeps = simulated(240, 4), 50 if options.quick else 200
    for name in list(MODELS)[-1 if options.quick else 0 :]:
        trending = dataclasses.replace(MODELS[name], trends=bv.Trends())
        plain, ours = sweep_seconds(sweeps, (MODELS[name], data), (trending, data))
        report(f"{name}: a sweep with trends", 1e3 * ours, "ms")
        report(f"{name}: over a sweep without them", ours / plain, "times")
    if options.quick:
        return
    short, long = sweep_seconds(sweeps // 3, (trending, data), (trending, repeated(data, 4)))
    report("trends: growth with four times the dates", long / short, "times")
    floored = dataclasses.replace(MODELS[name], floor={"y1": float(np.quantile(data["y1"], 0.25))})
    short, long = sweep_seconds(sweeps // 10, (floored, repeated(data, 4)), (floored, repeated(data, 16)))
    report("a floor: growth from 240 censored values to four times as many", long / short, "times")
    if options.data is not None:
        before = time.process_time()
        fit = bv.fit(r_star.model(), r_star.sample(options.data / "rstar_data.csv"), thin=20, progress=False)
        seconds = time.process_time() - before
        least = min(effective(fit.posterior[name]) for name in fit.posterior)
        report("r-star: CPU time, with compilation", seconds, "s")
        report("r-star: least ESS of the trends", effective(fit.posterior["trends"]), "draws")
        report("r-star: least ESS of anything", least, "draws")
        report("a floor: least ESS of 85 months in 4,000 sweeps", spell_ess(options.data), "draws")


if __name__ == "__main__":
    main(run)
