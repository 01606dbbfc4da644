"""15 quarterly series with stochastic volatility and outliers: the cost of forecasts with an ESS of 400."""

import tempfile
import time
import warnings
from pathlib import Path

import bvarjax as bv
from benchmarks.common import Options, dataset, main, report, simulated
from replications.fifteen_series import MODELS, READ

MIN_ESS, MOST_SECONDS = 400, 200


def run(options: Options) -> None:
    """Each time includes compilation, warm-up and the checks of convergence."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = simulated(80, 3) if options.quick else dataset(options, "fred_qd_2025.csv", 260, 15, **READ)
    goal = {"num_samples": 50, "num_warmup": 50} if options.quick else {"min_ess": MIN_ESS, "max_seconds": MOST_SECONDS}
    for name in list(MODELS)[: 1 if options.quick else None]:
        start = time.process_time()
        fit = bv.fit(MODELS[name], data, monitor="forecast", progress=False, **goal)
        report(f"{name}: CPU time", time.process_time() - start, "s")
        forecasts = fit.diagnostics().tables["Convergence of the forecasts"]
        report(f"{name}: least ESS of the forecasts", forecasts["ess"].min(), "draws")
        report(f"{name}: their largest R-hat", forecasts["r_hat"].max(), "")
        with tempfile.TemporaryDirectory() as folder:
            fit.save(path := Path(folder, "fit.nc"))
            report(f"{name}: saved file", path.stat().st_size / 1e6, "MB")


if __name__ == "__main__":
    main(run)
