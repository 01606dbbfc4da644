import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from tests.analysis.fits import COEFS, COV, KINDS, dense_future, example, made, pooled, simulated
from tests.analysis.test_forecast import joint

MANY = 6000


def same_distribution(first, second):
    columns = np.flatnonzero(np.ptp(first, axis=0) > 1e-9)
    return min(stats.ks_2samp(first[:, i], second[:, i]).pvalue for i in columns) > 1e-4 / len(columns)


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_and_values_together_match_rejection_from_the_dense_gaussian(kind):
    fit = example(kind, MANY, spread=0, length=8)
    (mean, cov), names = joint(fit, 3), fit.data.columns
    fixed, floor, band = 2 * len(names) - 1, 0, 2 * len(names)
    value, low = mean[fixed] + 1, mean[floor] + 0.5
    conditions = {names[0]: [bv.Between(low), None, bv.Between(mean[band] - 2, mean[band])], "c": [None, value]}
    result = fit.forecast(3, conditions=conditions)
    free = np.random.default_rng(0).multivariate_normal(mean, cov, 40 * MANY, method="eigh")
    free += np.outer(value - free[:, fixed], cov[fixed] / cov[fixed, fixed])
    inside = (free[:, floor] > low) & (np.abs(free[:, band] - mean[band] + 1) < 1)
    assert same_distribution(pooled(result).reshape(MANY, -1), free[inside])
    divergence = 1 / cov[fixed, fixed] / 2 - np.log(inside.mean())
    assert abs(result.diagnostics["divergence"] - divergence) < 5 / np.sqrt(inside.sum())


def test_an_interval_met_through_one_shock_leaves_the_others_as_they_were():
    fit = example(count=MANY, spread=0, length=8)
    mean, weights, _ = dense_future(fit, 2)
    free = pooled(fit.forecast(2)).reshape(MANY, -1)
    found = pooled(fit.forecast(2, conditions={"c": [bv.Between(mean[2] + 1)]}, shocks="c")).reshape(MANY, -1)
    before, after = (np.linalg.solve(weights.reshape(6, 6), (paths - mean).T).T for paths in (free, found))
    np.testing.assert_allclose(np.delete(after, 2, 1), np.delete(before, 2, 1), atol=1e-9)
    least = (1 - after[:, :2] @ weights[2, 0, :2]) / weights[2, 0, 2]
    assert stats.kstest(stats.norm.sf(after[:, 2]) / stats.norm.sf(least), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("shocks", [None, ["b", "c"]])
def test_plausibility_is_that_of_the_least_shocks_that_meet_the_values(shocks):
    fit = example(count=4, spread=0)
    mean, weights, _ = dense_future(fit, 4)
    effects = weights[[2, 8], :, 0 if shocks is None else 1 :].reshape(2, -1)
    divergence = np.sum((np.linalg.pinv(effects) @ [3.0, -1.0]) ** 2) / 2
    found = fit.forecast(4, conditions={"c": [mean[2] + 3, None, mean[8] - 1]}, shocks=shocks).diagnostics
    assert found["divergence"] == pytest.approx(divergence)
    assert found["plausibility"] == pytest.approx((1 + np.sqrt(1 - np.exp(-2 * divergence / 12))) / 2)
    assert fit.forecast(4, conditions={"c": [mean[2]]}).diagnostics["plausibility"] == pytest.approx(0.5)


def test_learning_from_a_whole_date_equals_fitting_with_that_date():
    data = simulated(13)[0]
    data.iloc[-1] += [1.0, -1.0, 0.5]
    model = bv.BVAR(1, bv.priors.NormalInverseWishart(var=0.5, scale=2.0, df=6.0))
    short, long = (bv.fit(model, rows, num_samples=4 * MANY) for rows in (data.iloc[:-1], data))
    conditions = {name: [value] for name, value in data.iloc[-1].items()}
    learned, kept = (short.forecast(2, conditions=conditions, learn=learn) for learn in (True, False))
    expected = pooled(long.forecast(1))[:, 0]
    error = expected.std(axis=0) * np.sqrt(
        1 / learned.diagnostics["effective draws after learning"] + 2 / len(expected)
    )
    assert np.all(np.abs(pooled(learned)[:, 1].mean(axis=0) - expected.mean(axis=0)) < 5 * error)
    assert np.any(np.abs(pooled(kept)[:, 1].mean(axis=0) - expected.mean(axis=0)) > 10 * error)


def test_learning_from_intervals_equals_pooling_the_paths_that_meet_them():
    scales = np.tile([0.3, 3.0], 4 * MANY)[:, None, None]
    fit = made(np.tile(COEFS, (len(scales), 1, 1)), scales * COV, simulated(9)[0])
    free = pooled(fit.forecast(2))
    low = np.quantile(free[..., 0], 0.75, axis=0)
    learned = pooled(fit.forecast(2, conditions={"a": [bv.Between(end) for end in low]}, learn=True))
    assert same_distribution(learned.reshape(-1, 6), free[np.all(free[..., 0] > low, axis=1)].reshape(-1, 6))


def test_learning_from_a_wild_condition_warns_and_names_it():
    with pytest.warns(bv.ConvergenceWarning, match="effective draws.*'b' at 1997Q4"):
        example(count=200).forecast(2, conditions={"a": [1.0], "b": [None, 60.0]}, learn=True)


def test_degenerate_intervals():
    fit = example()
    point, unbounded = (fit.forecast(2, conditions={"a": [ends]}) for ends in (bv.Between(1, 1), bv.Between()))
    np.testing.assert_array_equal(pooled(point), pooled(fit.forecast(2, conditions={"a": [1]})))
    np.testing.assert_array_equal(pooled(unbounded), pooled(fit.forecast(2)))


@pytest.mark.parametrize("ends", [(2, 1), ("low", 1), (np.nan, 1), (np.inf, None)])
def test_bad_intervals_are_refused(ends):
    with pytest.raises(bv.ModelError, match="Between"):
        bv.Between(*ends)
