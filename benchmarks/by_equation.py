"""How well TVP-VARs without a training sample mix, against the plain sampler of all equations together."""

import time
import warnings
from unittest import mock

import jax
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, main, report
from bvarjax.core import program
from bvarjax.models.tvp.drifting import _Drifting
from bvarjax.models.tvp.sampler import DriftingSteps
from replications.korobilis_seven_variables import READ, SERIES

THIN = 8
CASES = {  # The model, its series and the sweeps of a chain.
    "hard": (bv.TVPVAR(2, bv.priors.DataBased()), 4, 8000),
    "soft": (bv.TVPVAR(2, bv.priors.DataBased(threshold="soft")), 4, 8000),
    "Minnesota": (bv.TVPVAR(2, bv.priors.Minnesota()), 4, 8000),
    "hard, 7 series": (bv.TVPVAR(4, bv.priors.DataBased()), 7, 4000),
}


def measure(model: bv.TVPVAR, data: pd.DataFrame, sweeps: int) -> tuple[float, int]:
    """The CPU seconds that two chains take once compiled, and their least bulk ESS over `coefs` and `cov`."""
    program.forget()
    jax.clear_caches()
    bv.fit(model, data, num_samples=1, num_warmup=0, progress=False)
    began = time.process_time()
    fit = bv.fit(model, data, num_samples=sweeps // THIN, thin=THIN, num_warmup=sweeps // 16, progress=False)
    seconds = time.process_time() - began
    return seconds, fit.diagnostics().tables["Convergence"]["ess"][["coefs", "cov"]].min()


def compare(name: str, model: bv.TVPVAR, data: pd.DataFrame, sweeps: int) -> None:
    """Both samplers, for the same number of sweeps."""
    seconds, size = measure(model, data, sweeps)
    with mock.patch.object(_Drifting, "steps_class", lambda _: DriftingSteps):
        plain_seconds, plain_size = measure(model, data, sweeps)
    report(f"{name}: least effective draws", size, "", plain_size, higher=True)
    report(f"{name}: least effective draws", size / seconds, "/CPU s", plain_size / plain_seconds, higher=True)


def run(options: Options) -> None:
    """Every case, or a token run of the first."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data = dataset(options, "fred_qd_2025.csv", 217, len(SERIES), **READ)
    for name, (model, count, sweeps) in list(CASES.items())[: 1 if options.quick else None]:
        compare(name, model, data.iloc[:, :count], 64 if options.quick else sweeps)


if __name__ == "__main__":
    main(run)
