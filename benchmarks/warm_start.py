"""The backtest of a VAR with stochastic volatility and outliers: warm starts at min_ess=200 against the default."""

import time
import warnings
from typing import Any

import numpy as np

import bvarjax as bv
from benchmarks.common import Options, main, report

MODEL = bv.BVAR(4, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), tails=bv.tails.Outliers(common=True))
WARM = {"min_ess": 200, "monitor": "forecast", "warm_start": True}


def backtest(origins: int, **settings: Any) -> tuple[float, bv.Backtest]:
    """The CPU seconds and the result, for the last origins of the shipped data."""
    data, began = bv.datasets.us_macro(), time.process_time()
    start = data.index[-origins]
    result = bv.backtest(MODEL, data, start=start, horizons=[1, 4][: 1 + (origins > 3)], progress=False, **settings)
    return time.process_time() - began, result


def run(options: Options) -> None:
    warnings.simplefilter("ignore", bv.ConvergenceWarning)  # Their number is reported.
    origins, brief = (5, {"num_samples": 20, "num_warmup": 20}) if options.quick else (48, {})
    report("compilation, which the times below leave out", backtest(1, num_samples=10, num_warmup=10)[0], "CPU s")
    (cold_seconds, cold), (warm_seconds, warm) = backtest(origins, **brief), backtest(origins, **WARM)
    report(f"{origins} origins, with warm starts against the default", warm_seconds, "CPU s", cold_seconds)
    report("mean sweeps of a chain", warm.convergence["sweeps"].mean(), "", cold.convergence["sweeps"].mean())
    report("least ESS of the forecasts at any origin", warm.convergence["ess"].min(), "")
    report("largest R-hat of the forecasts at any origin", warm.convergence["r_hat"].max(), "")
    # The origins' simulation errors are all but independent, so their spread gives the error of their mean.
    for score in ("joint_log_score", "log_score", "crps"):
        gaps = (warm.forecasts[score] - cold.forecasts[score]).squeeze("model")
        gaps = gaps.mean("variable", skipna=False) if "variable" in gaps.dims else gaps
        for horizon, own in gaps.to_pandas().items():
            report(
                f"{score}, horizon {horizon}: warm less default",
                own.mean(),
                f"± {own.std() / np.sqrt(own.count()):.2g}",
            )


if __name__ == "__main__":
    main(run)
