"""An 18-variable conjugate VAR with 4 lags, optimised and drawn 2,000 times, against the `bvar` package on PyPI.

We optimise five hyperparameters and the peer two. Each may use every core.
"""

import importlib.util
import tempfile
from pathlib import Path

import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, fastest, fastest_peer, main, process_seconds, report, timed

DRAWS = 2000
OURS = "import bvarjax as bv; bv.fit(bv.BVAR(4), bv.read('y.csv')).forecast(8)"
PEER = f"""
import bvar, pandas as pd
data = pd.read_csv('y.csv', index_col=0)
data.index = pd.PeriodIndex(data.index, freq='Q')
model = bvar.BVAR(4, bvar.NaturalConjugate(soc=False, sur=False), stationary=True, random_state=0)
model.optimise_hyperparameters(data, optimisation_backend='numpy')
model.sample(data, N_draws={DRAWS}, progressbar=False)
model.forecast(8, N_draws={DRAWS}, N_burn=0, progressbar=False)
"""


def peer_fit(data: pd.DataFrame) -> None:
    """The same job in the peer, with its faster back end."""
    import bvar

    model = bvar.BVAR(4, bvar.NaturalConjugate(soc=False, sur=False), stationary=True, random_state=0)
    model.optimise_hyperparameters(data, optimisation_backend="numpy")
    model.sample(data, N_draws=DRAWS, progressbar=False)


def whole_process(data: pd.DataFrame, with_peer: bool, turns: int = 3) -> None:
    """From the start of the process to a forecast: with no compiled program on disk, and then with. The best turn."""
    times = []
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(Path(folder, "y.csv"))
            times.append([process_seconds(script, folder) for script in (OURS, OURS, *[PEER] * with_peer)])
    first, second, *peer = map(min, zip(*times, strict=True))
    report("whole process to a forecast, first run", first, "s", *peer)
    report("whole process to a forecast, second run", second, "s", *peer)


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
    if not options.quick:
        whole_process(data, peer is not None)


if __name__ == "__main__":
    main(run)
