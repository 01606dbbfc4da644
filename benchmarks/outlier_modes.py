"""Five quarterly series through 2020, with outliers by series or in common: the cost of a converged posterior."""

import time
import warnings

import bvarjax as bv
from benchmarks.common import Options, dataset, main, report, simulated

MIN_ESS, MOST_SECONDS = 400, 900


def run(options: Options) -> None:
    """Each time includes compilation, warm-up and the checks of convergence."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = simulated(80, 3) if options.quick else dataset(options, "chan_macro5.csv", 216, 5)
    goal = {"num_samples": 50, "num_warmup": 50} if options.quick else {"min_ess": MIN_ESS, "max_seconds": MOST_SECONDS}
    for name, common in {"common": True, "by series": False}.items():
        model = bv.BVAR(
            4, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), tails=bv.tails.Outliers(common=common)
        )
        start = time.process_time()
        fit = bv.fit(model, data, progress=False, **goal)
        report(f"{name}: CPU time", time.process_time() - start, "s")
        report(f"{name}: sweeps of a chain", fit._estimate.settings.sweeps, "")
        table = fit.diagnostics().tables["Convergence"]
        report(f"{name}: least ESS, which is of {table['ess'].idxmin()}", table["ess"].min(), "draws")
        report(f"{name}: largest R-hat", table["r_hat"].max(), "")


if __name__ == "__main__":
    main(run)
