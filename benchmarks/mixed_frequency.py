"""Mixed-frequency VARs: against the R package mfbvar on its US data, and with 20 monthly series and one quarterly."""

import warnings

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, effective, main, pinned, report, run_r, simulated, timed

LAGS, THIN = 4, 10
PEER = """
prior <- set_prior(Y = y, freq = c("m", "m", "q"), n_lags = {lags}, n_reps = {sweeps}, n_burnin = 1, n_fcst = 0)
seconds <- system.time(fit <- estimate_mfbvar(prior, prior = "minn", variance = "iw"))[["elapsed"]]
cat("\\n", seconds / {sweeps}, fit$Pi)
"""


def mixed(months: int, monthly: int) -> pd.DataFrame:
    """Simulated monthly series, every other one a month late, and the quarterly means of one more."""
    data = simulated(months, monthly + 1).set_axis(pd.period_range("1980-01", periods=months, freq="M"))
    data.iloc[-1, :-1:2] = np.nan
    quarterly = data.iloc[:, -1].groupby(data.index.asfreq("Q")).mean()
    return bv.combine(data.iloc[:, :-1], quarterly[:-1])


def like_mfbvar(data: pd.DataFrame) -> bv.BVAR:
    """mfbvar's default conjugate prior, whose scales are each series' own AR(4) residual variance."""
    scales = []
    for name in data:
        rows = np.lib.stride_tricks.sliding_window_view(data[name].dropna(), 5)
        scales.append(np.linalg.lstsq(np.c_[rows[:, :-1], np.ones(len(rows))], rows[:, -1])[1][0] / len(rows))
    var = np.append(1e4, 0.2**2 / np.outer(np.arange(1, LAGS + 1) ** 2, scales))
    prior = bv.priors.NormalInverseWishart(var=var, scale=scales, df=len(scales) + 2)
    return bv.BVAR(LAGS, prior, aggregation={data.columns[-1]: "mean"})


def sweep(model: bv.BVAR, data: pd.DataFrame, sweeps: int) -> tuple[float, bv.Fit]:
    """The seconds of one chain's sweep on one core, as the difference of two runs, and the longer run's fit."""

    def run(sweeps: int) -> tuple[float, bv.Fit]:
        settings = {"num_samples": sweeps // THIN, "thin": THIN, "num_warmup": 0, "num_chains": 1}
        return timed(lambda: bv.fit(model, data, progress=False, **settings))

    run(THIN)
    with pinned(1):
        seconds, fit = run(sweeps + THIN)
        return (seconds - run(THIN)[0]) / sweeps, fit


def against_mfbvar(options: Options, sweeps: int) -> None:
    """The same model in both packages. Their effective draws are those of the slowest coefficient."""
    if options.data is None:
        print("  (simulated data stand in for mf_usa.csv)")
    data = mixed(464, 2) if options.data is None else bv.read(options.data / "mf_usa.csv")
    seconds, fit = sweep(like_mfbvar(data), data, sweeps)
    with pinned(1):
        peer = run_r("mfbvar", PEER.format(lags=LAGS, sweeps=sweeps // 4), data)
    report("3 series: a sweep on one core", 1000 * seconds, "ms", None if peer is None else 1000 * peer[0])
    theirs = None if peer is None else effective(peer[1:].reshape(1, sweeps // 4, -1)) / (peer[0] * (sweeps // 4))
    ours = effective(fit.posterior["coefs"]) / (seconds * sweeps)
    report("3 series: effective draws on one core", ours, "per s", theirs, higher=True)


def run(options: Options) -> None:
    """The time of a sweep, and how it grows with the dates."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    against_mfbvar(options, 400 if options.quick else 12_000)
    if options.quick:
        return
    model = bv.BVAR(6, bv.priors.Conjugate(0.05, 2.0, 100.0, 3.0, 3.0), aggregation={"y21": "growth"})
    for years in (40, 160):
        seconds, fit = sweep(model, mixed(12 * years, 20), 16_000 // years)
        report(f"21 series, 6 lags, {years} years: a sweep on one core", 1000 * seconds, "ms")


if __name__ == "__main__":
    main(run)
