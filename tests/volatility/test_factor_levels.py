import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.volatility import factor_levels
from tests.joint import check_joint
from tests.models.bvar.test_scaled_joint import AR, COUNT, DATES, LENGTH, MASK, N, triangular_errors


@pytest.mark.slow
def test_the_move_of_the_levels_keeps_the_joint_distribution(monkeypatch, x64):
    """The faults are a likelihood that is counted twice, and one without the factors."""
    volatility, rng = bv.volatility.Factor(2, 2.25, 0.5, triangular=True, **AR), np.random.default_rng(0)
    drawn, exact = triangular_errors(rng, np.ones(N)), factor_levels.log_likelihood
    own = (drawn.root(drawn.state) @ rng.standard_normal((COUNT, LENGTH, N, 1)))[..., 0]
    data = drawn.state.loadings, (drawn.shift(drawn.state) + own) * MASK[:, None]

    def sweep(key, state, data, fault):
        def broken(residuals, mask, loadings, log_vol):
            return jnp.where(fault == 1, 2, 1) * exact(residuals, mask, loadings * (fault != 2), log_vol)

        monkeypatch.setattr(factor_levels, "log_likelihood", broken)
        process = at_start(volatility).components(N, Context(marked(volatility, bv.Sample)))
        return factor_levels.move_levels(key, process, state, *data, jnp.asarray(MASK, float))

    def statistics(state, data):
        impact = np.concatenate([np.tile(np.eye(N), (COUNT, 1, 1)), data[0]], axis=2)
        roots = impact[:, None] * np.exp(state.path[:, 1 : DATES + 1, None])
        shocks = np.linalg.solve(np.linalg.cholesky(roots @ roots.mT), data[1][:, :DATES, :, None])
        return {
            "level": state.path.mean(axis=1),
            "mean": state.sampled.value[..., 1],
            "size": np.sum(shocks**2, (1, 3)),
        }

    check_joint(sweep, drawn.state.log_vol, data, statistics, faults=2)
