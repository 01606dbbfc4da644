"""Large models draw their path with a smoother of their own, which the joint tests' small models never reach."""

import jax
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.core.estimate import Settings
from bvarjax.core.spec import at_start
from bvarjax.data.observations import observe
from bvarjax.inference import chains
from bvarjax.models.tvp import sampler

MODELS = {
    "tails": bv.TVPVAR(1, tails=bv.tails.StudentT()),
    "factors": bv.TVPVAR(1, volatility=bv.volatility.Factor(1)),
    "stable": bv.TVPVAR(1, volatility=None, drift=bv.drift.RandomWalk(constant="const"), stable=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_either_smoother_makes_the_same_move(name, x64, monkeypatch):
    """The move of k_q and the path. These whiteners are triangular, so the two use their noise in the same way."""
    problem = MODELS[name].prepare(observe(bv.datasets.us_macro()[["inflation", "unemployment"]][:90]), padding=3)
    chain = chains.Chain.of(problem, at_start(problem.model), Settings())
    rng = np.random.default_rng(0)
    state = jax.jit(chains.start)(chain)
    if name != "stable":
        volatility = jax.tree.map(lambda x: x + rng.uniform(0, 0.2, x.shape).astype(x.dtype), state.volatility)
        state = state._replace(volatility=volatility)

    def moves(fewest):
        monkeypatch.setattr(sampler, "_FEWEST_SHARED", fewest)
        block = chain.sampler().blocks[0]
        return jax.jit(jax.vmap(lambda key: block(key, state, chain.data)))(jax.random.split(chain.keys()[1], 20))

    general, shared = moves(100), moves(1)
    assert len(np.unique(general.scale.value)) > 2
    assert not np.array_equal(general.path, shared.path)
    np.testing.assert_allclose(shared.scale.value, general.scale.value, rtol=1e-9)
    np.testing.assert_allclose(shared.path, general.path, atol=1e-9)
