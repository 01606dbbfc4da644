"""The filter and the path sampler against enumeration and statsmodels."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import bvarjax as bv
from bvarjax.core.design import lagged
from bvarjax.models.regimes.switching import Regimes
from bvarjax.numerics import random
from bvarjax.numerics.markov_chain import MarkovChain


def test_filter_and_sampler_agree_with_all_paths_of_ten_dates(x64):
    rng, dates, count = np.random.default_rng(0), 10, 20_000
    first, transition = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    log_densities = rng.standard_normal((dates, 3)) - 2000  # Far below where a density underflows.
    chain = jax.tree.map(jax.numpy.asarray, MarkovChain(first, transition, None))._replace(dates=dates)

    paths = np.array(list(itertools.product(range(3), repeat=dates)))
    moves = np.column_stack([first[paths[:, 0]], transition[paths[:, :-1], paths[:, 1:]]])
    seen = log_densities[np.arange(dates), paths]
    up_to = np.log(moves).sum(axis=1, keepdims=True) + seen.cumsum(axis=1)
    exact = np.einsum("pt,ptk->tk", special.softmax(up_to, axis=0), np.eye(3)[paths])
    filtered, log_likelihood = chain.filtered(log_densities)
    np.testing.assert_allclose(filtered, exact, rtol=1e-9)
    assert log_likelihood == pytest.approx(special.logsumexp(up_to[:, -1]), abs=1e-9)
    assert chain.log_prob(paths[1234]) == pytest.approx(np.log(moves[1234]).sum())

    def pairs(paths):
        return np.eye(9)[3 * paths[:, :-1] + paths[:, 1:]]

    keys = jax.random.split(random.key(0), count)
    given, unseen = jax.jit(jax.vmap(lambda key: (chain.draw_given(key, log_densities), chain.draw(key))))(keys)
    for drawn, weights in (given, special.softmax(up_to[:, -1])), (unseen, moves.prod(axis=1)):
        chances, found = np.einsum("p,ptk->tk", weights, pairs(paths)), pairs(np.asarray(drawn)).sum(axis=0)
        low, high = stats.binom.interval(1 - 1e-4 / chances.size, count, chances)
        assert ((low <= found) & (found <= high)).all()


def test_one_series_has_the_likelihood_and_the_probabilities_of_statsmodels(x64):
    design = lagged(bv.datasets.us_macro()[["inflation"]].to_numpy(), 2, True)
    coefs, variances = np.array([[0.5, 0.4, 0.2], [2.0, 0.6, -0.1]]), np.array([1.5, 12.0])
    transition = np.array([[0.9, 0.1], [0.3, 0.7]])
    peer = MarkovRegression(design.y[:, 0], 2, exog=design.x[:, 1:], switching_variance=True)
    theirs = peer.filter(np.r_[transition[:, 0], coefs.T.ravel(), variances])

    regimes = Regimes(coefs[..., None], np.sqrt(variances)[:, None, None], transition)
    chain = regimes.chain(len(design.y))._replace(first=np.array([0.75, 0.25]))  # They start from the stationary law.
    filtered, log_likelihood = chain.filtered(regimes.log_densities(design, None))
    assert log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    np.testing.assert_allclose(filtered, theirs.filtered_marginal_probabilities, atol=1e-10)


def test_hamiltons_switching_mean_has_its_published_likelihood(shared, x64):
    """His model is a chain on the 32 histories of five regimes."""
    y = bv.read(shared / "data/hamilton_gnp.csv").to_numpy()
    means, slopes = np.array([-0.358811, 1.163516]), np.array([0.013486, -0.057521, -0.246983, -0.212923])
    moves = np.array([[0.754673, 1 - 0.754673], [1 - 0.904085, 0.904085]])
    states = np.array(list(itertools.product(range(2), repeat=5)))  # newest first
    transition = (states[:, None, :-1] == states[:, 1:]).all(axis=-1) * moves[states[:, :1], states[:, 0]]
    coefs = np.column_stack([means[states] @ np.r_[1, -slopes], np.tile(slopes, (32, 1))])
    regimes = Regimes(coefs[..., None], np.full((1, 1, 1), np.exp(-0.262658)), transition)
    chain = MarkovChain(np.linalg.matrix_power(transition, 1000)[0], transition, len(y) - 4)
    assert chain.filtered(regimes.log_densities(lagged(y, 4, True), None))[1] == pytest.approx(-181.26339, abs=1e-4)
