"""Tables 1 to 3 of Koop and Korobilis (2010): a VAR(4) in inflation, unemployment and the T-bill under six priors.

The data are the authors' Yraw.dat, published with the monograph's Matlab code, as a file with quarterly dates from
1953Q1 and the three series in that order.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bvarjax as bv

SAMPLE = slice("1953Q2", "2006Q1")
LAGS = 4

# One row per regressor: Table 1's noninformative and SSVS-VAR coefficients, then Table 2, each for three equations.
_BY_REGRESSOR = [
    [0.2920, 0.3222, -0.0138, 0.2053, 0.3168, 0.0143, 0.7262, 0.9674, 0.1029],
    [1.5087, 0.0040, 0.5493, 1.5041, 0.0044, 0.3950, 1, 0.0651, 0.9532],
    [-0.2664, 1.2727, -0.7192, -0.142, 1.2564, -0.5648, 0.7928, 1, 0.8746],
    [-0.0570, -0.0211, 0.7746, -0.0009, -0.0092, 0.7859, 0.0612, 0.2392, 1],
    [-0.4678, 0.1005, -0.7745, -0.5051, 0.0064, -0.226, 0.9936, 0.0344, 0.5129],
    [0.1967, -0.3102, 0.7883, 0.0739, -0.3251, 0.5368, 0.4288, 0.9049, 0.7808],
    [0.0626, -0.0229, -0.0288, 0.0017, -0.0075, -0.0004, 0.0580, 0.2061, 0.1038],
    [-0.0774, -0.1879, 0.8170, -0.0074, 0.0047, 0.0017, 0.0806, 0.0296, 0.1284],
    [-0.0142, -0.1293, -0.3547, 0.0229, -0.0443, -0.0076, 0.2230, 0.2159, 0.1024],
    [-0.0073, 0.0967, 0.0996, -0.0002, 0.0562, 0.1119, 0.0416, 0.8586, 0.6619],
    [0.0369, 0.1150, -0.4851, -0.0005, 0.0028, -0.0575, 0.0645, 0.0507, 0.2783],
    [0.0372, 0.0669, 0.3108, 0.0160, 0.0140, 0.0563, 0.2125, 0.1412, 0.2370],
    [-0.0013, -0.0254, 0.0591, -0.0011, -0.0030, 0.0007, 0.0556, 0.1724, 0.1097],
]
# One row per prior: Table 3's means, then its standard deviations.
_BY_PRIOR = [
    [3.105, 4.610, 4.382, 0.315, 0.318, 0.776],
    [3.124, 4.628, 4.350, 0.302, 0.319, 0.741],
    [3.106, 4.611, 4.380, 0.313, 0.314, 0.748],
    [3.110, 4.622, 4.315, 0.322, 0.324, 0.780],
    [3.110, 4.622, 4.315, 0.322, 0.324, 0.780],
    [3.097, 4.641, 4.281, 0.323, 0.323, 0.787],
    [3.108, 4.639, 4.278, 0.304, 0.317, 0.785],
]


def priors(data: pd.DataFrame) -> dict[str, Any]:
    """The six priors. The Minnesota prior's a1 to a3 are not in the text, and come from the authors' code.

    The text gives the independent prior a variance of 10, but its row of Table 3 is that of a precision of 10.
    """
    x = np.column_stack([np.ones(len(data)), *(data.shift(lag) for lag in range(1, LAGS + 1))])[LAGS:]
    error_var = np.linalg.lstsq(x, data.iloc[LAGS:])[1] / (len(x) - x.shape[1])
    wishart = {"scale": 1.0, "df": 4}
    return {
        "Noninformative": bv.priors.Diffuse(),
        "Minnesota": bv.priors.Minnesota(0.5, 0.5, 100, lag_decay=2, own_lag_mean=0.9, error_var=error_var),
        "Natural conjugate": bv.priors.NormalInverseWishart(var=10.0, **wishart),
        "Independent normal-Wishart": bv.priors.IndependentNormalWishart(var=10.0, **wishart),
        "The same, precision 10": bv.priors.IndependentNormalWishart(var=0.1, **wishart),
        "SSVS-VAR": bv.priors.SSVS(**wishart),
        "SSVS": bv.priors.SSVS(covariance=True),
    }


def tables(path: Path, draws: int = 25_000) -> dict[str, pd.DataFrame]:
    """Each table, with the columns "ours" and "paper" above the variables. Two chains keep `draws` each."""
    data = bv.read(path).loc[SAMPLE]
    models = {name: bv.BVAR(LAGS, prior) for name, prior in priors(data).items()}
    fits = {name: bv.fit(model, data, num_samples=draws, progress=False) for name, model in models.items()}
    forecasts = [fit.forecast(1) for fit in fits.values()]
    ours = {
        "Table 1, noninformative": fits["Noninformative"].mean("coefs").to_pandas(),
        "Table 1, SSVS-VAR": fits["SSVS-VAR"].mean("coefs").to_pandas(),
        "Table 2, inclusion": fits["SSVS-VAR"].mean("inclusion").to_pandas(),
        "Table 3, mean": pd.DataFrame([f.mean().values[0] for f in forecasts], list(fits), data.columns),
        "Table 3, standard deviation": pd.DataFrame([f.std().values[0] for f in forecasts], list(fits), data.columns),
    }
    printed = [*np.hsplit(np.array(_BY_REGRESSOR), 3), *np.hsplit(np.array(_BY_PRIOR), 2)]
    return {
        title: pd.concat({"ours": table, "paper": pd.DataFrame(paper, table.index, table.columns)}, axis=1)
        for (title, table), paper in zip(ours.items(), printed, strict=True)
    }


def main() -> None:
    """Print our tables beside the paper's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the three series")
    parser.add_argument("--draws", type=int, default=25_000, help="kept draws in each of two chains")
    arguments = parser.parse_args()
    for title, table in tables(arguments.data, arguments.draws).items():
        gap = (table["ours"] - table["paper"]).abs().to_numpy()
        print(f"{title}: mean absolute difference {gap.mean():.4f}, largest {gap.max():.4f}")
        print(table.rename_axis(index=None, columns=[None, None]).round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
