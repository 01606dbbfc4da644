import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.analysis.forecast import moments
from tests.analysis.fits import COEFS, COV, KINDS, assert_gaussian, dense_future, example, made, pooled, simulated

MANY = 6000


def joint(fit, horizon, **options):
    mean, shocks, noise = dense_future(fit, horizon, **options)
    shocks = shocks.reshape(len(mean), -1)
    return mean, shocks @ shocks.T + noise @ noise.T


@pytest.mark.parametrize("kind", KINDS)
def test_paths_have_the_dense_gaussian(kind):
    fit, exog = example(kind, MANY, spread=0, length=8, exog=True), np.arange(5.0)
    assert_gaussian(pooled(fit.forecast(5, exog=exog)), *joint(fit, 5, exog=exog))


@pytest.mark.parametrize("kind", KINDS)
def test_moments_equal_the_dense_gaussian_in_every_draw(kind):
    fit, exog = example(kind, 4, exog=True), np.arange(5.0)
    found, width = moments(fit._reduced, exog[:, None], joint=True), fit.data.shape[1]
    for draw in range(4):
        mean, cov = joint(fit, 5, draw=draw, exog=exog)
        np.testing.assert_allclose(found.mean[draw].ravel(), mean)
        np.testing.assert_allclose(found.var[draw].ravel(), np.diag(cov))
        np.testing.assert_allclose(found.cov[draw], np.einsum("hihj->hij", cov.reshape(5, width, 5, width)))
    one = moments(fit._reduced, exog[:, None], ["c"])
    assert one.cov is None
    np.testing.assert_allclose(one.var[..., 0], found.var[..., -1])


def test_parameters_can_be_held_at_the_last_date():
    fit = example("drifting")
    last = fit._reduced.at(-1)
    held = made(last.coefs, last.cov, fit.data)
    np.testing.assert_array_equal(pooled(fit.forecast(4, drift=False)), pooled(held.forecast(4)))
    assert not np.allclose(pooled(fit.forecast(4)), pooled(held.forecast(4)))


def test_choosing_series_or_a_shorter_horizon_leaves_the_draws_alone():
    fit = example("panel")
    whole = fit.forecast(6)
    assert list(whole.draws.time.values.astype(str)[:2]) == ["1997Q3", "1997Q4"]
    np.testing.assert_allclose(pooled(fit.forecast(3, variables=["s2", "a"]))[..., 0], pooled(whole)[:, :3, 2])
    np.testing.assert_allclose(pooled(fit.forecast(6, variables="var"))[..., 2], pooled(whole)[..., -1])


def test_levels_undo_the_recorded_differences():
    levels = simulated(40)[0].cumsum()
    data = bv.transform(levels, {"a": "diff", "b": "diff2"}).iloc[2:]
    fit = made(np.tile(COEFS, (4, 1, 1)), np.tile(COV, (4, 1, 1)), data)
    plain, summed = pooled(fit.forecast(5)), fit.forecast(5, cumulate="levels")
    expected = np.stack([plain[..., 0].cumsum(1), plain[..., 1].cumsum(1).cumsum(1), plain[..., 2]], axis=-1)
    np.testing.assert_allclose(pooled(summed), expected)
    np.testing.assert_allclose(summed.history["a"], (levels["a"] - levels["a"].iloc[-1]).iloc[2:], atol=1e-12)
    np.testing.assert_allclose(summed.history["b"].diff().diff().iloc[2:], data["b"].iloc[2:], atol=1e-10)
    with pytest.raises(bv.ModelError, match="bv.transform"):
        example().forecast(2, cumulate="levels")


def scenario(fit):
    """One early and one late condition, and their positions in the stacked future."""
    dates, names = pd.period_range(fit.data.index[-1] + 1, periods=5), fit.data.columns
    frame = pd.DataFrame(np.nan, dates, names)
    frame.iloc[1, 0], frame.iloc[3, -1], frame.iloc[3, 0] = 4.0, -3.0, 1.0
    known = frame.notna().to_numpy().ravel()
    return frame, known, frame.to_numpy().ravel()[known]


@pytest.mark.parametrize("kind", KINDS)
def test_conditional_forecasts_are_the_dense_gaussian_conditional(kind):
    fit = example(kind, MANY, spread=0, length=8)
    (frame, known, values), (mean, cov) = scenario(fit), joint(fit, 5)
    gain = cov[:, known] @ np.linalg.inv(cov[np.ix_(known, known)])
    draws = pooled(fit.forecast(5, conditions=frame)).reshape(MANY, -1)
    assert np.all(draws[:, known] == values)
    shift = gain @ (values - mean[known])
    assert_gaussian(draws, mean + shift, cov - gain @ cov[known])
    first = slice(frame.shape[1])  # before any condition
    assert np.max(np.abs(shift[first]) / np.sqrt(np.diag(cov)[first] / MANY)) > 10


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_chosen_shocks_move(kind):
    fit = example(kind, 4)
    frame, known, values = scenario(fit)
    free = pooled(fit.forecast(5)).reshape(4, -1)
    found = pooled(fit.forecast(5, conditions=frame, shocks=["b", "c"])).reshape(4, -1)
    for draw in range(4):
        weights = dense_future(fit, 5, draw)[1][..., 1:].reshape(len(known), -1)
        shift = weights @ np.linalg.pinv(weights[known]) @ (values - free[draw, known])
        np.testing.assert_allclose(found[draw], free[draw] + shift, atol=1e-8)


@pytest.mark.parametrize("kind", ["constant", "panel"])
def test_a_scenario_follows_the_responses_to_a_sign_restricted_shock(kind):
    fit, signs = example(kind), bv.identify.Signs({"policy": {"c": "+", "a": "-"}})
    low, high = (pooled(fit.forecast(4, conditions={"c": [x]}, shocks="policy", identification=signs)) for x in (0, 1))
    np.testing.assert_allclose(high - low, pooled(fit.irf(3, signs, scale="unit"))[..., 0], atol=1e-8)


@pytest.mark.parametrize("shocks", [None, "c"])
def test_a_series_can_be_held_at_zero_throughout(shocks):
    fit = example()
    low, zero, high = (pooled(fit.forecast(6, conditions={"c": x}, shocks=shocks)) for x in (-1, 0, 1))
    assert not zero[..., 2].any()
    np.testing.assert_allclose(zero, (low + high) / 2, atol=1e-10)


def test_conditions_that_rounding_would_miss_are_refused():
    fit = made(np.tile(3 * COEFS, (2, 1, 1)), np.tile(COV, (2, 1, 1)), simulated(20)[0])
    with pytest.raises(bv.ModelError, match="too large"):
        fit.forecast(40, conditions={"c": 1.0})


def test_conditions_may_name_what_is_not_reported():
    fit = example("panel")
    both = fit.forecast(3, conditions={"a": [1.0], "s0": [None, 2.0]}, variables=["s1", "a", "s0"])
    alone = fit.forecast(3, conditions={"a": [1.0], "s0": [None, 2.0]}, variables="s1")
    assert np.all(pooled(both)[:, 0, 1] == 1)
    np.testing.assert_allclose(pooled(alone)[..., 0], pooled(both)[..., 0])


@pytest.mark.parametrize(
    "conditions",
    [
        {"c": {"1997Q4": 2}},
        {"c": [np.nan, 2]},
        pd.DataFrame({"c": [2.0], "a": [np.nan]}, pd.to_datetime(["1997-12-31"])),
        pd.Series([2.0, np.nan], ["1997Q4", "2005Q1"], name="c"),
    ],
)
def test_conditions_take_dates_in_any_form(conditions):
    draws = pooled(example().forecast(3, conditions=conditions))
    assert np.argwhere(np.ptp(draws, axis=0) == 0).tolist() == [[1, 2]] and draws[0, 1, 2] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": {"cc": [1]}}, "Did you mean 'c'"),
        ({"conditions": {"c": {"1999Q1": 1}}}, "'c' at 1999Q1, outside"),
        ({"conditions": {"c": ["high"]}}, "'high' for 'c'"),
        ({"conditions": {"c": [np.inf]}}, "inf for 'c'"),
        ({"conditions": {"c": {"1997Q3": 1, "1997-q3": 2}}}, "twice in 1997Q3"),
        ({"conditions": {"c": {"1997-07": 1}}}, "only a part of 1997Q3"),
        ({"conditions": [1, 2]}, "must be a DataFrame"),
        ({"conditions": {"a": [1]}, "shocks": "c"}, "'a' at 1997Q3 cannot be met"),
        ({"conditions": {"b": [1], "c": [1]}, "shocks": "a"}, "'c' at 1997Q3 cannot be met"),
        ({"conditions": {"a": [1]}, "shocks": "a", "identification": bv.identify.Generalized()}, "uncorrelated"),
        ({"conditions": {"a": [1]}, "method": "direct"}, "iterated"),
        ({"shocks": "a"}, "conditions="),
    ],
)
def test_bad_scenarios_are_named(options, message):
    with pytest.raises((bv.DataError, bv.ModelError), match=message):
        example().forecast(3, **options)


def test_an_overflow_is_refused():
    fit = made(np.tile(3 * COEFS, (2, 1, 1)), np.tile(COV, (2, 1, 1)), simulated(20)[0])
    for method in (fit.forecast, fit.irf, fit.fevd):
        with pytest.raises(bv.ModelError, match="overflows"):
            method(1500)
