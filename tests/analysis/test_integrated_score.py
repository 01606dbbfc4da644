"""The joint score with future scales integrated out, against sums and integrals that are done directly."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bvarjax as bv
from bvarjax.analysis import scores
from bvarjax.backtesting.record import Target
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.observations import Observations

COV, SLOPE, DRAWS = np.array([[1.0, 0.6], [0.6, 1.0]]), 0.7, 2000


def record(tails, outcomes):
    """The scores of a VAR(1) that stands at zero, and whose draws are all alike."""
    names, dates = pd.Index(["a", "b"]), pd.RangeIndex(3)
    draws = {"coefs": SLOPE * np.eye(2), "cov": COV}
    estimate = Estimate(
        bv.BVAR(1, intercept=False, tails=tails),
        Observations(pd.DataFrame(0.0, dates, names), pd.DataFrame(index=dates)),
        Settings(DRAWS, num_chains=1),
        {name: np.broadcast_to(value, (1, DRAWS, 2, 2)) for name, value in draws.items()},
        {tails.parameter: np.asarray(getattr(tails, tails.parameter))},
        {"coefs": ("regressor", "equation"), "cov": ("variable", "variable2")},
        {"time": dates[1:], "equation": names, "variable": names},
        {"independent draws": True},
    )
    actual = pd.DataFrame(outcomes, columns=names)
    found = Target(actual, actual[[]], [len(actual)], True).score(estimate)
    return found["joint_log_score"][0], found["joint_log_score_error"][0]


@pytest.mark.parametrize("outcome", [[0.5, -1.0], [45.0, -30.0]])
@pytest.mark.parametrize("horizon", [1, 2])
def test_outliers_against_the_sum_over_every_scale(outcome, horizon):
    chances = {1.0: 0.99, 3.0: 0.01 / 3, 8.0: 0.01 / 3, 20.0: 0.01 / 3}
    terms = []
    for scales in itertools.product(chances, repeat=2 * horizon):
        pairs = np.reshape(scales, (-1, 2)) * SLOPE ** np.arange(horizon)[:, None]
        cov = COV * (pairs.T @ pairs)
        terms.append(stats.multivariate_normal.logpdf(outcome, cov=cov) + np.log([chances[s] for s in scales]).sum())
    score, error = record(bv.tails.Outliers(0.01, sizes=[3, 8, 20]), [outcome] * horizon)
    assert abs(score - special.logsumexp(terms)) < 4.5 * error < 0.45


def test_a_shared_student_scale_gives_the_multivariate_t():
    score, error = record(bv.tails.StudentT(5, common=True), [[45.0, -30.0]])
    assert abs(score - stats.multivariate_t.logpdf([45.0, -30.0], shape=COV, df=5)) < 4.5 * error < 0.45


def test_the_error_of_a_log_score_is_its_spread_over_chains():
    noise = np.repeat(np.random.default_rng(0).standard_normal((300, 200)), 5, axis=1)  # Each value stays five draws.
    estimates, errors = np.transpose([scores.log_average(chain) for chain in noise])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=4 / np.sqrt(2 * 300))
