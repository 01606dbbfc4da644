"""The conjugate VAR on 100 FRED-QD series with 4 lags: optimised, drawn from and forecast, and its peak memory."""

import numpy as np

import bvarjax as bv
from benchmarks.common import Options, dataset, main, report, timed


def run(options: Options) -> None:
    panel = dataset(options, "fred_qd_2025.csv", 240, 100, transform=True, start="1960Q1", end="2019Q4")
    data = panel.dropna(axis=1).iloc[:, : 10 if options.quick else 100]
    seconds, fit = timed(lambda: bv.fit(bv.BVAR(lags=4), data, progress=False))
    report(f"{data.shape[1]} series: optimum and 2,000 draws, with compilation", seconds, "s")
    seconds, forecast = timed(lambda: fit.forecast(8))
    report("forecast of 8 quarters", seconds, "s")
    if not np.isfinite(forecast.draws).all():
        raise SystemExit("The forecast is not finite.")


if __name__ == "__main__":
    main(run)
