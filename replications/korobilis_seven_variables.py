"""The largest model of Korobilis (2014), 7 variables and 4 lags, run to convergence under each of its six priors."""

from concurrent.futures import ProcessPoolExecutor

import bvarjax as bv
from replications.converged import HEADER, parser, row

GROWTH = ["GDPC1", "GDPCTPI", "PAYEMS", "PPIACO", "DGOERG3Q086SBEA"]
SERIES = [*GROWTH[:2], "TB3MS", "UNRATE", *GROWTH[2:]]
READ = {"columns": SERIES, "transform": dict.fromkeys(GROWTH, "growth"), "start": "1959Q2", "end": "2013Q2"}
PRIORS = {
    f"{threshold}-{hyperprior}": bv.priors.DataBased(hyperprior, threshold)
    for threshold in ("hard", "soft")
    for hyperprior in ("subjective", "objective", "noninformative")
}


def main() -> None:
    """Print how well the chains mix, and the cost."""
    arguments = parser(__doc__)
    arguments.add_argument("--priors", nargs="+", choices=PRIORS, default=PRIORS)
    options = arguments.parse_args()
    data = bv.read(options.data, **READ)
    print(HEADER)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in options.priors:
            print(pool.submit(row, name, bv.TVPVAR(4, PRIORS[name]), data, options).result(), flush=True)


if __name__ == "__main__":
    main()
