"""A sweep of the TVP-VAR with 20 series under the triple gamma prior, on one core, against R's shrinkTVPVAR."""

import warnings

import bvarjax as bv
from benchmarks.common import Options, fastest, main, pinned, report, run_r, simulated, timed

PEER = """
seconds <- function(sweeps) system.time(shrinkTVPVAR(
  y, p = 2, mod_type = "triple", niter = sweeps + 4, nburn = sweeps, display_progress = FALSE
))[["elapsed"]]
short <- seconds(2)
cat("\\n", (seconds({sweeps} + 2) - short) / {sweeps})
"""


def run(options: Options) -> None:
    """Both have drifting relations between the errors, and stochastic volatility."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    series, sweeps, peer_sweeps = (3, 10, 10) if options.quick else (20, 100, 40)
    model, data = bv.TVPVAR(2, bv.priors.TripleGamma()), simulated(242, series)

    def sample(count: int) -> None:
        bv.fit(model, data, num_samples=1, thin=count, num_warmup=0, num_chains=1, progress=False)

    report("first call", timed(lambda: sample(1))[0], "s")
    with pinned(1):
        ours = (fastest(lambda: sample(sweeps + 1), 2) - fastest(lambda: sample(1), 2)) / sweeps
        peer = run_r("shrinkTVPVAR", PEER.format(sweeps=peer_sweeps), data)
    report(f"sweep: {series} series, 2 lags", 1e3 * ours, "ms", None if peer is None else 1e3 * peer[0])


if __name__ == "__main__":
    main(run)
