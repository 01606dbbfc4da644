"""The break indicators against exact enumeration, with each likelihood from one dense Gaussian."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from bvarjax.drift.mixture_innovation import shift_breaks
from bvarjax.numerics import random
from bvarjax.numerics.breaks import draw_breaks
from bvarjax.numerics.smoother import Walk

CHAINS, PASSES = 10_000, 12


def enumerated(dates, groups):
    """A small problem with a padded last date, every pattern of breaks, and the posterior of each."""
    rng, size, count = np.random.default_rng(0), len(groups), groups.max() + 1
    walk = Walk(rng.standard_normal(size), *np.tril(rng.standard_normal((2, size, size))))
    design = rng.standard_normal((dates, 2, size))
    obs = design @ walk.start_mean + 2 * rng.standard_normal((dates, 2))
    log_odds = rng.normal(-0.5, 0.5, (dates, count))
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=dates * count))).reshape(-1, dates, count)
    log_posterior = np.sum(patterns * log_odds, axis=(1, 2))
    for i, pattern in enumerate(patterns):
        roots = pattern[:, groups, None] * walk.step_root
        covs = walk.start_root @ walk.start_root.T + np.cumsum(roots @ roots.mT, axis=0)
        cov = np.einsum("sia,stab,tjb->sitj", design, covs[np.minimum.outer(*[range(dates)] * 2)], design)
        cov = cov.reshape(obs.size, -1) + np.eye(obs.size)
        log_posterior[i] += stats.multivariate_normal.logpdf(obs.ravel(), (design @ walk.start_mean).ravel(), cov)
    padded = [
        np.concatenate([a, np.full_like(a[:1], fill)]) for a, fill in ((log_odds, -np.inf), (obs, 0), (design, 0))
    ]
    return walk, *padded, np.pad(patterns, [(0, 0), (0, 1), (0, 0)]), softmax(log_posterior)


def number(breaks):
    """A pattern's position in the enumeration."""
    bits = breaks[..., :-1, :].reshape(*breaks.shape[:-2], -1)
    return (bits @ 2.0 ** np.arange(bits.shape[-1])[::-1]).astype(int)


def p_value(draws, exact):
    """Pearson's test over whole patterns, with the rare ones pooled."""
    assert not draws[:, -1].any()
    counts, expected = np.bincount(number(np.asarray(draws)), minlength=len(exact)), exact * len(draws)
    cell = np.where(expected >= 10, np.arange(len(exact)), np.argmin(expected))
    counts, expected = np.bincount(cell, counts), np.bincount(cell, expected)
    return stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.slow
@pytest.mark.parametrize(("dates", "groups"), [(6, [0, 0, 0]), (3, [0, 1, 1])], ids=["together", "by group"])
def test_indicators_reach_the_exact_posterior_from_no_breaks(x64, dates, groups):
    groups = np.array(groups)
    walk, log_odds, obs, design, patterns, exact = enumerated(dates, groups)

    @jax.jit
    def run(log_odds):
        def one_pass(breaks, key):
            return draw_breaks(key, breaks, log_odds, groups, walk, obs, design), None

        keys = jax.random.split(random.key(0), (CHAINS, PASSES))
        return jax.lax.map(lambda keys: jax.lax.scan(one_pass, patterns[0], keys)[0], keys)

    assert p_value(run(log_odds), exact) > 1e-4
    assert p_value(run(log_odds + 0.15), exact) < 1e-4


def test_shifts_move_breaks_and_keep_the_exact_posterior(x64):
    *_, patterns, exact = enumerated(3, np.array([0, 1, 1]))
    starts = patterns[np.random.default_rng(1).choice(len(exact), 5 * CHAINS, p=exact)]

    @jax.jit
    def run(table):
        shift = jax.vmap(lambda key, breaks: shift_breaks(key, breaks, 3, lambda breaks: table[number(breaks)]))
        return shift(jax.random.split(random.key(0), len(starts)), starts)

    moved = np.asarray(run(jnp.log(exact)))
    assert (moved != starts).any(axis=(1, 2)).mean() > 0.1
    assert p_value(moved, exact) > 1e-4
    assert p_value(run(0 * exact), exact) < 1e-4
