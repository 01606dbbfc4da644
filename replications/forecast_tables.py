"""Run a paper's backtest config, and print its results beside the paper's tables."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from bvarjax.cli.config import read_config
from replications.converged import print_convergence

CONFIGS = Path(__file__).parents[1] / "configs"
LENGTHS = "num-samples", "num-warmup", "num-chains", "min-ess", "max-seconds"

# Each model's published figures: the first variable at every horizon, then the second, and so on.
CHAN_RMSFE = {
    "three": ".97 .95  .98 .99  .89 .91  .93 .96",
    "five": ".95 .94  .98 .98  .86 .89  .91 .96",
}
CHAN_LOG_SCORE = {
    "three": ".012 .022  .033 .031  .027 .032  .039 .018",
    "five": ".009 .025  .025 .031  .018 .032  .044 .031",
}
CHAN_JOINT = {"three": ".909 .955", "five": "1.037 1.113"}
KOROBILIS_MSFE = {
    "VAR": ".624 .768 .729  .057 .126 .166  .227 1.916 5.315  .087 1.378 3.941",
    "TS": "1.06 1.50 4.06  .77 .81 1.01  .89 1.31 1.86  .75 1.53 4.56",
    "Minnesota": ".97 1.17 1.69  .76 .59 .63  .90 1.29 1.51  .70 1.13 1.87",
    "soft-NI": ".91 1.33 1.82  .70 .95 1.72  .63 1.01 1.41  .72 1.10 2.09",
    "soft-SM": ".91 1.04 1.15  .84 .85 1.05  .63 1.06 1.29  .66 1.07 1.90",
    "soft-OM": ".91 1.02 1.16  .80 .75 1.02  .60 1.05 1.18  .60 1.03 1.71",
    "hard-NI": ".87 1.23 1.77  .72 .76 .85  .85 1.44 1.85  .66 1.06 2.29",
    "hard-SM": ".87 1.45 2.85  .73 .71 .96  .86 1.36 1.85  .59 1.34 3.74",
    "hard-OM": ".88 1.20 1.66  .67 .55 .74  .87 1.18 1.51  .48 1.12 2.59",
}
PETROVA_RMSFE = {
    "F-BVAR": ".82 .84 .85 .84  .35 .46 .56 .64  .20 .21 .20 .20",
    "SS-TV": "1.01 1.00 1.01 1.01  .82 .80 .81 .87  1.00 1.01 1.00 1.05",
    "QBLL-TV": "1.03 1.03 1.05 1.04  .94 .85 .79 .77  1.05 1.05 1.04 1.04",
    "SS-TVV": "1.02 1.00 1.01 1.01  .82 .80 .80 .87  1.00 1.02 .99 1.00",
    "QBLL-TVV": ".98 1.02 1.02 1.02  .87 .86 .89 .97  1.00 .99 1.01 1.00",
    "SS-TVP": "1.02 1.00 1.01 1.01  .83 .81 .81 .89  1.01 1.02 .99 1.00",
    "QBLL-TVP": "1.04 1.04 1.05 1.04  .95 .85 .78 .77  1.07 1.08 1.03 1.06",
}
PETROVA_BIAS = {
    "F-BVAR": ".15 .18 .18 .19  -.05 -.05 -.03 .02  .01 .01 .01 .01",
    "SS-TV": ".16 .20 .21 .23  -.03 -.05 -.08 -.08  .01 .02 .02 .02",
    "QBLL-TV": ".03 .03 .02 .04  .03 .05 .06 .08  0 0 0 0",
    "SS-TVV": ".15 .20 .21 .21  -.03 -.04 -.05 -.04  .01 .02 .02 .02",
    "QBLL-TVV": ".15 .19 .20 .20  -.03 -.05 -.07 -.06  .01 .01 .01 .01",
    "SS-TVP": ".16 .20 .20 .20  0 0 .02 .05  .02 .02 .02 .02",
    "QBLL-TVP": ".03 .02 .02 .03  .03 .05 .06 .08  0 0 0 0",
}
PETROVA_LOG_SCORE = {
    "F-BVAR": "-1.24 -1.28 -1.28 -1.29  -.42 -.67 -.87 -1.04  .10 .01 .03 -.02",
    "SS-TV": ".11 .08 .03 0  .33 .42 .44 .37  .56 .45 .37 .46",
    "QBLL-TV": ".02 .01 -.01 -.07  .22 .32 .36 .24  .23 .18 .14 .18",
    "SS-TVV": ".10 .10 .04 .03  .33 .41 .39 .32  .54 .44 .36 .47",
    "QBLL-TVV": ".06 .04 .03 .02  .31 .36 .34 .20  .33 .27 .09 .23",
    "SS-TVP": ".01 .03 .01 .02  .24 .25 .21 .03  .05 .08 .08 .06",
    "QBLL-TVP": "-.04 -.01 -.02 0  .10 .24 .34 .39  -.08 -.08 0 .05",
}
PETROVA_BERKOWITZ = {
    "F-BVAR": "0 0 0 0  0 0 .13 .64  0 0 0 0",
    "SS-TV": ".02 0 0 0  .73 .02 0 .01  .23 .54 .40 .02",
    "QBLL-TV": ".03 .01 0 0  .43 .04 0 0  0 0 0 0",
    "SS-TVV": ".03 0 0 0  .95 .19 .20 .61  .45 .40 .42 .07",
    "QBLL-TVV": "0 0 0 0  .07 .45 .13 0  0 0 0 0",
    "SS-TVP": ".01 0 0 0  .79 .24 .39 0  0 0 0 0",
    "QBLL-TVP": "0 .01 .01 0  0 .01 .18 .03  0 0 0 0",
}


def show(title: str, ours: pd.DataFrame, paper: dict[str, str], digits: int = 2) -> None:
    """Print a Markdown table with a row per model, and in each cell ours and the paper's at every horizon."""
    horizons = " / ".join(map(str, ours.index.unique("horizon")))
    print(f"\n{title}, at horizons {horizons}\n")
    print(f"| Model | | {' | '.join(ours.columns)} |\n|---|---|{'---|' * ours.shape[1]}")
    for model in filter(ours.index.unique("model").__contains__, paper):
        published = np.array(paper[model].split(), float).reshape(ours.shape[1], -1)
        printed = max(len(figure.partition(".")[2]) for figure in paper[model].split())
        print(f"| {model} | ours | {cells(ours.loc[model].to_numpy().T, digits)} |")
        if (stable := f"{model}-stable") in ours.index:
            print(f"| | ours, stable | {cells(ours.loc[stable].to_numpy().T, digits)} |")
        print(f"| | paper | {cells(published, printed)} |")


def cells(rows: np.ndarray, digits: int) -> str:
    return " | ".join(" / ".join(f"{value:z.{digits}f}" for value in row) for row in rows)


def relative(result: bv.Backtest, score: str, benchmark: str) -> pd.DataFrame:
    """The benchmark's own scores, and the other models' relative to them."""
    table = result.table(score, benchmark)
    table.loc[[benchmark]] = result.table(score).loc[[benchmark]]
    return table


def chan_jacobi_zhu(result: bv.Backtest) -> None:
    four = ["GDPC1", "PCECTPI", "FEDFUNDS", "UNRATE"]
    show("Table 3: RMSFE over the baseline's", result.table("rmsfe", "baseline")[four], CHAN_RMSFE, 3)
    show("Table 4: log score less the baseline's", result.table("log_score", "baseline")[four], CHAN_LOG_SCORE, 3)
    show("Table 4: joint log score less the baseline's", result.table("joint_log_score", "baseline"), CHAN_JOINT, 3)


def korobilis(result: bv.Backtest) -> None:
    show("Table 2: MSFE of the VAR, and ratios to it", relative(result, "rmsfe", "VAR") ** 2, KOROBILIS_MSFE)


def petrova(result: bv.Backtest) -> None:
    show("Table 5: RMSFE of F-BVAR, and ratios to it", relative(result, "rmsfe", "F-BVAR"), PETROVA_RMSFE)
    show("Table 5: bias", result.table("bias"), PETROVA_BIAS)
    show("Table 6: log score of F-BVAR, and gains on it", relative(result, "log_score", "F-BVAR"), PETROVA_LOG_SCORE)
    p_values = result.berkowitz()["p_value"].stack(row=("model", "horizon")).T.to_pandas()
    show("Table 6: Berkowitz p-value", p_values, PETROVA_BERKOWITZ)


def main() -> None:
    papers = {paper.__name__: paper for paper in (chan_jacobi_zhu, korobilis, petrova)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=papers)
    parser.add_argument("data", type=Path, help="the data file that the paper's config describes")
    parser.add_argument("--models", nargs="+", help="only these models, the benchmark among them")
    parser.add_argument("--checkpoint", help="a folder to resume from; a later run may add models")
    for name in ("step", "seed", *LENGTHS):
        parser.add_argument(f"--{name}", type=int, help="in place of the config's")
    options = vars(parser.parse_args())
    paper, data, chosen = options.pop("paper"), options.pop("data"), options.pop("models")
    arguments = read_config(CONFIGS / f"{paper}_forecasts.toml", data).backtest.arguments
    arguments |= {name: value for name, value in options.items() if value is not None}
    for by_model in ("models", "settings", "columns") if chosen else ():
        arguments[by_model] = {name: arguments[by_model][name] for name in chosen}
    with warnings.catch_warnings(record=True) as caught:
        result = bv.backtest(**arguments)
    for warning in caught:
        print(f"Warning: {warning.message}")
    print(f"{result.forecasts.sizes['origin']} origins, {time.process_time():.0f} CPU seconds")
    print_convergence(result)
    papers[paper](result)


if __name__ == "__main__":
    main()
