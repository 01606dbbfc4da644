"""The joint-distribution test that every sampler passes (after Geweke 2004).

Draw parameters from the prior and data given them, many times, with code that shares nothing with the sampler.
Each parameter draw is then an exact draw from the posterior of its data, so correct sweeps leave the joint
distribution as it was. The replications are independent, which makes the standard errors exact however slowly
the chain mixes.
"""

import jax
import numpy as np
from scipy import stats

from bvarjax.numerics import random

LEVEL = 1e-4
"""The chance that a correct sampler fails, over all statistics together."""


def check_joint(sweep, states, datas, statistics, *, sweeps=10, simulate=None, faults=1):
    """Assert that `sweep` keeps the joint distribution, and that each deliberate fault is detected.

    Args:
        sweep: (key, state, data, fault) -> state. `fault` is traced, so one compilation serves: 0 is the real
            sampler, and each of 1..`faults` must break one conditional.
        states, datas: Pytrees with a leading axis of replications, drawn from the joint distribution.
        statistics: (states, datas) -> {name: array with that leading axis}, in NumPy. Include some that mix
            parameters and data, such as standardised residuals: a sampler that ignores the data keeps the prior.
        simulate: (key, state, data) -> data. If given, data are redrawn before each sweep, so errors add up.
    """

    def replicate(key, state, data, fault):
        def step(carry, key):
            state, data = carry
            data_key, sweep_key = jax.random.split(key)
            data = data if simulate is None else simulate(data_key, state, data)
            return (sweep(sweep_key, state, data, fault), data), None

        return jax.lax.scan(step, (state, data), jax.random.split(key, sweeps))[0]

    @jax.jit
    def run(states, datas, fault):
        keys = jax.random.split(random.key(0), len(jax.tree.leaves(states)[0]))
        return jax.lax.map(lambda row: replicate(*row, fault), (keys, states, datas))

    before = statistics(states, datas)
    with jax.enable_x64():
        for fault in range(faults + 1):
            scores = z_scores(before, statistics(*jax.tree.map(np.asarray, run(states, datas, fault))))
            worst = max(scores, key=lambda name: abs(scores[name]))
            limit = stats.norm.isf(LEVEL / 2 / len(scores))
            report = f"{worst}: z = {scores[worst]:.1f}, limit {limit:.1f}"
            assert fault or abs(scores[worst]) < limit, f"the joint distribution changed, {report}"
            assert not fault or abs(scores[worst]) > limit, f"fault {fault} went unnoticed, {report}"


def z_scores(before, after):
    """Paired tests of each statistic's location and spread, on normal scores so that heavy tails do no harm."""
    scores = {}
    for name in before:
        old, new = (np.reshape(values[name], (len(values[name]), -1)) for values in (before, after))
        assert np.isfinite(new).all(), f"{name} is not finite"
        assert (old != new).any(axis=0).all(), f"the sampler never moved an element of {name}"
        ranks = stats.rankdata(np.concatenate([old, new]), axis=0)
        old, new = np.split(stats.norm.ppf(ranks / (len(ranks) + 1)), 2)
        for aspect, change in ("location", new - old), ("spread", new**2 - old**2):
            error = np.maximum(change.std(axis=0), 1e-12) / np.sqrt(len(change))
            scores |= {f"{name}[{i}] {aspect}": z for i, z in enumerate(change.mean(axis=0) / error)}
    return scores


def replicated(tree, count):
    """The same pytree for each of `count` replications."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def inverse_wishart(rng, scale, df):
    """One draw for each scale matrix in a stack, for whole `df`, straight from the definition."""
    noise = rng.standard_normal((*scale.shape[:-1], df))
    root = np.linalg.cholesky(scale)
    return root @ np.linalg.inv(noise @ noise.mT) @ root.mT


def normal(rng, cov, *between):
    """N(0, cov) for each matrix in a stack (count, m, m), shaped (count, *between, m)."""
    noise = rng.standard_normal((len(cov), *between, cov.shape[-1]))
    return np.einsum("rij,r...j->r...i", np.linalg.cholesky(cov), noise)


def random_walk(rng, mean, start_cov, step_cov, length):
    """Paths over dates 0..length, (count, length + 1, m), one for each step covariance in a stack."""
    start = mean + normal(rng, np.broadcast_to(start_cov, step_cov.shape))
    return np.cumsum(np.concatenate([start[:, None], normal(rng, step_cov, length)], axis=1), axis=1)
