"""How a fit with its forecast and volatilities grows from 200 to 2,000 dates, in each family of models."""

import tracemalloc
import warnings
from typing import Any

import bvarjax as bv
from benchmarks.common import Options, fastest, main, report, simulated

PRIOR = bv.priors.Conjugate(0.05, 2, 100, 3, 3)
MODELS = {
    "BVAR": bv.BVAR(2, PRIOR),
    "TVPVAR": bv.TVPVAR(2, bv.priors.TrainingSample(12, k_q=0.01), bv.volatility.CogleySargent()),
    "KernelVAR": bv.KernelVAR(2, PRIOR),
    "KernelVAR, optimised": bv.KernelVAR(2),
    "KernelVAR, cov varies": bv.KernelVAR(2, PRIOR, varying="cov"),
    "DFM": bv.DFM(1, 2, prior=PRIOR),
}


def cost(model: Any, dates: int) -> tuple[float, float]:
    """The seconds once compiled, and the peak of the memory that Python and NumPy allocate."""
    data = simulated(dates, 3)

    def job() -> None:
        fit = bv.fit(model, data, num_samples=200, num_warmup=0, progress=False)
        fit.forecast(8)
        fit.volatility()

    seconds = fastest(job, 2)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def run(options: Options) -> None:
    """The ratio of the long sample's cost to the short one's."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    for name in list(MODELS)[: 1 if options.quick else None]:
        short, long = (cost(MODELS[name], dates) for dates in (200, 2000))
        report(f"{name}: growth in time", long[0] / short[0], "times")
        report(f"{name}: growth in memory", long[1] / short[1], "times")


if __name__ == "__main__":
    main(run)
