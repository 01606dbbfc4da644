"""The Monte Carlo of Amir-Ahmadi, Matthes and Wang (2016, section 4): fixed against sampled scales of drift.

An AR(1) whose coefficient and log volatility are random walks, and then one in which both are constant.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bvarjax as bv
from replications.converged import has_converged

DISCARDED, DATES, MOST_DRAWS = 100, 350, 16_000
MODELS = {
    "fixed": bv.TVPVAR(1, bv.priors.TrainingSample(k_q=0.01), bv.volatility.Primiceri(k_w=0.01), intercept=False),
    "sampled": bv.TVPVAR(1, intercept=False),
}
PAPER = {"coefficient": 2.0, "volatility": 1.79}


def simulate(rng: np.random.Generator, drifting: bool) -> pd.DataFrame:
    """One sample with its true paths. A step that leaves |φ| < 1 or σ² < 100 is drawn again."""
    y, phi, sd, rows = 0.0, 0.5, 0.1, []
    while len(rows) < DISCARDED + DATES:
        step = drifting * np.sqrt([0.01, 0.001]) * rng.standard_normal(2)
        if abs(phi + step[0]) < 1 and sd * np.exp(step[1]) < 10:
            phi, sd = phi + step[0], sd * np.exp(step[1])
            y = phi * y + sd * rng.standard_normal()
            rows.append((y, phi, sd))
    return pd.DataFrame(rows[DISCARDED:], columns=["y", *PAPER])


def lengthened(fit: bv.Fit) -> tuple[bv.Fit, bool]:
    """The fit with its chains doubled until they have converged or reached `MOST_DRAWS`, and whether they converged."""
    while True:
        table, draws = fit.diagnostics().tables["Convergence"], fit.posterior.sizes["draw"]
        converged = has_converged(table["r_hat"].max(), table["ess"].min())
        if converged or draws >= MOST_DRAWS:
            return fit, converged
        fit = fit.extend(draws, progress=False)


def score(fit: bv.Fit, truth: pd.DataFrame) -> dict[str, float]:
    """Errors of the posterior median paths, their range, the 68% bands' coverage, and the scales, once lengthened."""
    fit, converged = lengthened(fit)
    posterior, row = fit.posterior, {**fit.hyperparameters, "converged": converged}
    for name, draws in ("coefficient", posterior.coefs), ("volatility", np.sqrt(posterior.cov)):
        low, middle, high = np.quantile(draws.values.reshape(-1, draws.sizes["time"]), [0.16, 0.5, 0.84], axis=0)
        true = truth[name].to_numpy()[-len(middle) :]
        row[f"{name} RMSE"] = np.sqrt(np.mean((middle - true) ** 2))
        row[f"{name} range"] = np.ptp(middle)
        row[f"{name} coverage"] = np.mean((low < true) & (true < high))
    return row


def main() -> None:
    """Print the averages over samples for both processes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--draws", type=int, default=500, help="the fewest of each of two chains")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    settings = {"num_samples": options.draws, "thin": 2, "num_warmup": 500, "progress": False}
    for drifting in (True, False):
        samples = [simulate(np.random.default_rng(number), drifting) for number in range(options.samples)]
        scores = {}
        for name, model in MODELS.items():
            fits = bv.fit_many(model, [sample[["y"]] for sample in samples], **settings)
            scores[name] = pd.DataFrame(map(score, fits, samples))
        print(f"\n{'Drifting' if drifting else 'Constant'} parameters, means over {options.samples} samples")
        print(pd.DataFrame({name: table.mean() for name, table in scores.items()}).round(4))
        for name, published in PAPER.items() if drifting else ():
            fixed, sampled = (table[f"{name} RMSE"] for table in scores.values())
            ratio = fixed.mean() / sampled.mean()
            error = (fixed - ratio * sampled).sem() / sampled.mean()
            print(f"{name}: RMSE ratio {ratio:.2f} (standard error {error:.2f}); the paper has {published}")


if __name__ == "__main__":
    main()
