"""The kernel VAR on 87 series with 4 lags, against a plain SciPy loop over dates, and its samplers on 17 series."""

import numpy as np
import pandas as pd
import scipy.linalg

import bvarjax as bv
from benchmarks.common import Options, dataset, effective, fastest, fastest_peer, main, peak_memory, report, timed

LAGS = 4


def panel(options: Options, series: int) -> pd.DataFrame:
    """The first complete series of FRED-QD, transformed, over 1960Q1 to 2023Q2."""
    data = dataset(options, "fred_qd_2025.csv", 282, series, transform=True)
    return data.loc["1960Q1":"2023Q2"].dropna(axis=1).iloc[:, :series]


def scipy_means(data: pd.DataFrame, hyperparameters: pd.Series, own_lag_mean: np.ndarray) -> tuple[np.ndarray, ...]:
    """The posterior means at every date as the formulas read: weighted cross-products and a Cholesky solve."""
    values, h = data.to_numpy(), hyperparameters
    y, n = values[LAGS:], values.shape[1]
    x = np.column_stack([np.ones(len(y)), *(values[LAGS - lag : -lag] for lag in range(1, LAGS + 1))])
    own = [x[:, [0, *range(1 + i, x.shape[1], n)]] for i in range(n)]
    s2 = np.array([np.mean((y[:, i] - z @ np.linalg.lstsq(z, y[:, i])[0]) ** 2) for i, z in enumerate(own)])
    precision = np.append(1 / h.intercept_var, np.arange(1, LAGS + 1)[:, None] ** h.lag_decay * s2 / h.lag_var)
    mean = np.eye(x.shape[1], n, -1) * own_lag_mean
    pull = precision[:, None] * mean
    scale = np.diag(h.cov_scale * s2) + mean.T @ pull
    coefs, cov = np.empty((len(y), *mean.shape)), np.empty((len(y), n, n))
    for date in range(len(y)):
        w = np.exp(-0.5 * (np.arange(len(y)) - date) ** 2 / len(y))
        w *= w.sum() / (w @ w)
        wx, wy = np.sqrt(w)[:, None] * x, np.sqrt(w)[:, None] * y
        products, right = wx.T @ wx, wx.T @ wy + pull
        products[np.diag_indices_from(products)] += precision
        factor = scipy.linalg.cho_factor(products, check_finite=False)
        coefs[date] = scipy.linalg.cho_solve(factor, right, check_finite=False)
        cov[date] = (scale + wy.T @ wy - right.T @ coefs[date]) / (h.cov_df + w.sum())
    return coefs, cov


def closed_form(data: pd.DataFrame) -> None:
    """The default model from data to forecast, then its means alone, warm."""
    name = f"KernelVAR, {data.shape[1]} series"
    seconds, fit = timed(lambda: bv.fit(bv.KernelVAR(LAGS), data))
    report(f"{name}: first fit, five hyperparameters optimised", seconds, "s")
    report(f"{name}: first means at all dates", timed(lambda: fit.mean("coefs"))[0], "s")
    report(f"{name}: first forecast, 8 quarters", timed(lambda: fit.forecast(8))[0], "s")
    report(f"{name}: peak memory so far", peak_memory(), "GB")

    hyperparameters = fit.hyperparameters.drop("bandwidth", errors="ignore")
    own_lag_mean = fit.summary().tables["Prior mean of the own first lag"].to_numpy()[0]
    fixed = bv.KernelVAR(LAGS, bv.priors.Conjugate(**hyperparameters))

    def ours() -> tuple[np.ndarray, ...]:
        again = bv.fit(fixed, data)
        return again.mean("coefs").to_numpy(), again.mean("cov").to_numpy()

    def peer() -> tuple[np.ndarray, ...]:
        return scipy_means(data, hyperparameters, own_lag_mean)

    gap = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(ours(), peer(), strict=True))
    report(f"{name}: largest relative gap to SciPy's means", gap, "")
    report(f"{name}: fit and means at all dates, warm", fastest(ours), "s", fastest_peer(peer))


def samplers(data: pd.DataFrame, draws: int) -> None:
    """Sweeps of the two Gibbs samplers, set-up included, and how well they mix."""
    prior = bv.priors.Conjugate(lag_var=0.05, lag_decay=2.0, intercept_var=100.0, cov_df=3.0, cov_scale=3.0)
    settings = {"num_chains": 1, "progress": False}
    for varying, kept in (("coefs", "cov"), ("cov", "coefs")):
        model, name = bv.KernelVAR(LAGS, prior, varying=varying), f"KernelVAR, {data.shape[1]} series, {varying} vary"
        bv.fit(model, data, num_samples=1, num_warmup=0, **settings)
        seconds, fit = timed(lambda model=model: bv.fit(model, data, num_samples=draws, num_warmup=50, **settings))
        report(f"{name}: sweep", 1000 * seconds / (draws + 50), "ms")
        report(f"{name}: least effective share of draws", effective(fit._estimate.draws[kept]) / draws, "")


def run(options: Options) -> None:
    """Report every figure."""
    closed_form(panel(options, 2 if options.quick else 87))
    samplers(panel(options, 2 if options.quick else 17), 100 if options.quick else 400)


if __name__ == "__main__":
    main(run)
