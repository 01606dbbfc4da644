"""A default fit and forecast of 100 FRED-QD series with 4 lags and a common volatility: cost and convergence."""

import argparse
import time
from pathlib import Path

import numpy as np

import bvarjax as bv
from benchmarks.common import peak_memory


def main() -> None:
    """The sample runs from 1960 to 2024, and has the first 100 series that are complete."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="FRED-QD as published")
    panel = bv.read(parser.parse_args().data, transform=True, start="1960Q1", end="2024Q4")
    start = time.process_time()
    fit = bv.fit(bv.BVAR(4, volatility=bv.volatility.Common()), panel.dropna(axis=1).iloc[:, :100])
    fitted = time.process_time()
    print(fit.diagnostics(), f"\nFit: {(fitted - start) / 60:.1f} CPU minutes", flush=True)
    if not np.isfinite(fit.forecast(8).draws).all():
        raise SystemExit("The forecast is not finite.")
    print(f"Forecast of 8 quarters: {time.process_time() - fitted:.1f} CPU seconds")
    print(f"Peak memory: {peak_memory():.1f} GB")


if __name__ == "__main__":
    main()
