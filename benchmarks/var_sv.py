"""A VAR with 18 variables, 4 lags, stochastic volatility and a horseshoe prior, against the R package bayesianVARs."""

import warnings

import bvarjax as bv
from benchmarks.common import Options, dataset, main, pinned, report, run_r, simulated, timed

THIN = 10
PEER_MODELS = {
    "cholesky": "the same model",  # constant relations, and AR(1) log volatilities
    "factor": "its default, one factor",  # cheaper: the equations are independent given the factor
}
PEER = """
sigma <- specify_prior_sigma(data = y, type = "{kind}", cholesky_U_prior = "normal", quiet = TRUE)
phi <- specify_prior_phi(data = y, lags = {lags}L, prior = "HS")
seconds <- function(sweeps) system.time(bvar(
  y, lags = {lags}L, draws = sweeps, burnin = 0L, thin = {thin}L, prior_phi = phi, prior_sigma = sigma, quiet = TRUE
))[["elapsed"]]
short <- min(replicate(2, seconds({thin}L)))
cat("\\n", (min(replicate(3, seconds({sweeps}L + {thin}L))) - short) / {sweeps})
"""


def sweep(options: Options, variables: int, lags: int, sweeps: int, peer_sweeps: int) -> None:
    """One chain on one core. Each time is the difference of two runs, which leaves the set-up out."""
    model = bv.BVAR(lags, bv.priors.Horseshoe(), bv.volatility.CogleySargent(stationary=True))
    data = dataset(options, "us_eighteen_variables.csv", 238, 18) if variables == 18 else simulated(238, variables)
    data = data / data.std()  # The peer's prior has no units.

    def ours(sweeps: int) -> float:
        settings = {"num_samples": sweeps // THIN, "thin": THIN, "num_warmup": 0, "num_chains": 1}
        return timed(lambda: bv.fit(model, data, progress=False, **settings))[0]

    report(f"{variables} variables: first call", ours(THIN), "s")
    with pinned(1):
        mine = (min(ours(sweeps + THIN) for _ in range(3)) - min(ours(THIN) for _ in range(2))) / sweeps
        for kind, label in PEER_MODELS.items():
            peer = run_r("bayesianVARs", PEER.format(kind=kind, lags=lags, thin=THIN, sweeps=peer_sweeps), data)
            against = None if peer is None else 1000 * peer[0]
            report(f"{variables} variables: a sweep on one core; peer: {label}", 1000 * mine, "ms", against)


def run(options: Options) -> None:
    """The time of a sweep, against both of the peer's volatility models."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    if options.quick:
        sweep(options, 3, 1, 500, THIN)
        return
    sweep(options, 18, 4, 1000, 100)


if __name__ == "__main__":
    main(run)
