"""How well the default `DataBased` mixes on four series, against the sampler that draws all equations together."""

import time
import warnings
from unittest import mock

import jax
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, main, report
from bvarjax.core import runtime
from bvarjax.models.tvp.choice import Choice
from bvarjax.models.tvp.sampler import Blocks

THIN = 8
READ = {
    "columns": ["GDPC1", "GDPCTPI", "TB3MS", "UNRATE"],
    "transform": {"GDPC1": "growth", "GDPCTPI": "growth"},
    "start": "1959Q2",
    "end": "2013Q2",
}


def measure(data: pd.DataFrame, sweeps: int) -> tuple[float, int]:
    """The CPU seconds that two chains take once compiled, and their least bulk ESS over `coefs` and `cov`."""
    model = bv.TVPVAR(2, bv.priors.DataBased())
    bv.fit(model, data, num_samples=1, num_warmup=0, progress=False)
    began = time.process_time()
    fit = bv.fit(model, data, num_samples=sweeps // THIN, thin=THIN, num_warmup=sweeps // 16, progress=False)
    seconds = time.process_time() - began
    return seconds, fit.diagnostics().tables["Convergence"]["ess"][["coefs", "cov"]].min()


def run(options: Options) -> None:
    """Both samplers, for the same number of sweeps."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    data, sweeps = dataset(options, "fred_qd_2025.csv", 217, 4, **READ), 64 if options.quick else 8000
    seconds, size = measure(data, sweeps)
    runtime._compile.cache_clear()
    jax.clear_caches()
    with mock.patch.object(Choice, "blocks", lambda _: Blocks):
        joint_seconds, joint_size = measure(data, sweeps)
    report("least effective draws", size, "", joint_size, higher=True)
    report("least effective draws", size / seconds, "/CPU s", joint_size / joint_seconds, higher=True)


if __name__ == "__main__":
    main(run)
