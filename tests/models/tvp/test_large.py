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


class Still(bv.drift.RandomWalk):
    def system(self, own, given):
        system = super().system(own, given)
        return system._replace(walk=system.walk._replace(step_scale=np.zeros((len(given.obs), len(given.step_root)))))


MODELS = {
    "tails": bv.TVPVAR(1, tails=bv.tails.StudentT()),
    "factors": bv.TVPVAR(1, volatility=bv.volatility.Factor(1)),
    "stable": bv.TVPVAR(1, volatility=None, drift=bv.drift.RandomWalk(constant="const"), stable=True),
}


def started(model, data):
    problem = model.prepare(observe(data), padding=3)
    chain = chains.Chain.of(problem, at_start(problem.model), Settings())
    return chain, jax.jit(chains.start)(chain)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_either_smoother_makes_the_same_move(name, x64, monkeypatch):
    """The move of k_q and the path. These whiteners are triangular, so the two use their noise in the same way."""
    chain, state = started(MODELS[name], bv.datasets.us_macro()[["inflation", "unemployment"]][:90])
    rng = np.random.default_rng(0)
    if name != "stable":
        volatility = jax.tree.map(lambda x: x + rng.uniform(0, 0.2, x.shape).astype(x.dtype), state.errors)
        state = state._replace(errors=volatility)

    def moves(fewest):
        monkeypatch.setattr(sampler, "_FEWEST_SHARED", fewest)
        block = chain.sampler().blocks[0]
        return jax.jit(jax.vmap(lambda key: block(key, state, chain.data).coefs))(jax.random.split(chain.keys()[1], 20))

    general, shared = moves(100), moves(1)
    assert len(np.unique(general.scale.value)) > 2
    assert not np.array_equal(general.path, shared.path)
    np.testing.assert_allclose(shared.scale.value, general.scale.value, rtol=1e-9)
    np.testing.assert_allclose(shared.path, general.path, atol=1e-9)


def test_a_subclass_of_the_random_walk_keeps_its_own_system(x64):
    chain, state = started(bv.TVPVAR(4, bv.priors.TrainingSample(k_q=0.1), drift=Still()), bv.datasets.us_macro())
    path = jax.jit(chain.sampler().blocks[0])(chain.keys()[1], state, chain.data).coefs.path
    assert path.shape[1] >= sampler._FEWEST_SHARED
    assert np.ptp(path, axis=0).max() == 0 < np.abs(path - state.coefs.path).min()


def test_wild_volatilities_at_padded_dates_change_no_draw(x64):
    chain, state = started(bv.TVPVAR(4, bv.priors.TrainingSample(k_q=0.1)), bv.datasets.us_macro())
    log_vol = state.errors.volatility.log_vol
    wild = log_vol._replace(path=log_vol.path.at[-3:, 0].add(40.0))
    move = jax.jit(lambda state: chain.sampler().blocks[0](chain.keys()[1], state, chain.data).coefs.path)
    path = move(state._replace(errors=state.errors._replace(volatility=state.errors.volatility._replace(log_vol=wild))))
    assert path.shape[1] >= sampler._FEWEST_SHARED and np.isfinite(path).all()
    np.testing.assert_array_equal(path, move(state))
