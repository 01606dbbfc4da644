import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.identify import Event, Ratio, Signs, search
from bvarjax.results.codec import decode, encode
from tests.analysis.fits import COEFS, COV, KINDS, example, made, pooled, simulated

MANY = 4000
POLICY = {"policy": {"c": "+", "a": "-"}}


def assert_mean(result, values, expected):
    assert abs(values.mean() - expected) < 5 * values.std() * np.sqrt(2 / result.diagnostics["effective draws"])


def test_weights_are_one_over_the_chance_of_dominance():
    """With two shocks and impacts (cos θ, sin θ), the first dominates with chance (2 / π) arctan |cot θ|."""
    data = simulated(9)[0][["a", "b"]]
    data.iloc[5] = error = [1.0, 2.0]
    fit = made(np.zeros((MANY, 3, 2)), np.tile(np.eye(2), (MANY, 1, 1)), data, lags=1)
    result = fit.irf(0, Signs({"x": {"a": "+"}}, narrative=[Event("x", 5, variable="a", contribution="largest")]))
    angle = np.linspace(-np.pi / 2, np.pi / 2, 100_001)[1:-1]
    own = np.cos(angle) * (np.cos(angle) * error[0] + np.sin(angle) * error[1])
    held, chance = np.abs(own) > np.abs(error[0] - own), 2 / np.pi * np.arctan(np.abs(1 / np.tan(angle)))
    found = pooled(result)[:, 0, 0, 0]
    assert_mean(result, found, np.average(np.cos(angle), weights=held / chance))
    assert abs(found.mean() - np.cos(angle)[held].mean()) > 10 * found.std() / np.sqrt(MANY)
    assert abs(result.diagnostics["narrative acceptance rate"] - held.mean()) < 5 * 0.5 / np.sqrt(MANY)


@pytest.mark.slow
@pytest.mark.parametrize("contribution", ["largest", "overwhelming", "smallest"])
def test_a_stretch_of_dates_agrees_with_the_paper_s_algorithm(contribution):
    rng, data = np.random.default_rng(0), simulated(12)[0]
    fit = made(np.tile(COEFS, (MANY, 1, 1)), np.tile(COV, (MANY, 1, 1)), data)
    events = [Event("policy", slice(6, 7), variable="c", contribution=contribution), Event("policy", 7, "-")]
    result = fit.irf(0, Signs(POLICY, narrative=events))

    impacts = np.linalg.cholesky(COV) @ stats.ortho_group.rvs(3, 20_000, random_state=rng)
    impacts = impacts[(impacts[:, 2, 0] > 0) & (impacts[:, 0, 0] < 0)]
    y = data.to_numpy()
    errors = np.array([y[t] - np.r_[1, y[t - 1], y[t - 2]] @ COEFS for t in (6, 7)])

    def holds(impact, shocks):
        parts = np.abs((COEFS[1:4].T @ impact)[2] * shocks[..., 0, :] + impact[2] * shocks[..., 1, :])
        own, others = parts[..., 0], parts[..., 1:]
        ranks = {
            "largest": own > others.max(-1),
            "overwhelming": own > others.sum(-1),
            "smallest": own < others.min(-1),
        }
        return ranks[contribution] & (shocks[..., 1, 0] < 0)

    kept = np.array([impact for impact in impacts if holds(impact, np.linalg.solve(impact, errors.T).T)])
    weights = np.array([1 / holds(impact, rng.standard_normal((2000, 2, 3))).mean() for impact in kept])
    size = min(weights.sum() ** 2 / np.sum(weights**2), result.diagnostics["effective draws"])
    found = pooled(result)[:, 0, :, 0]
    gap = found.mean(axis=0) - np.average(kept[..., 0], axis=0, weights=weights)
    assert np.all(np.abs(gap) < 5 * found.std(axis=0) * np.sqrt(2 / size))


@pytest.mark.parametrize("kind", KINDS)
def test_events_and_bounds_hold_in_every_draw_together_with_zeros(kind):
    fit, events = example(kind), [Event("policy", "1993Q1", "+"), Event("other", "1992Q1", -1)]
    signs = Signs(
        {"policy": {"c": "+", "b": 0}, "other": {}}, narrative=events, bounds=[Ratio("policy", "a", "c", -1, 9, 1)]
    )
    shocks = fit.shocks(signs)
    assert (shocks.sel(time="1993Q1", shock="policy").draws > 0).all()
    assert (shocks.sel(time="1992Q1", shock="other").draws < 0).all()
    found = pooled(fit.irf(1, signs, variables=["a", "b", "c"], shocks="policy")).reshape(-1, 2, 3)
    assert np.all(np.abs(found[:, 1, 0] / found[:, 1, 2] - 4) <= 5)
    np.testing.assert_allclose(found[:, 0, 1], 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The restrictions leave")
def test_an_event_holds_where_each_draw_has_its_own_history_and_few_admit_it():
    fit, event = example("drifting panel", 200, spread=0.1), Event("policy", "1993Q1", "+", "a", "overwhelming")
    signs = Signs(POLICY, tries=8, narrative=[event])
    assert (fit.shocks(signs, at="1993Q1").draws > 0).all()
    assert fit.shocks(signs).diagnostics["effective draws"].max() < 150
    np.testing.assert_allclose(pooled(fit.historical_decomposition(signs)).sum(-1)[0], fit.data[2:], atol=1e-8)


def test_a_bound_keeps_the_uniform_draws_inside_it():
    fit = made(np.zeros((MANY, 3, 2)), np.tile(np.eye(2), (MANY, 1, 1)), simulated(9)[0][["a", "b"]], lags=1)
    found = pooled(fit.irf(0, Signs({"x": {"a": "+"}}, bounds=[Ratio("x", "b", "a", 0, 1)], reweight=False)))[
        :, 0, :, 0
    ]
    assert stats.kstest(np.arctan(found[:, 1] / found[:, 0]) * 4 / np.pi, "uniform").pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [{}, {"b": 0}])
def test_guided_rotations_have_the_distribution_of_rejection(zeros, monkeypatch):
    scales = np.tile([np.linalg.cholesky(COV), np.eye(3) + 0.5], (MANY // 2, 1, 1))
    fit = made(np.tile(COEFS, (MANY, 1, 1)), scales @ scales.mT, simulated(9)[0])
    restrictions = {"x": {"a": "+", "b": {"0-3": "+"}}, "y": {"a": "-", "c": "+"} | zeros}
    signs = Signs(restrictions, bounds=[Ratio("x", "b", "a", high=3)], narrative=[Event("x", 4, "+")])
    results = []
    for rare in (0.0, 2.0):
        monkeypatch.setattr(search, "_RARE", rare)
        results.append(fit.irf(0, signs))
    plain, guided = (pooled(result).reshape(MANY, -1) for result in results)
    size = min(result.diagnostics["effective draws"] for result in results)
    for power in (1, 2):
        error = (plain**power).std(axis=0) * np.sqrt(2 / size)
        assert np.all(np.abs((plain**power - guided**power).mean(axis=0)) <= 5 * error + 1e-12)
    rates = [result.diagnostics["acceptance rate"] for result in results]
    assert rates[1] == pytest.approx(rates[0], rel=5 * np.sqrt(2 / size))


def test_restrictions_that_rejection_cannot_meet_are_met():
    rng, size, count = np.random.default_rng(0), 12, 200
    truth, names = stats.ortho_group.rvs(size, random_state=rng), [f"y{i + 1}" for i in range(size)]
    data = simulated(9)[0].reindex(columns=names, fill_value=1.0)
    fit = made(np.zeros((count, size + 1, size)), np.tile(np.eye(size), (count, 1, 1)), data, lags=1)
    wanted = np.sign(truth[:8, :4]).astype(int)
    result = fit.irf(0, Signs({f"s{j}": dict(zip(names, wanted[:, j].tolist(), strict=False)) for j in range(4)}))
    assert np.all(np.sign(pooled(result)[:, 0, :8]) == wanted)
    assert result.diagnostics["acceptance rate"] < 1e-7 and result.diagnostics["effective draws"] > count / 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: [Event("policy", "2031Q1", "+")], "2031Q1.*outside the sample"),
        (lambda: [Event("policy", slice("1989Q1", "1993Q1"), "+")], "1989Q1.*outside the sample"),
        (lambda: [Event("policy", ("1994Q1", "1993Q1"), "+")], "end before they start"),
        (lambda: [Event("polcy", "1993Q1", "+")], "Did you mean 'policy'"),
        (lambda: [Event("policy", "1993Q1")], "restricts nothing"),
        (lambda: [Event("policy", "1993Q1", variable="c")], "both variable and contribution"),
        (lambda: [Event("policy", "1993Q1", None, "d", "largest")], "names 'd'"),
        (lambda: [Event("policy", "1993Q1", s) for s in "+-"], "positive at 1993Q1 and .* negative at 1993Q1"),
        (lambda: [Event("policy", "1993Q1", None, "c", c) for c in ("largest", "smallest")], "contradicts"),
        (lambda: ["1993Q1"], "bv.identify.Event"),
    ],
)
def test_bad_events_are_named(build, message):
    with pytest.raises(bv.ModelError, match=message):
        example(count=2).irf(1, Signs(POLICY, narrative=build()))


def test_a_bound_that_the_signs_rule_out_or_nearly_so_is_named():
    with pytest.raises(bv.ModelError, match="response of 'a' over that of 'c' to shock 'policy' lies between 1"):
        example().irf(1, Signs(POLICY, bounds=[Ratio("policy", "a", "c", low=1, high=1.1)]))
    with pytest.warns(bv.ConvergenceWarning, match="effective draws.*response of 'a' over"):
        example(count=200).irf(1, Signs(POLICY, tries=8, bounds=[Ratio("policy", "a", "c", low=-0.02, high=0)]))


def test_events_print_and_save_as_they_were_given():
    signs = Signs(
        POLICY, narrative=Event("policy", slice("1993Q1", "1993Q2"), "+"), bounds=[Ratio("policy", "a", "c", -1)]
    )
    assert eval(repr(signs)) == signs == decode(encode(signs))


@pytest.mark.slow
@pytest.mark.study
def test_october_1979(shared):
    """Antolín-Díaz and Rubio-Ramírez keep 931 of 10,116 draws, find a shock of 2 to 5, and 11% of negative ones."""
    data = bv.read(shared / "data/uhlig_monetary.csv")
    output, prices, commodities, _, reserves, rate = data.columns
    fit = bv.fit(bv.BVAR(12, bv.priors.Diffuse(), intercept=False), data)
    signs = {"policy": {rate: "+", prices: "-", commodities: "-", reserves: "-"}}
    told = Signs(signs, 5, narrative=[Event("policy", "1979-10", "+", rate, "overwhelming")])
    responses, alone = fit.irf(60, told, variables=output), fit.irf(60, Signs(signs, 5), variables=output)
    shocks = [pooled(fit.shocks(each, at="1979-10")) for each in (Signs(signs, 5), told)]
    print(responses.diagnostics, np.mean(shocks[0] < 0), np.quantile(shocks[1], [0.05, 0.95]))
    print([np.mean(pooled(each)[:, 24:] < 0, axis=0).ravel()[[0, -1]] for each in (alone, responses)])
    assert abs(responses.diagnostics["narrative acceptance rate"] - 931 / 10_116) < 5 * np.sqrt(931) / 10_116
    assert abs(np.mean(shocks[0] < 0) - 0.11) < 5 * np.sqrt(0.11 * 0.89 / 1000)
    assert 2 < np.median(shocks[1]) < 5
    assert np.all(np.median(pooled(responses)[:, 24:], axis=0) < 0) and np.median(pooled(alone)[:, 6]) > 0
