"""The Monte Carlo of Petrova (2019), DGPs I to IV, printed beside her Tables 1 to 4.

A bivariate VAR(1) without intercept. Each row gives the bias and root mean squared error of the posterior mean, and
how often the 95% interval holds the truth, for the four coefficients and for the three distinct elements of the
covariance. Errors are pooled over all dates, coverage over ten evenly spaced dates from a random start.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import bvarjax as bv

SIZES = (100, 500, 1000)
TRAINING = 40
COVERAGE_DATES = 10
STATE_SPACE = ("SS-TV", "SS-TVV")

# For each size: bias, RMSE and coverage of the coefficients, then of the covariance.
PAPER = {
    ("I", "QBLL-TV"): [
        (-0.0307, 0.1698, 0.9326, -0.0105, 0.0605, 0.9292),
        (-0.0134, 0.1033, 0.9457, -0.0030, 0.0410, 0.9383),
        (-0.0126, 0.0874, 0.9399, -0.0051, 0.0341, 0.9424),
    ],
    ("I", "SS-TV"): [
        (-0.0167, 0.1191, 0.9757, 0.0131, 0.0701, 0.9679),
        (-0.0073, 0.0696, 0.9890, 0.0090, 0.0459, 0.9779),
        (-0.0080, 0.0602, 0.9858, 0.0039, 0.0391, 0.9677),
    ],
    ("II", "QBLL-TV"): [
        (-0.0301, 0.1532, 0.9334, -0.0138, 0.2186, 0.9328),
        (-0.0137, 0.0940, 0.9416, -0.0057, 0.1490, 0.9401),
        (-0.0110, 0.0777, 0.9414, -0.0093, 0.1254, 0.9326),
    ],
    ("II", "SS-TV"): [
        (-0.0169, 0.1065, 0.9776, 0.0442, 0.2458, 0.9633),
        (-0.0071, 0.0535, 0.9903, 0.0238, 0.1684, 0.9499),
        (-0.0063, 0.0444, 0.9841, 0.0092, 0.1463, 0.9384),
    ],
    ("II", "QBLL-TVV"): [
        (-0.0073, 0.0801, 0.9492, 0.0232, 0.2405, 0.9564),
        (-0.0023, 0.0345, 0.9492, 0.0114, 0.1546, 0.9491),
        (-0.0028, 0.0260, 0.9400, 0.0048, 0.1290, 0.9424),
    ],
    ("II", "SS-TVV"): [
        (-0.0076, 0.0872, 0.9408, 0.0884, 0.3030, 0.9735),
        (-0.0026, 0.0380, 0.9417, 0.0399, 0.2003, 0.9605),
        (-0.0029, 0.0279, 0.9250, 0.0203, 0.1667, 0.9570),
    ],
    ("III", "QBLL-TV"): [
        (-0.0046, 0.1703, 0.9473, -0.0275, 0.2191, 0.9350),
        (-0.0001, 0.1129, 0.9449, -0.0106, 0.1527, 0.9423),
        (-0.0022, 0.0911, 0.9500, -0.0082, 0.1247, 0.9447),
    ],
    ("III", "SS-TV"): [
        (-0.0059, 0.1295, 0.9716, 0.0366, 0.2512, 0.9568),
        (0.0004, 0.0727, 0.9775, 0.0212, 0.1741, 0.9567),
        (-0.0018, 0.0555, 0.9849, 0.0155, 0.1453, 0.9540),
    ],
    ("IV", "QBLL-TV"): [
        (-0.0088, 0.1853, 0.9451, -0.0779, 0.3657, 0.9227),
        (0.0057, 0.1209, 0.9470, -0.0204, 0.2130, 0.9313),
        (0.0092, 0.1004, 0.9464, -0.0009, 0.1833, 0.9315),
    ],
    ("IV", "QBLL-TV 0.45"): [
        (-0.0120, 0.2034, 0.9456, -0.0904, 0.3982, 0.9205),
        (0.0041, 0.1384, 0.9498, -0.0255, 0.2402, 0.9334),
        (0.0035, 0.1174, 0.9485, -0.0100, 0.2006, 0.9418),
    ],
    ("IV", "QBLL-TV 0.55"): [
        (-0.0060, 0.1694, 0.9435, -0.0679, 0.3382, 0.9238),
        (0.0088, 0.1074, 0.9399, -0.0163, 0.1949, 0.9202),
        (0.0202, 0.0930, 0.9213, 0.0104, 0.1864, 0.8666),
    ],
    ("IV", "SS-TV"): [
        (-0.0094, 0.1332, 0.8922, -0.0372, 0.3934, 0.8040),
        (0.0302, 0.1437, 0.5176, -0.0349, 0.3282, 0.5560),
        (0.0545, 0.1812, 0.2936, -0.0015, 0.3613, 0.4918),
    ],
    ("IV", "F-BVAR"): [
        (0.0056, 0.1303, 0.8799, -0.0606, 0.3673, 0.7306),
        (0.0304, 0.1366, 0.3992, 0.0384, 0.1925, 0.3789),
        (0.1127, 0.2244, 0.1697, 0.1248, 0.5559, 0.0984),
    ],
}
DGPS = ("I", "II", "III", "IV")


def parameters(dgp: str, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """B_t and Σ_t at each date, in y_t = B_t y_{t-1} + e_t. Paths that are ever unstable are drawn again."""
    dates = np.arange(1, size + 1)[:, None]

    def drift(count: int, amplitude: float) -> np.ndarray:
        walk = rng.standard_normal((size, count)).cumsum(axis=0) / np.sqrt(dates)
        return amplitude * (np.sin(0.004 * np.pi * dates) + 0.3 * walk) if dgp == "IV" else 0.1 * walk

    coefs = np.tile([[0.7, 0.1], [0.2, 0.6]], (size, 1, 1))
    if dgp == "I":
        return coefs, np.tile([[0.2, 0.1], [0.1, 0.4]], (size, 1, 1))
    while dgp != "II":
        coefs = drift(4, 0.25).reshape(size, 2, 2)
        if np.abs(np.linalg.eigvals(coefs)).max() < 1:
            break
    unmixing = np.eye(2) - np.eye(2, k=-1) * drift(1, 0.5)[:, :, None]
    return coefs, (unmixing * np.exp(drift(2, 0.5))[:, None]) @ unmixing.mT


def simulate(dgp: str, size: int, number: int, training: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One replication: the data from y_0 = 0, and the true coefficients (by regressor, equation) and covariances.

    With `training`, that many rows come first under the first date's parameters.
    """
    rng = np.random.default_rng([DGPS.index(dgp), size, number])
    coefs, cov = parameters(dgp, size, rng)
    dates = np.maximum(np.arange(-training, size), 0)
    values = np.zeros((len(dates) + 1, 2))
    values[1:] = (np.linalg.cholesky(cov[dates]) @ rng.standard_normal((len(dates), 2, 1)))[..., 0]
    for row, date in enumerate(dates):
        values[row + 1] += coefs[date] @ values[row]
    return values, coefs.mT, cov


def estimator(name: str, size: int) -> tuple[Any, dict[str, int]]:
    """The model of a row of the tables, and its settings."""
    flat, common = bv.priors.Diffuse(), {"lags": 1, "intercept": False}
    if name in STATE_SPACE:
        volatility, settings = bv.volatility.Primiceri(k_s=0.1, k_w=0.01), {"num_samples": 1000, "num_warmup": 500}
        if name == "SS-TVV":
            weak = bv.priors.Minnesota(10.0, 10.0, 100.0, 2.0, 1.0, own_lag_mean=0.0)
            return bv.BVAR(prior=weak, volatility=volatility, **common), settings
        return bv.TVPVAR(prior=bv.priors.TrainingSample(TRAINING, k_q=0.01), volatility=volatility, **common), settings
    if name == "F-BVAR":
        return bv.BVAR(prior=flat, **common), {"num_samples": 500}
    if name == "QBLL-TVV":
        return bv.KernelVAR(prior=flat, varying="cov", **common), {"num_samples": 300, "num_warmup": 10}
    power = float(name.removeprefix("QBLL-TV") or 0.5)
    return bv.KernelVAR(prior=flat, bandwidth=size**power, **common), {"num_samples": 500}


def scores(dgp: str, name: str, size: int, replications: int) -> np.ndarray:
    """Bias, RMSE and coverage of the coefficients, then of the covariance."""
    model, settings = estimator(name, size)
    training, step = TRAINING * (name == "SS-TV"), size // COVERAGE_DATES
    total = np.zeros((2, 3))
    for number in range(replications):
        data, *truths = simulate(dgp, size, number, training)
        fit = bv.fit(model, data, seed=number, num_chains=1, progress=False, **settings)
        dates = np.arange(np.random.default_rng(number).integers(step), size, step)
        for part, (what, truth) in enumerate(zip(("coefs", "cov"), truths, strict=True)):
            distinct = np.tri(2, dtype=bool) | (what == "coefs")
            error = (fit.mean(what).to_numpy() - truth)[:, distinct]
            draws = fit.draws(what, at=list(1 + training + dates)).draws.to_numpy()[0]
            low, high = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
            inside = (low <= truth[dates]) & (truth[dates] <= high)
            total[part] += error.mean(), np.mean(error**2), inside[:, distinct].mean()
    total /= replications
    total[:, 1] **= 0.5
    return total.ravel()


def bandwidths(dgp: str, size: int, replications: int) -> np.ndarray:
    """The optimised bandwidth in each replication, without a hyperprior, jointly with the default shrinkage."""
    model = bv.KernelVAR(1, bandwidth=bv.Optimize(size**0.5), intercept=False)
    fits = (bv.fit(model, simulate(dgp, size, number)[0]) for number in range(replications))
    return np.array([fit.hyperparameters["bandwidth"] for fit in fits])


def lines(options: argparse.Namespace) -> Iterator[str]:
    """A Markdown table, with the paper's figure in brackets after each of ours."""
    yield "| DGP | T | Model | Runs | Coef. bias | RMSE | Coverage | Cov. bias | RMSE | Coverage |"
    yield "|---" * 10 + "|"
    for dgp in options.dgps:
        for size in options.sizes:
            for name in (name for table, name in PAPER if table == dgp):
                if runs := options.state_space if name in STATE_SPACE else options.replications:
                    pairs = zip(scores(dgp, name, size, runs), PAPER[dgp, name][SIZES.index(size)], strict=True)
                    cells = " | ".join(f"{ours:.3f} ({paper:.3f})" for ours, paper in pairs)
                    yield f"| {dgp} | {size} | {name} | {runs} | {cells} |"
    for dgp in ("I", "IV") if options.bandwidths else ():
        low, middle, high = np.quantile(bandwidths(dgp, 500, options.bandwidths), [0.25, 0.5, 0.75])
        yield f"\nDGP {dgp}, T = 500: median optimised bandwidth {middle:,.0f}, quartiles {low:,.0f} and {high:,.0f}"


def main() -> None:
    """Run from the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50, help="for each kernel and constant row")
    parser.add_argument("--state-space", type=int, default=3, help="replications for each state-space row")
    parser.add_argument("--bandwidths", type=int, default=10, help="replications of the optimised bandwidth")
    parser.add_argument("--dgps", nargs="+", choices=DGPS, default=DGPS)
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES, default=SIZES)
    options = parser.parse_args()
    # Single short chains trip the R-hat check, and under a constant truth the bandwidth rightly runs to infinity.
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    for line in lines(options):
        print(line, flush=True)


if __name__ == "__main__":
    main()
