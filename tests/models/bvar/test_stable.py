import dataclasses

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.models.bvar.stable import keep_stable
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA, FIXED

FREE = bv.BVAR(2, bv.priors.Conjugate(**FIXED))
STABLE = dataclasses.replace(FREE, stable=True)


def is_stable(coefs):
    companions = [np.vstack([draw[1:].T, np.eye(3, 6)]) for draw in coefs]
    return np.abs(np.linalg.eigvals(companions)).max(axis=1) < 1


def test_exactly_the_stable_draws_are_kept():
    free, fit = bv.fit(FREE, DATA), bv.fit(STABLE, DATA)
    stable = is_stable(dense.pooled(free.posterior.coefs))
    assert 0.1 < stable.mean() < 0.9
    for name in "coefs", "cov":
        kept = dense.pooled(free.posterior[name])[stable][: stable.sum() // 2 * 2]
        np.testing.assert_array_equal(dense.pooled(fit.posterior[name]), kept)
        np.testing.assert_allclose(fit.mean(name), kept.mean(axis=0))
    assert fit._estimate.status["share of draws dropped as unstable"] == pytest.approx(1 - stable.mean())
    assert "dropped as unstable" in str(fit.diagnostics())
    assert fit.log_marginal_likelihood is None and fit._reduced.next_law() is None
    assert fit.forecast(2).draws.shape == (2, stable.sum() // 2, 2, 3)


def filtered(explosive):
    """The labels of the draws that remain of two Markov chains, with explosive draws where given."""
    estimate = bv.fit(FREE, DATA, num_samples=explosive.shape[1])._estimate
    coefs = np.where(explosive, 2.0, 0.5)[..., None, None] * np.eye(7, 3, -1)
    draws = estimate.draws | {"coefs": coefs, "label": np.arange(explosive.size).reshape(2, -1)}
    estimate = dataclasses.replace(estimate, draws=draws, status={"independent draws": False})
    return keep_stable(estimate, FREE.reduce(estimate)).draws["label"].tolist()


def test_markov_chains_stay_apart_and_in_order():
    assert filtered(np.array([[0, 1, 0, 0], [1, 0, 1, 0]])) == [[0, 2], [5, 7]]


def test_few_draws_left_warn():
    with pytest.warns(bv.ConvergenceWarning, match="leaves 1 of 20"):
        assert filtered(np.arange(20).reshape(2, 10) != 13) == [[13]]


def test_no_draw_left_is_an_error():
    with pytest.raises(bv.ModelError, match="leaves none of 2,000 draws.*stable=False"):
        bv.fit(STABLE, DATA + 10 * 1.1 ** np.arange(60)[:, None])


def test_there_is_no_marginal_likelihood(x64):
    with pytest.raises(bv.ModelError, match="stable=False"):
        bv.log_marginal_likelihood(STABLE, DATA)
