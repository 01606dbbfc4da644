"""The gradient of an out-of-sample loss through `bv.pure`, against the loss, for few and many hyperparameters."""

import jax
import jax.numpy as jnp

from benchmarks.common import Options, dataset, fastest, main, pinned, report
from bvarjax.core import runtime
from replications.horizon_loss import HORIZON, LAGS, START, WINDOW, squared_errors


def run(options: Options) -> None:
    data = dataset(options, "us_eighteen_variables.csv", 238, 18)
    data = data.iloc[: WINDOW + HORIZON + 2, :3] if options.quick else data.iloc[:162]
    errors = squared_errors(data, data)
    with pinned(1), runtime.computing():
        few = jax.tree.map(jnp.log, START)
        for logs in few, few | {"variable_scale": jnp.zeros(data.shape[1]), "lag_scale": jnp.zeros(LAGS)}:
            loss = jax.jit(lambda logs: errors(logs)[:, -1].mean())
            value, gradient = (
                fastest(lambda: jax.block_until_ready(function(logs)), 20)  # noqa: B023
                for function in (loss, jax.jit(jax.grad(loss)))
            )
            count = sum(leaf.size for leaf in logs.values())
            report(f"{count} hyperparameters: the loss", 1e3 * value, "ms")
            report(f"{count} hyperparameters: its gradient, in losses", gradient / value, "")


if __name__ == "__main__":
    main(run)
