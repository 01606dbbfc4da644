"""How far the stand-in's optimum lies from the exact one on the shipped US data, and what that does to forecasts."""

import argparse

import pandas as pd

import bvarjax as bv

DATA = bv.datasets.us_macro()[["inflation", "unemployment", "tbill"]]
HORIZON = 8


def shrinkage(exact: bool) -> bv.BVAR:
    """Minnesota shrinkage under stochastic volatility."""
    own, cross = bv.Optimize(0.05, exact=exact), bv.Optimize(0.01, exact=exact)
    return bv.BVAR(4, bv.priors.Minnesota(own, cross, 100.0, 2.0), bv.volatility.CogleySargent())


def drift(exact: bool) -> bv.TVPVAR:
    """Primiceri's model. Only k_q has a stand-in, the Kalman likelihood under a constant Σ; the others are his."""
    if exact:
        k_q, k_s, k_w = (bv.Optimize(start, exact=True) for start in (0.01, 0.1, 0.01))
    else:
        constant = bv.TVPVAR(1, bv.priors.TrainingSample(k_q=bv.Optimize(0.05)), None)
        k_q, k_s, k_w = bv.fit(constant, DATA, progress=False).hyperparameters["k_q"], 0.1, 0.01
    return bv.TVPVAR(1, bv.priors.TrainingSample(k_q=k_q), bv.volatility.Primiceri(k_s, k_w))


def describe(fit: bv.Fit) -> dict[str, float]:
    """The hyperparameters, the evidence, and the median and 90% band of the forecasts."""
    found, last = fit.evidence(), fit.forecast(HORIZON).draws.isel(time=-1)
    low, middle, high = last.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_numpy()
    values = fit.hyperparameters[found.gradient.index]
    return {
        **values,
        **(found.gradient * values).add_prefix("slope in log "),
        **(found.gradient_standard_error * values).add_prefix("error of the slope in log "),
        "log marginal likelihood": found.value,
        "its standard error": found.standard_error,
        **pd.Series(middle, DATA.columns).add_prefix("median, "),
        **pd.Series(high - low, DATA.columns).add_prefix("band's width, "),
    }


def main() -> None:
    """Print a table for the model."""
    models, parser = {"shrinkage": shrinkage, "drift": drift}, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=models)
    build = models[parser.parse_args().model]
    for name, exact in (("exact", True), ("stand-in", False)):
        fit = bv.fit(build(exact), DATA, num_samples=2000, progress=False)
        print(name, pd.Series(describe(fit)).round(4).to_string(), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
