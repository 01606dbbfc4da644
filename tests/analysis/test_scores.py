import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.tsa.arima.model import ARIMA

from bvarjax.analysis import scores


def crps_by_quadrature(cdf, y):
    below = integrate.quad(lambda x: cdf(x) ** 2, -np.inf, y)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, np.inf)[0]


def test_student_scores_match_scipy_and_quadrature():
    mean, scale, df, actual = np.array([1.0, -2.0]), np.array([[2.0, 0.6], [0.6, 0.5]]), 4.5, np.array([3.0, -2.4])
    ours = scores.student(mean, scale, df, actual)
    assert ours.joint_log_score == pytest.approx(stats.multivariate_t(mean, scale, df).logpdf(actual))
    for i in range(2):
        marginal = stats.t(df, mean[i], np.sqrt(scale[i, i]))
        assert ours.std[i] == pytest.approx(marginal.std())
        assert ours.log_score[i] == pytest.approx(marginal.logpdf(actual[i]))
        assert special.ndtr(ours.normal_score[i]) == pytest.approx(marginal.cdf(actual[i]))
        assert ours.crps[i] == pytest.approx(crps_by_quadrature(marginal.cdf, actual[i]))


@pytest.mark.parametrize("count", [1, 2000])
def test_mixture_scores_match_scipy_and_quadrature(count):
    rng = np.random.default_rng(0)
    mean, root, actual = rng.normal(size=(count, 3)), rng.normal(size=(count, 3, 6)), np.array([0.5, -4.0, 2.0])
    cov = root @ root.mT
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    ours = scores.gaussian_mixture(mean, cov, actual)
    densities = [stats.multivariate_normal.pdf(actual, m, c) for m, c in zip(mean, cov, strict=True)]
    assert ours.joint_log_score == pytest.approx(np.log(np.mean(densities)))
    np.testing.assert_allclose(ours.log_score, np.log(stats.norm.pdf(actual, mean, sd).mean(0)))
    np.testing.assert_allclose(special.ndtr(ours.normal_score), stats.norm.cdf(actual, mean, sd).mean(0))
    np.testing.assert_allclose(ours.std**2, (sd**2 + mean**2).mean(0) - mean.mean(0) ** 2)
    exact = crps_by_quadrature(lambda x: special.ndtr((x - mean[:, 1]) / sd[:, 1]).mean(), actual[1])
    # Half of E|X - X'| given a pair varies by less than 0.5 and is averaged over 16 * count pairs. Leaving out each
    # component's pairing with itself moves the score by less than 1 / count.
    assert ours.crps[1] == pytest.approx(exact, abs=1e-7 if count == 1 else 4 * 0.5 / np.sqrt(16 * count) + 1 / count)


def test_outcomes_far_in_a_tail_keep_finite_scores():
    actual = np.array([60.0, -60.0])
    mixture = scores.gaussian_mixture(np.zeros((5, 2)), np.tile(np.eye(2), (5, 1, 1)), actual)
    np.testing.assert_allclose(mixture.normal_score, actual)
    nearly_normal = scores.student(np.zeros(2), np.eye(2), 1e8, actual)
    np.testing.assert_allclose(nearly_normal.normal_score, actual, rtol=1e-4)


@pytest.mark.parametrize(("size", "correlation"), [(1e9, 1.0), (1e22, 1 + 1e-6)])
def test_an_explosive_draw_does_not_spoil_the_density_scores(size, correlation):
    rng = np.random.default_rng(0)
    mean, cov, actual = 0.1 * rng.normal(size=(1000, 2)), np.tile(np.eye(2), (1000, 1, 1)), np.ones(2)
    before = scores.gaussian_mixture(mean, cov, actual)
    mean[7], cov[7] = size, 1e4 * np.array([[1, correlation], [correlation, 1]])
    after = scores.gaussian_mixture(mean, cov, actual)
    np.testing.assert_allclose(after.crps, before.crps, atol=5e-3)
    assert after.joint_log_score == pytest.approx(before.joint_log_score, abs=5e-3)


def test_diebold_mariano_at_one_step_is_the_t_test():
    difference = np.random.default_rng(0).normal(0.2, size=40)
    np.testing.assert_allclose(scores.diebold_mariano(difference, 1), stats.ttest_1samp(difference, 0))
    assert scores.diebold_mariano(np.zeros(40), 2) == (0.0, 1.0)
    assert np.isfinite(scores.diebold_mariano(np.tile([1.1, -1.0], 20), 2)[0])  # The plain variance is negative.


def test_berkowitz_is_the_likelihood_ratio_of_an_autoregression():
    z = np.convolve(np.random.default_rng(0).normal(0.2, size=80), [1, 0.3], "valid")
    ratio = 2 * (ARIMA(z, order=(1, 0, 0)).fit().llf - stats.norm.logpdf(z).sum())
    np.testing.assert_allclose(scores.berkowitz(z, 1), (ratio, stats.chi2.sf(ratio, 3)), rtol=1e-4)


@pytest.mark.parametrize("test", [scores.diebold_mariano, scores.berkowitz])
def test_overlapping_forecasts_are_rejected_at_the_nominal_rate_only_if_the_overlap_is_allowed_for(test):
    rng, runs = np.random.default_rng(0), 300
    series = [np.convolve(rng.normal(size=302), np.ones(3) / np.sqrt(3), "valid") for _ in range(runs)]
    assert np.mean([test(z, 3)[1] < 0.05 for z in series]) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / runs)
    assert np.mean([test(z, 1)[1] < 0.05 for z in series]) > 0.15
    assert np.mean([test(z + 0.6, 3)[1] < 0.05 for z in series[:50]]) > 0.9
