"""Forecasts of US growth, inflation, unemployment and the bill rate in real time, against the professionals' survey.

The score is the geometric mean, over the four series and the survey's horizons 1 to 4, of the ratio of root mean
squared errors to the survey's. The targets are 1985Q1 to 2019Q4, and the outcomes are first releases.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bvarjax as bv
from replications.spf_data import ANCHOR, FIRST, LAST, SERIES, RealTime, read

FIRST_TARGET, SPLIT, HORIZONS, FLOOR = pd.Period("1985Q1"), pd.Period("2000Q1"), [1, 2, 3, 4], 0.25
LOADINGS = {
    "growth": {"gdp_growth": 1},
    "inflation": {"gdp_inflation": 1, "tbill": 1},
    "unemployment": {"unemployment": 1},
    "real rate": {"tbill": 1},
}
PRIORS = {
    "optimised": bv.priors.Minnesota(),
    "Litterman's": bv.priors.Minnesota(own_var=0.04, cross_var=0.01, intercept_var=100.0, lag_decay=2.0),
    "own lags only": bv.priors.Minnesota(cross_var=0.0),
    "horseshoe": bv.priors.Horseshoe(lag_decay=2.0),
}
WINDOWS, CHOICE_STEP = (None, 80, 60), 2


class Entry(NamedTuple):
    """A model, the quarters in its window if that rolls, and whether it learns from growth's first releases."""

    model: Any
    window: int | None = None
    first_releases: bool = False


def candidate(prior: str, window: int | None) -> Entry:
    """The model with trends, stochastic volatility and a floor, under one of `PRIORS`."""
    trends = bv.Trends(LOADINGS, {"inflation": ANCHOR})
    model = bv.BVAR(4, PRIORS[prior], bv.volatility.CogleySargent(), trends=trends, floor={"tbill": FLOOR})
    return Entry(model, window, first_releases=True)


RECOMMENDED = candidate("own lags only", None)
ENTRIES = {
    "default": Entry(bv.BVAR(4)),
    "recommended": RECOMMENDED,
    "revised-growth": RECOMMENDED._replace(first_releases=False),
}


def forecasts(entry: Entry, real: RealTime, given_nowcast: bool, step: int, **settings: Any) -> pd.DataFrame:
    """A model's forecasts and PITs by origin, horizon and variable, beside the survey's and the outcomes."""
    columns, floors = [*SERIES, *entry.model.anchors], entry.model.floor or {}

    def nowcasts(origin: pd.Period) -> list[bv.Condition]:
        values = real.survey.loc[origin, 0]["forecast"]
        return [bv.Condition(name, {origin: max(values[name], floors.get(name, -np.inf))}) for name in SERIES]

    result = bv.backtest(
        entry.model,
        real.data[columns],
        vintages=real.unrevised() if entry.first_releases else real.vintages,
        publication_lags={name: 1 for name in ("tbill", ANCHOR) if name in columns},
        start=FIRST_TARGET - HORIZONS[-1] + 1,
        horizons=HORIZONS,
        window=entry.window and entry.window + 1,  # The row of the origin itself is still empty.
        step=step,
        conditions=nowcasts if given_nowcast else None,
        **settings,
    )
    ours = result.forecasts[["forecast", "pit"]].isel(model=0).to_dataframe(["origin", "horizon", "variable"])
    both = real.survey.join(ours[["forecast", "pit"]].rename(columns={"forecast": "ours"}), how="inner")
    return both[both["date"].between(FIRST_TARGET, LAST)].dropna(subset=["ours", "forecast", "outcome"])


def ratios(table: pd.DataFrame) -> pd.Series:
    """By variable, the geometric mean over the horizons of our RMSE over the survey's."""
    squares = (table[["ours", "forecast"]].sub(table["outcome"], axis=0) ** 2).groupby(["variable", "horizon"]).mean()
    return np.exp(np.log(squares["ours"] / squares["forecast"]).groupby("variable").mean() / 2)[SERIES]


def score(table: pd.DataFrame) -> float:
    """The geometric mean of those ratios."""
    return float(np.exp(np.log(ratios(table)).mean()))


def choice(real: RealTime, **settings: Any) -> pd.DataFrame:
    """The score of each prior and window on its own, from every second origin, for the targets before 2000 alone.

    The candidate with the lowest one is recommended. No forecast of a later date is made.
    """
    scores = pd.DataFrame(np.nan, list(PRIORS), [f"{window} quarters" if window else "all" for window in WINDOWS])
    for prior in PRIORS:
        for column, window in zip(scores, WINDOWS, strict=True):
            table = forecasts(candidate(prior, window), real, False, CHOICE_STEP, end=SPLIT - 1, **settings)
            scores.loc[prior, column] = score(table)
    return scores


def row(name: str, table: pd.DataFrame) -> str:
    """The scores of all targets and of each part, the ratios by series, growth's bias and the 80% bands' coverage."""
    early = table["date"] < SPLIT
    scores = [f"{score(part):.3f}" for part in (table, table[early], table[~early])]
    errors = (table["ours"] - table["outcome"]).xs(SERIES[0], level="variable")
    covered = table["pit"].between(0.1, 0.9).groupby("variable").mean()[SERIES]
    by_series = ", ".join(f"{ratio:.2f}" for ratio in ratios(table))
    biases = [f"{errors.mean():+.2f}", f"{errors[~early.xs(SERIES[0], level='variable')].mean():+.2f}"]
    return f"| {name} | {' | '.join([*scores, by_series, *biases, ', '.join(f'{100 * c:.0f}' for c in covered)])} |"


def growth_bias(real: RealTime) -> pd.Series:
    """The mean error of the default VAR's forecasts of growth, by source, at the posterior mean of its coefficients.

    A forecast is linear in the last four quarters. It is split into the sample's mean growth, the effect of each
    series' distance from its own sample mean, and what the VAR would add even from those means.
    """
    parts = []
    for origin, targets in real.survey.xs(SERIES[0], level="variable").groupby("origin"):
        targets = targets.droplevel("origin").reindex(HORIZONS).dropna()
        targets = targets[targets["date"].between(FIRST_TARGET, LAST)]
        if targets.empty:
            continue
        data = real.vintages[origin].assign(tbill=real.data["tbill"]).loc[FIRST:].dropna()
        coefs, mean = bv.fit(bv.BVAR(4), data, num_samples=1).mean("coefs").to_numpy(), data.mean().to_numpy()
        # One path from the means, and one more for each series' own gaps.
        paths = list(mean + np.eye(5, 4, -1) * (data.to_numpy()[-4:, None] - mean))
        for _ in range((targets["date"].max() - data.index[-1]).n):
            paths.append(coefs[0] + np.hstack(paths[:-5:-1]) @ coefs[1:])
        for date, outcome in zip(targets["date"], targets["outcome"], strict=True):
            rest, *alone = paths[3 + (date - data.index[-1]).n][:, 0]
            parts.append([mean[0] - outcome, *(each - rest for each in alone), rest - mean[0]])
    names = ["mean growth since 1960", *(f"{name} away from its mean" for name in SERIES), "the intercept's pull"]
    sources = pd.Series(np.mean(parts, axis=0), names)
    return pd.concat([sources, pd.Series({"total": sources.sum()})])


def main() -> None:
    """Print two Markdown rows for each model: on its own, and given the survey's nowcast of all four series."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with data/ and reference/")
    parser.add_argument("models", nargs="*", default=["default", "recommended"], help=f"of {', '.join(ENTRIES)}")
    parser.add_argument("--step", type=int, default=1, help="quarters between origins")
    parser.add_argument("--draws", type=int, default=400, help="of one chain at each origin")
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--alone", action="store_true", help="leave out the forecasts that are given the nowcast")
    parser.add_argument("--why", action="store_true", help="first print the sources of the errors in growth")
    parser.add_argument("--choose", action="store_true", help="only score the candidates, on the targets before 2000")
    given = parser.parse_intermixed_args()
    if unknown := set(given.models) - set(ENTRIES):
        parser.error(f"unknown model {unknown.pop()!r}; choose from {', '.join(ENTRIES)}")
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    warnings.filterwarnings("ignore", "The sample is trimmed")
    real = read(given.folder)
    if given.why:
        print(growth_bias(real).round(2).to_string(), end="\n\n")
        growth = pd.DataFrame({"first": real.first_growth, "revised": real.vintages[LAST + 1][SERIES[0]]})
        print("Growth's standard deviation", growth.loc[FIRST_TARGET:LAST].std().round(2).to_string(), sep="\n")
    settings = {"num_samples": given.draws, "num_warmup": given.warmup, "num_chains": 1, "seed": given.seed}
    if given.choose:
        scores = choice(real, **settings, progress=False)
        print(scores.round(3).to_string(), "\nThe lowest:", ", ".join(scores.stack().idxmin()))
        return
    titles = "Score | To 1999 | From 2000 | By series | Bias of growth | The same, from 2000 | Coverage of 80% bands"
    print(f"| Model | {titles} |\n|{'---|' * 8}")
    for name in given.models:
        for nowcast in [False, True][: 2 - given.alone]:
            table = forecasts(ENTRIES[name], real, nowcast, given.step, **settings, progress=False)
            print(row(name + ", given the nowcast" * nowcast, table), flush=True)


if __name__ == "__main__":
    main()
