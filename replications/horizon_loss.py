"""Shrinkage chosen on the squared errors of forecasts four quarters ahead, against the marginal likelihood's choice.

The data are the 18 transformed series of Chan, Jacobi and Zhu (2020), from FRED-QD. Both choices see the data to 1999,
and are then judged on later targets.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import threadpoolctl
from jax import Array

import bvarjax as bv
from bvarjax.analysis.scores import diebold_mariano

LAGS, HORIZON, WINDOW, LAST = 4, 4, 100, "1999Q4"
START = {"lag_var": 0.05, "lag_decay": 2.0, "intercept_var": 100.0}
Logs = dict[str, Array]


def model(**hyperparameters: object) -> bv.BVAR:
    """The paper's prior. The point forecasts do not depend on the two hyperparameters of the covariance."""
    return bv.BVAR(LAGS, bv.priors.Conjugate(**hyperparameters, cov_df=1.0, cov_scale=1.0, own_lag_mean=0.0))


def squared_errors(training: pd.DataFrame, sample: pd.DataFrame) -> Callable[[Logs], Array]:
    """From log hyperparameters to the errors of each rolling window in `sample`, over (origin, horizon, series).

    They are in units of the variances in `training`, which also gives the prior its scales.
    """
    windows = np.lib.stride_tricks.sliding_window_view(sample.to_numpy(), WINDOW + HORIZON, axis=0).mT

    def errors(logs: Logs) -> Array:
        var = bv.pure.bind(model(**jax.tree.map(jnp.exp, logs)), training)

        def at_origin(rows: Array) -> Array:
            past = rows[:WINDOW]
            return var.forecast(var.posterior(past).mean, past, HORIZON) - rows[WINDOW:]

        return jax.lax.map(at_origin, windows) ** 2 / training.var().to_numpy()

    return errors


def minimised(loss: Callable[[Logs], Array], logs: Logs, steps: int = 150) -> Logs:
    """The log hyperparameters after some steps of Adam."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    state, gradient = optimizer.init(logs), jax.jit(jax.grad(loss))
    for _ in range(steps):
        change, state = optimizer.update(gradient(logs), state)
        logs = optax.apply_updates(logs, change)
    return logs


def compared(data: pd.DataFrame, steps: int = 150) -> pd.DataFrame:
    """Each choice's hyperparameters, and its root mean squared errors before and after the split."""
    training = data[:LAST]
    before = squared_errors(training, training)
    after = jax.jit(squared_errors(training, data.iloc[len(training) - WINDOW :]))
    fit = bv.fit(model(**{name: bv.Optimize(start) for name, start in START.items()}), training, num_samples=10)
    few = jax.tree.map(jnp.log, START)
    many = few | {"variable_scale": jnp.zeros(data.shape[1])}
    choices = {"marginal likelihood": {name: jnp.log(fit.hyperparameters[name]) for name in START}}
    for name, start in ("loss", few), ("loss, with a scale for each series", many):
        choices[name] = minimised(lambda logs: before(logs)[:, -1].mean(), start, steps)
    rows, benchmark = {}, np.asarray(after(choices["marginal likelihood"]))[:, -1].mean(axis=1)
    for name, logs in choices.items():
        later = np.asarray(after(logs)).mean(axis=2)
        rows[name] = {key: float(jnp.exp(logs[key])) for key in START} | {
            "RMSE at 4, to 1999": float(before(logs)[:, -1].mean()) ** 0.5,
            "RMSE at 4, later": later[:, -1].mean() ** 0.5,
            "RMSE at 1, later": later[:, 0].mean() ** 0.5,
            "p-value at 4": diebold_mariano(later[:, -1] - benchmark, HORIZON)[1],
        }
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the 18 series, with a column of quarters")
    with jax.enable_x64(), threadpoolctl.threadpool_limits(1):
        print(compared(bv.read(parser.parse_args().file)).round(3).to_string())
