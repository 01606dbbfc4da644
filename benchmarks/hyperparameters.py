"""Hyperparameters of the conjugate VAR: sampling them against R's BVAR, and optimising many against few."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Gamma, LogNormal

import bvarjax as bv
from benchmarks.common import Options, dataset, effective, main, pinned, report, run_r
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Model
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import tune

LAGS = 4
WARMUP = 200

# The same likelihood and scales as ours. Its lambda is the root of lag_var, and its random walk is given the best
# scale for our posterior variances, after undoing the factor that it applies. Its default scale mixes far worse.
PEER = """
set.seed(1)
p <- {lags}
s2 <- apply(y, 2, function(v) {{ e <- embed(v, p + 1); mean(lm(e[, 1] ~ e[, -1])$residuals^2) }})
minnesota <- bv_minnesota(
    alpha = bv_alpha(mode = 2, sd = 1, min = 0.01, max = 10), psi = bv_psi(mode = s2), var = 100, b = 0)
factor <- dlogis(c({lambda_mean}, {alpha_mean})) * c(5, 10)
mh <- bv_mh(scale_hess = 2.38^2 / 2 * c({lambda_var}, {alpha_var}) / factor^2)
seconds <- system.time(fit <- bvar(
    y, p, n_draw = {burn} + {draws}, n_burn = {burn}, verbose = FALSE, mh = mh,
    priors = bv_priors(hyper = c("lambda", "alpha"), mn = minnesota)))
cat(seconds[["user.self"]] + seconds[["sys.self"]], fit$hyper[, "lambda"]^2, fit$hyper[, "alpha"], "\\n")
"""


def cpu_seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    """The processor time that a call takes, and its result."""
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def sampling(data: pd.DataFrame, draws: int) -> None:
    """Two sampled hyperparameters, with a draw of the coefficients for each. Both times include mode and warm-up."""
    prior = bv.priors.Conjugate(bv.Sample(Gamma(1.0, 2.0)), bv.Sample(Gamma(5.8, 2.4)), 100, 1, 1, own_lag_mean=0)
    fit = functools.partial(bv.fit, bv.BVAR(LAGS, prior), data, num_samples=draws, num_warmup=WARMUP, num_chains=1)
    report("first call, with compilation", cpu_seconds(lambda: fit(progress=False))[0], "s")
    seconds, result = cpu_seconds(lambda: fit(progress=False))
    ours = np.stack([result.posterior[name] for name in ("lag_var", "lag_decay")], axis=-1)
    named = {"lambda": np.sqrt(ours[..., 0]), "alpha": ours[..., 1]}
    moments = {f"{name}_{f.__name__}": f(values) for name, values in named.items() for f in (np.mean, np.var)}
    printed = run_r("BVAR", PEER.format(lags=LAGS, burn=WARMUP, draws=draws, **moments), data)
    peer = None
    if printed is not None:
        theirs = printed[1:].reshape(2, -1).T[None]
        peer = effective(theirs) / printed[0]
        print(f"  (the peer accepts {np.mean(np.diff(theirs[0, :, 0]) != 0):.0%} of its proposals)")
        print(f"  (posterior means {ours.mean((0, 1)).round(4)}; the peer's {theirs.mean((0, 1)).round(4)})")
    report("effective hyperparameter draws per second", effective(ours) / seconds, "/s", peer, higher=True)


def optimising(data: pd.DataFrame, prior: Any, repeats: int) -> None:
    """The cost of one gradient, and of the whole search, once compiled."""
    problem = bv.BVAR(LAGS, prior).prepare(observe(data))
    tune(problem)
    seconds, (_, status) = cpu_seconds(lambda: tune(problem))
    count = sum(
        np.size(mark.start) for mark in vars(problem.model.coefs.prior).values() if isinstance(mark, bv.Optimize)
    )
    arguments = jax.device_put((as_float64(problem.model), problem.data))
    gradient = runtime.compiled(_gradient, *arguments)
    gradient(*arguments)  # This waits for the compiler.
    each = cpu_seconds(lambda: [jax.block_until_ready(gradient(*arguments)) for _ in range(repeats)])[0] / repeats
    report(f"{count} hyperparameters: one gradient", 1e3 * each, "ms")
    report(f"{count} hyperparameters: the optimum, in {status['optimiser steps']} steps", 1e3 * seconds, "ms")


def _gradient(model: Model, data: Any) -> Any:
    return jax.grad(lambda model: model.objective(data))(model)


def run(options: Options) -> None:
    data = dataset(options, "us_eighteen_variables.csv", 238, 18)
    data = data.iloc[:, :3] if options.quick else data
    factor = bv.Optimize(1.0, prior=LogNormal(0.0, 1.0))
    with pinned(1), runtime.computing():
        sampling(data, 500 if options.quick else 2000)
        for prior in bv.priors.Conjugate(), bv.priors.Conjugate(variable_scale=factor, lag_scale=factor):
            optimising(data, prior, 10 if options.quick else 200)


if __name__ == "__main__":
    main(run)
