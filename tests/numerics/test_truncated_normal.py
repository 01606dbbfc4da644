import numpy as np
import pytest
from scipy import stats

from bvarjax.numerics.truncated_normal import draw_in_box

COUNT = 20_000


def drawn(root, low, high, count=COUNT):
    root, low, high = (np.broadcast_to(a, (count, *np.shape(a))) for a in (root, low, high))
    x, log_probability = draw_in_box(np.random.default_rng(0), root, low, high)
    values = (root @ x[..., None])[..., 0]
    assert np.all((values >= low) & (values <= high))
    return values, log_probability


def test_draws_and_probability_match_plain_rejection():
    root = np.linalg.cholesky([[1.0, -0.7, 0.5], [-0.7, 1.5, 0.2], [0.5, 0.2, 2.0]])
    low, high = np.array([0.2, 0.0, -np.inf]), np.array([np.inf, 1.0, 0.5])
    values, log_probability = drawn(root, low, high)
    free = np.random.default_rng(1).standard_normal((100 * COUNT, 3)) @ root.T
    inside = np.all((free > low) & (free < high), axis=1)
    for mix in [*np.eye(3), [1, 1, -1]]:
        assert stats.ks_2samp(values @ mix, free[inside] @ mix).pvalue > 1e-4
    error = np.sqrt(inside.var() / len(inside) + np.exp(log_probability).var() / COUNT)
    assert abs(np.exp(log_probability).mean() - inside.mean()) < 5 * error


@pytest.mark.parametrize(("low", "high"), [(40.0, np.inf), (-np.inf, -12.0), (3.0, 3.00001)])
def test_far_tails_and_narrow_intervals(low, high):
    values, log_probability = drawn(np.eye(1), [low], [high])
    assert stats.kstest(values[:, 0], stats.truncnorm(low, high).cdf).pvalue > 1e-4
    expected = stats.norm.logpdf(values[0, 0]) - stats.truncnorm.logpdf(values[0, 0], low, high)
    np.testing.assert_allclose(log_probability, expected, rtol=1e-8)


def test_a_random_walk_stays_positive_as_often_as_theory_says():
    """Sparre Andersen: with probability C(2n, n) / 4ⁿ."""
    probability = np.exp(drawn(np.tri(30), np.zeros(30), np.full(30, np.inf), 1000)[1])
    assert abs(probability.mean() - stats.binom.pmf(30, 60, 0.5)) < 5 * probability.std() / np.sqrt(1000)
