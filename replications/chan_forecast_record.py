"""Joint log scores for 1990-2024 on the five series of Joshua Chan's bvar-toolkit, or on five others from FRED-QD."""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import InverseGamma, Normal, TransformedDistribution, TruncatedNormal
from numpyro.distributions.transforms import PowerTransform

import bvarjax as bv
from replications.converged import UNTIL_CONVERGED, print_convergence
from replications.professionals import RECOMMENDED

OTHER_SERIES = {"PAYEMS": "growth", "INDPRO": "growth", "CPIAUCSL": "growth", "GS10": "level", "BAA10YM": "level"}
LAST_CALM, PANDEMIC = pd.Period("2019Q4"), pd.Period("2020Q2")


def chan_volatility(persistence: float, scale: float, bound: float | None = None) -> dict[str, bv.Sample]:
    """His AR(1) is for log variances, whose steps have the variance IG(3, scale): four times that of our log σ."""
    step_sd = TransformedDistribution(InverseGamma(3.0, scale / 4), PowerTransform(0.5))
    about = Normal(persistence, 0.05) if bound is None else TruncatedNormal(persistence, 0.05, low=-bound, high=bound)
    return {"vol_sd": bv.Sample(step_sd, 0.1), "vol_persistence": bv.Sample(about, 0.95)}


FIXED = bv.priors.Conjugate(lag_var=0.04, lag_decay=2, intercept_var=100, cov_df=2, cov_scale=1, own_lag_mean=0)
MINNESOTA, INVARIANT, OUTLIERS = bv.priors.Minnesota(), bv.volatility.OrderInvariant(), bv.tails.Outliers()
MODELS = {
    "chan-common": bv.BVAR(4, FIXED, bv.volatility.Common(**chan_volatility(0.98, 0.2))),
    "chan-invariant": bv.BVAR(
        4,
        bv.priors.Horseshoe(own_lag_mean=0, lag_decay=2, intercept_var=100),
        bv.volatility.OrderInvariant(units=1, **chan_volatility(0.95, 0.1, bound=0.99)),
    ),
    "invariant-outliers": bv.BVAR(4, MINNESOTA, INVARIANT, tails=OUTLIERS),
    "invariant-common-outliers": bv.BVAR(4, MINNESOTA, INVARIANT, tails=bv.tails.Outliers(common=True)),
    "invariant-t": bv.BVAR(4, MINNESOTA, INVARIANT, tails=bv.tails.StudentT()),
    "trends": dataclasses.replace(
        RECOMMENDED.model, tails=bv.tails.Outliers(common=True), trends=bv.Trends(), floor=None
    ),
}


def row(name: str, result: bv.Backtest) -> str:
    """A model's mean gains over the benchmark, with their Monte Carlo standard errors, as a Markdown row."""
    forecasts, cells = result.forecasts, []
    gains = forecasts.joint_log_score.sel(model=name) - forecasts.joint_log_score.sel(model="benchmark")
    variances = forecasts.joint_log_score_error.sel(model=name) ** 2
    for last in (LAST_CALM, forecasts.indexes["origin"][-1] + 1):
        for horizon in (1, 4):
            own = {"horizon": horizon, "origin": forecasts.indexes["origin"] + horizon <= last}
            error = np.sqrt(variances.sel(own).sum()) / gains.sel(own).count()
            cells.append(f"{gains.sel(own).mean():.2f} ({error:.2f})")
    return f"| {name} | {' | '.join(cells)} |"


def pandemic_score(name: str, result: bv.Backtest) -> str:
    """A model's own joint log score for 2020Q2, one step ahead, with its Monte Carlo standard error."""
    own = result.forecasts.sel(model=name, horizon=1, origin=PANDEMIC - 1)
    return f"{name} scores {own.joint_log_score:.1f} ({own.joint_log_score_error:.1f}) for {PANDEMIC}"


def main() -> None:
    """Print a row for each model. The standard errors leave out the benchmark's own, which is exact at h = 1."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the toolkit's five series, or FRED-QD as published")
    parser.add_argument("models", nargs="+", choices=MODELS)
    parser.add_argument("--fred-qd", action="store_true", help="the file is FRED-QD")
    parser.add_argument("--step", type=int, default=1, help="quarters between origins")
    parser.add_argument("--draws", type=int, default=2000, help="of one chain")
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--converged", action="store_true", help="two chains, lengthened until their forecasts agree")
    parser.add_argument("--checkpoint", type=Path)
    given = parser.parse_args()
    options = {"columns": list(OTHER_SERIES), "transform": OTHER_SERIES} if given.fred_qd else {}
    data = bv.read(given.data, **options).loc["1972Q1":"2024Q4"]
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    print(f"| Model | h = 1, to 2019 | h = 4, to 2019 | h = 1, all | h = 4, all |\n|{'---|' * 5}")
    lengths, notes = {"num_samples": given.draws, "num_warmup": given.warmup}, {}
    for name in given.models:
        result = bv.backtest(
            {"benchmark": bv.BVAR(4, FIXED), name: MODELS[name]},
            data,
            start="1990Q1",
            horizons=[1, 4],
            step=given.step,
            settings={"benchmark": {"num_samples": 5000}, name: lengths | (UNTIL_CONVERGED if given.converged else {})},
            num_chains=1 + given.converged,
            checkpoint=given.checkpoint and given.checkpoint / name,
            progress=False,
        )
        print(row(name, result), flush=True)
        print_convergence(result)
        if PANDEMIC - 1 in result.forecasts.indexes["origin"]:
            notes |= {each: pandemic_score(each, result) for each in ("benchmark", name)}
    print("", *notes.values(), sep="\n")


if __name__ == "__main__":
    main()
