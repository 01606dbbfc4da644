"""A TVP-VAR of 20 US series with 2 lags on 240 quarters, under the triple gamma prior, run to convergence."""

import bvarjax as bv
from replications.converged import HEADER, parser, row

ACTIVITY = ["GDPC1", "PCECC96", "GPDIC1", "GCEC1", "DPIC96", "INDPRO", "PAYEMS", "HOANBS", "HOUST", "OPHNFB"]
GROWTH = [*ACTIVITY, "COMPRNFB", "GDPCTPI", "CPIAUCSL", "PPIACO", "M2REAL"]
LEVELS = ["UNRATE", "CUMFNS", "FEDFUNDS", "GS10", "BAA10YM"]
VOLATILITIES = {"Primiceri": bv.volatility.Primiceri(), "CogleySargent": bv.volatility.CogleySargent()}


def main() -> None:
    """Print how well the chains mix, and the cost."""
    arguments = parser(__doc__)
    arguments.add_argument("--volatility", choices=VOLATILITIES, default="Primiceri")
    options = arguments.parse_args()
    transform = dict.fromkeys(GROWTH, "growth")
    data = bv.read(options.data, columns=GROWTH + LEVELS, transform=transform, start="1959Q3", end="2019Q4")
    model = bv.TVPVAR(2, bv.priors.TripleGamma(), VOLATILITIES[options.volatility])
    print(f"{HEADER}\n{row(options.volatility, model, data, options, num_samples=250, thin=16)}")


if __name__ == "__main__":
    main()
