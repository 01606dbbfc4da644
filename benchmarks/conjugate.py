"""An 18-variable conjugate VAR with 4 lags, optimised and drawn 2,000 times, against the `bvar` package on PyPI.

We optimise five hyperparameters and the peer two. Each may use every core.
"""

import importlib.util

import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, fastest, fastest_peer, main, report, timed

DRAWS = 2000


def peer_fit(data: pd.DataFrame) -> None:
    """The same job in the peer, with its faster back end."""
    import bvar

    model = bvar.BVAR(4, bvar.NaturalConjugate(soc=False, sur=False), stationary=True, random_state=0)
    model.optimise_hyperparameters(data, optimisation_backend="numpy")
    model.sample(data, N_draws=DRAWS, progressbar=False)


def run(options: Options) -> None:
    """Time the first call and a warm one."""
    data = dataset(options, "us_eighteen_variables.csv", 238, 18)
    repeats = 1 if options.quick else 10

    def ours() -> None:
        bv.fit(bv.BVAR(4), data, num_samples=DRAWS // 2, num_chains=2, progress=False)

    first, peer_first, peer = timed(ours)[0], None, None
    if importlib.util.find_spec("bvar") is None:
        print("  (the bvar package is not installed, so there is no ratio)")
    else:
        peer_first = timed(lambda: peer_fit(data))[0]
        peer = 1000 * fastest_peer(lambda: peer_fit(data), repeats)
    report("first call", first, "s", peer_first)
    report("optimise and draw, warm", 1000 * fastest(ours, repeats), "ms", peer)


if __name__ == "__main__":
    main(run)
