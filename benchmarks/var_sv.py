"""Sweeps of VARs with stochastic volatility and a horseshoe prior, against the R packages bayesianVARs and bsvars."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, main, pinned, report, run_r, simulated, timed
from bvarjax.volatility.base import Volatility

THIN = 10
BAYESIAN_VARS = """
sigma <- specify_prior_sigma(data = y, type = "%s", cholesky_U_prior = "normal", quiet = TRUE)
phi <- specify_prior_phi(data = y, lags = lags, prior = "HS")
run <- function(sweeps) bvar(
  y, lags = lags, draws = sweeps, burnin = 0L, thin = thin, prior_phi = phi, prior_sigma = sigma, quiet = TRUE
)
"""
BSVARS = """
model <- specify_bsvar_sv$new(y, p = lags, B = matrix(TRUE, ncol(y), ncol(y)))
run <- function(sweeps) estimate(model, S = sweeps, thin = thin, show_progress = FALSE)
"""
TIMER = """
seconds <- function(sweeps) system.time(run(sweeps))[["elapsed"]]
short <- min(replicate(2, seconds(thin)))
cat("\\n", (min(replicate(2, seconds(sweeps + thin))) - short) / sweeps)
"""


class Case(NamedTuple):
    """One of our volatilities, and the peer's model that is the same."""

    volatility: Callable[[], Volatility]  # Building one starts JAX, which must wait until the process is pinned.
    package: str
    script: str


CHOLESKY = Case(lambda: bv.volatility.CogleySargent(stationary=True), "bayesianVARs", BAYESIAN_VARS % "cholesky")
FACTOR = Case(bv.volatility.Factor, "bayesianVARs", BAYESIAN_VARS % "factor")  # its default
INVARIANT = Case(bv.volatility.OrderInvariant, "bsvars", BSVARS)


def sweep(case: Case, data: pd.DataFrame, lags: int, sweeps: int, peer_sweeps: int) -> None:
    """One chain on one core. Each time is the difference of two runs, which leaves the set-up out."""
    model = bv.BVAR(lags, bv.priors.Horseshoe(), case.volatility())
    data = data / data.std()  # The peers' priors have no units.
    name = f"{type(model.volatility).__name__}, {data.shape[1]} variables"

    def ours(sweeps: int) -> float:
        settings = {"num_samples": sweeps // THIN, "thin": THIN, "num_warmup": 0, "num_chains": 1}
        return timed(lambda: bv.fit(model, data, progress=False, **settings))[0]

    report(f"{name}: first call", ours(THIN), "s")
    mine = (min(ours(sweeps + THIN) for _ in range(2)) - min(ours(THIN) for _ in range(2))) / sweeps
    peer = run_r(case.package, f"lags <- {lags}L; thin <- {THIN}L; sweeps <- {peer_sweeps}L{case.script}{TIMER}", data)
    report(f"{name}: a sweep; peer: {case.package}", 1000 * mine, "ms", None if peer is None else 1000 * peer[0])


@pinned(1)
def run(options: Options) -> None:
    """The time of a sweep under each volatility. JAX starts on the one core, so it does not split work over threads."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    if options.quick:
        sweep(FACTOR, simulated(238, 3), 1, 500, THIN)
        return
    large = dataset(options, "us_eighteen_variables.csv", 238, 18)
    sweep(CHOLESKY, large, 4, 500, 100)
    sweep(FACTOR, large, 4, 500, 200)
    sweep(INVARIANT, large, 4, 500, 20)
    sweep(INVARIANT, dataset(options, "chan_macro5.csv", 216, 5), 4, 2000, 300)


if __name__ == "__main__":
    main(run)
