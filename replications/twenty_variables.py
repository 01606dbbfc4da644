"""A TVP-VAR of 20 US series with 2 lags on 240 quarters, under the triple gamma prior, run to convergence."""

import bvarjax as bv
from replications.converged import HEADER, parser, row

ACTIVITY = ["GDPC1", "PCECC96", "GPDIC1", "GCEC1", "DPIC96", "INDPRO", "PAYEMS", "HOANBS", "HOUST", "OPHNFB"]
GROWTH = [*ACTIVITY, "COMPRNFB", "GDPCTPI", "CPIAUCSL", "PPIACO", "M2REAL"]
LEVELS = ["UNRATE", "CUMFNS", "FEDFUNDS", "GS10", "BAA10YM"]
UNRELATED = ["GDPC1", "GCEC1", "DPIC96", "HOUST", "COMPRNFB", "GDPCTPI", "PPIACO", "M2REAL", "UNRATE", "FEDFUNDS"]
VOLATILITIES = {"Primiceri": bv.volatility.Primiceri(), "CogleySargent": bv.volatility.CogleySargent()}


def main() -> None:
    """Print how well the chains mix, and the cost."""
    arguments = parser(__doc__)
    arguments.add_argument("--volatility", choices=VOLATILITIES, default="Primiceri")
    arguments.add_argument("--unrelated", action="store_true", help="only ten series, without near identities")
    options = arguments.parse_args()
    columns = UNRELATED if options.unrelated else GROWTH + LEVELS
    transform = {name: "growth" for name in columns if name in GROWTH}
    data = bv.read(options.data, columns=columns, transform=transform, start="1959Q3", end="2019Q4")
    model = bv.TVPVAR(2, bv.priors.TripleGamma(), VOLATILITIES[options.volatility])
    name = options.volatility + "-unrelated" * options.unrelated
    print(f"{HEADER}\n{row(name, model, data, options, num_samples=250, thin=16)}")


if __name__ == "__main__":
    main()
