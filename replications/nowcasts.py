"""Nowcasts of US GDP: the quantiles of mfbvar's vignette, and a backtest on FRED-MD and FRED-QD."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv

MONTHLY = {  # each series' transformation, and the months after its own in which it comes out
    "INDPRO": ("growth", 1),
    "PAYEMS": ("growth", 1),
    "DPCERA3M086SBEA": ("growth", 1),
    "CMRMTSPLx": ("growth", 2),
    "UNRATE": ("diff", 1),
    "HOUST": ("growth", 1),
    "CLAIMSx": ("growth", 0),
}
QUARTERLY = {"GDPC1": "annualized_growth", "UNRATE": "diff"} | dict.fromkeys(
    ("INDPRO", "PAYEMS", "PCECC96", "HOUST", "CLAIMSx"), "growth"
)


def vignette(data: pd.DataFrame, **settings: int) -> bv.Draws:
    """mfbvar's steady-state VAR(4). Its prior variances are proportional to Σ, for which s² stands here."""
    minnesota = bv.priors.Minnesota(own_var=0.04, cross_var=0.04, lag_decay=2.0, own_lag_mean=0.0)
    prior = bv.priors.SteadyState(mean=[2, 6, 2], sd=np.array([1, 2, 1]) / 1.96, minnesota=minnesota)
    fit = bv.fit(bv.BVAR(4, prior, aggregation={"gdp_growth": "mean"}), data, progress=False, **settings)
    return fit.forecast(4, frequency="Q", variables="gdp_growth")


def through_the_quarter(fred_md: Path, fred_qd: Path, start: str, checkpoint: Path | None) -> bv.Backtest:
    """A monthly and a quarterly BVAR on 25-year windows, at the end of each month to 2019."""
    monthly = bv.read(fred_md, columns=MONTHLY, transform={name: code for name, (code, _) in MONTHLY.items()})
    quarterly = bv.transform(
        bv.read(fred_qd, columns=QUARTERLY).add_prefix("q:"), {f"q:{n}": c for n, c in QUARTERLY.items()}
    )
    return bv.backtest(
        {"quarterly": bv.BVAR(4), "monthly": bv.BVAR(3, aggregation={"q:GDPC1": "growth"})},
        bv.combine(monthly, quarterly).loc["1970":"2019"],
        columns={"quarterly": list(quarterly), "monthly": [*monthly, "q:GDPC1"]},
        publication_lags={name: lag for name, (_, lag) in MONTHLY.items()} | dict.fromkeys(quarterly, 1),
        start=start,
        horizons=range(6),
        window=300,
        settings={"monthly": {"num_samples": 1000, "num_warmup": 200}},
        num_chains=1,
        checkpoint=checkpoint,
        progress=False,
    )


def main() -> None:
    """Print the results for which files are given."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--mf-usa", type=Path, help="mfbvar's data set mf_usa, as CSV with a column of dates")
    arguments.add_argument("--fred", type=Path, nargs=2, metavar=("FRED-MD", "FRED-QD"))
    arguments.add_argument("--start", default="2005-02")
    arguments.add_argument("--checkpoint", type=Path)
    given = arguments.parse_args()
    if given.mf_usa:
        print(vignette(bv.read(given.mf_usa)).to_frame([0.1, 0.5, 0.9]).round(2))
    if given.fred:
        warnings.simplefilter("ignore", bv.ConvergenceWarning)  # The nowcast mixes much faster than the coefficients.
        result = through_the_quarter(*given.fred, given.start, given.checkpoint)
        print(
            result.scores.squeeze("variable", drop=True)[["rmsfe", "log_score", "count"]]
            .to_dataframe()
            .unstack("model")
            .round(2)
        )
        print(result.diebold_mariano("quarterly")["p_value"].squeeze().to_series().round(3))


if __name__ == "__main__":
    main()
