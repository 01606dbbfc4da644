import jax
import numpy as np
import pytest
from scipy import stats

from bvarjax.numerics import log_volatility as lv
from bvarjax.numerics import random

pytestmark = pytest.mark.usefixtures("x64")


def test_the_mixture_approximates_log_chi_square():
    x = np.linspace(-25, 4, 2901)
    exact, mixture = stats.chi2(1).pdf(np.exp(x)) * np.exp(x), np.exp(lv.mixture_log_density(x))
    assert lv.MIXTURE_WEIGHTS.sum() == pytest.approx(1, abs=1e-12)
    assert np.abs(mixture - exact).max() < 5e-4


@pytest.mark.parametrize("residual", [-500, -9, -1, 2.5, 500])
def test_components_are_drawn_with_their_posterior_probabilities(residual):
    count, log_vol = 100_000, 0.7
    mean, sd = lv.draw_mixture(random.key(0), np.full(count, residual + 2 * log_vol), np.full(count, log_vol))
    chosen = (np.c_[mean] == lv.MIXTURE_MEANS) & (np.c_[sd] == lv.MIXTURE_SDS)
    log_odds = np.log(lv.MIXTURE_WEIGHTS) + stats.norm(lv.MIXTURE_MEANS, lv.MIXTURE_SDS).logpdf(residual)
    low, high = stats.binom(count, np.exp(log_odds - np.logaddexp.reduce(log_odds))).interval(1 - 1e-5)
    assert np.all((low <= chosen.sum(axis=0)) & (chosen.sum(axis=0) <= high))


def test_scalar_paths_follow_the_dense_posterior():
    """A random walk, an AR(1), a constant, a known constant, and a state that forgets its start at once."""
    laws = np.array([[1, 2, 0.3, 1, 0], [0, 1, 0.5, 0.8, -2], [1, 1, 0, 1, 0], [3, 0, 0, 1, 0], [1, 2, 0, 0, 4]])
    walks, dates, count = lv.ScalarWalks(*laws.T), 6, 20_000
    obs, design = np.random.default_rng(0).normal(size=(2, dates, len(laws)))
    obs[2] = design[2] = 0
    log_likelihoods = lv.filter_scalar_paths(walks, obs, design).log_likelihood
    keys = jax.random.split(random.key(0), count)
    draws = np.asarray(jax.vmap(lv.draw_scalar_paths, (0, None, None, None))(keys, walks, obs, design))
    for i, (start_mean, start_sd, step_sd, transition, level) in enumerate(laws):
        spread = np.linalg.inv(np.eye(dates + 1) - transition * np.eye(dates + 1, k=-1))
        mean = level + spread[:, 0] * (start_mean - level)
        cov = spread @ np.diag([start_sd**2] + [step_sd**2] * dates) @ spread.T
        loadings = np.eye(dates, dates + 1, k=1) * design[:, [i]]
        marginal = stats.multivariate_normal(loadings @ mean, loadings @ cov @ loadings.T + np.eye(dates))
        assert log_likelihoods[i] == pytest.approx(marginal.logpdf(obs[:, i]) + dates * np.log(2 * np.pi) / 2)
        gain = np.linalg.solve(marginal.cov, loadings @ cov).T
        mean, cov = mean + gain @ (obs[:, i] - marginal.mean), cov - gain @ loadings @ cov
        variance = np.diag(cov)
        assert np.all(np.abs(draws[..., i].mean(axis=0) - mean) <= 4.5 * np.sqrt(variance / count) + 1e-12)
        cov_error = np.sqrt((cov**2 + np.outer(variance, variance)) / count)
        assert np.all(np.abs(np.cov(draws[..., i].T) - cov) <= 4.5 * cov_error + 1e-12)
