"""32 TVP-VAR fits to samples of different length: their compilations, and two cores against one."""

import warnings

import bvarjax as bv
from benchmarks.common import Options, dataset, main, pinned, report, timed
from bvarjax.core import program, runtime


def run(options: Options) -> None:
    warnings.simplefilter("ignore", bv.ConvergenceWarning)  # The chains are short on purpose.
    data = dataset(options, "us_three_variables.csv", 215, 3)
    samples = [data.iloc[: len(data) - cut] for cut in range(32)]
    sweeps = 10 if options.quick else 500

    def fit(count: int) -> None:
        bv.fit_many(bv.TVPVAR(2), samples[:count], num_chains=1, num_warmup=sweeps, num_samples=sweeps, progress=False)

    fit(1)
    programs = program.programs_built
    seconds = {}
    for cores in range(1, min(runtime.cores(), 2) + 1):
        with pinned(cores):
            seconds[cores] = timed(lambda: fit(32))[0]
    report("programs compiled for 1 fit", programs, "")
    report("further programs compiled for 32 fits", program.programs_built - programs, "")
    report(f"32 fits of {2 * sweeps:,} sweeps on one core", seconds[1], "s")
    if 2 in seconds:
        report("the same on two cores, against one", seconds[2], "s", seconds[1])


if __name__ == "__main__":
    main(run)
