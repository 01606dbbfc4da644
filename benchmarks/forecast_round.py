"""A conditional forecast of 15 series and 12 quarters with 30 conditions, against the unconditional one."""

import time
import warnings
from collections.abc import Callable, Mapping

import pandas as pd

import bvarjax as bv
from benchmarks.common import Options, dataset, main, pinned, report

SERIES, LAGS, HORIZON = 15, 4, 12


def least_seconds(calls: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each call's least CPU time. They take turns, so that a busy spell slows them all alike."""
    found: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.process_time()
            call()
            found[name].append(time.process_time() - start)
    return {name: min(times) for name, times in found.items()}


def run(options: Options) -> None:
    """CPU time on one core, for 2,000 draws."""
    data = dataset(options, "us_eighteen_variables.csv", 238, 18).iloc[:, :SERIES]
    data = data.set_axis(pd.period_range(end="2019Q4", periods=len(data), freq="Q"))
    fit = bv.fit(bv.BVAR(LAGS), data, num_samples=100 if options.quick else 1000, progress=False, transform="level")
    free, names = fit.forecast(HORIZON), list(data.columns)
    path = (free.median() + 0.2 * free.std()).to_pandas()
    spans = dict(zip(names, (12, 12, 6), strict=False))
    exact = [bv.Condition(name, path[name].iloc[:count]) for name, count in spans.items()]
    spread = [bv.Condition(name, path[name].iloc[[place % 11, 11]]) for place, name in enumerate(names)]
    soft = [*exact[:2], bv.Condition(names[2], path[names[2]].iloc[:6].map(bv.Around))]
    signs = bv.identify.Signs({"demand": dict.fromkeys(names[:3], "+")}, horizons=1)
    baseline, driven = fit.forecast(HORIZON, conditions=exact), {names[0]: path[names[0]].iloc[:4]}
    calls = {
        "unconditional": lambda: fit.forecast(HORIZON),
        "30 values of 3 series": lambda: fit.forecast(HORIZON, conditions=exact),
        "30 values of all 15 series": lambda: fit.forecast(HORIZON, conditions=spread),
        "24 values and 6 distributions": lambda: fit.forecast(HORIZON, conditions=soft),
        "shown by year": lambda: baseline.to("Y"),
        "responses": lambda: fit.irf(HORIZON - 1, signs),
        "a sign-identified shock added": lambda: baseline.shocked({"demand": [2, 1]}, signs),
        "4 values through a sign-identified shock": lambda: fit.forecast(
            HORIZON, conditions=driven, shocks="demand", identification=signs
        ),
    }
    with pinned(1), warnings.catch_warnings(action="ignore", category=bv.ConvergenceWarning):
        seconds = least_seconds(calls, 1 if options.quick else 7)
    for name, own in seconds.items():
        report(name, own, "s")
        if name != (base := "responses" if "sign" in name or name == "responses" else "unconditional"):
            report(f"{name}, over {base}", own / seconds[base], "times")


if __name__ == "__main__":
    main(run)
