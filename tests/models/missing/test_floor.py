"""A floor: the truncated move against exact draws, and fits, responses, updates and scores that respect it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import integrate, special, stats

import bvarjax as bv
from bvarjax.analysis import scores, smoothing
from bvarjax.numerics import random, truncated_band
from bvarjax.numerics.truncated_normal import draw_in_box
from tests.models.missing.cases import fitted, one_draw, pooled

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
PRIOR, FLOOR = bv.priors.Conjugate(0.05, 2.0, 100.0, 3.0, 3.0), 1.3
MODEL = bv.BVAR(2, PRIOR, floor={"tbill": FLOOR})
DATA = bv.datasets.us_macro()[["inflation", "unemployment", "tbill"]].loc["1980":]
BELOW = (DATA["tbill"] <= FLOOR).to_numpy()


@functools.cache
def floored():
    return fitted(MODEL, DATA)


def chain(band, score, bound, count):
    def step(values, key):
        return (truncated_band.moved_below(key, values, *map(jnp.asarray, (band, score, bound))),) * 2

    keys = jax.random.split(random.key(0), count + 20)
    return np.asarray(jax.jit(lambda: jax.lax.scan(step, np.minimum(bound - 1, 0), keys)[1])())[20:]


def assert_means_agree(markov, exact, exact_error=0.0):
    size = effective_sample_size(markov[None])
    assert size.min() > len(markov) / 10
    np.testing.assert_array_less(
        np.abs(markov.mean(axis=0) - exact), 4.5 * np.sqrt(markov.var(0) / size + exact_error**2)
    )


def test_two_censored_dates_match_quadrature(x64):
    band, score, bound = np.array([[2.0, 0.0], [1.5, -1.2]]), np.array([1.0, 0.4]), np.array([0.2, -0.1])
    x, y = np.meshgrid(*(top - (np.arange(1500) + 0.5) / 150 for top in bound))
    weights = special.softmax(score[0] * x + score[1] * y - x**2 - 0.75 * y**2 + 1.2 * x * y)
    a, b = chain(band, score, bound, 10_000).T
    assert_means_agree(
        np.c_[a, b, a * a, a * b, b * b], [np.sum(weights * each) for each in (x, y, x * x, x * y, y * y)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("window", [128, 32])
def test_a_spell_of_84_months_mixes_and_matches_the_exact_draw(window, x64, monkeypatch):
    """A persistent, smooth rate whose mean is above its floor."""
    monkeypatch.setattr(truncated_band, "WINDOW", window)
    links = (np.eye(86, 84) - 1.3 * np.eye(86, 84, -1) + 0.32 * np.eye(86, 84, -2)) / 0.3
    precision, score = links.T @ links, links.T @ np.full(86, 0.01)
    band = np.stack([np.pad(np.diag(precision, -lag), (lag, 0)) for lag in range(3)], axis=1)
    markov, cov, count = chain(band, score, np.zeros(84), 1500), np.linalg.inv(precision), 200
    root, limit = np.tile(np.linalg.cholesky(cov), (count, 1, 1)), np.tile(-cov @ score, (count, 1))
    exact = draw_in_box(np.random.default_rng(0), root, limit - np.inf, limit)[0] @ root[0].T - limit
    assert markov.max() < 0
    assert_means_agree(markov, exact.mean(axis=0), exact.std(axis=0) / count**0.5)


def test_the_shadow_rate_lies_below_the_floor_and_is_the_data_elsewhere(tmp_path):
    floored().save(tmp_path / "fit.nc")
    shadow = pooled(bv.load(tmp_path / "fit.nc").imputed(variables="tbill"))[..., 0]
    assert np.all(shadow[:, BELOW] < FLOOR)
    assert np.all(shadow[:, BELOW].std(axis=0) > 0.1)
    assert np.all(shadow[:, ~BELOW] == DATA["tbill"].to_numpy()[~BELOW])


def test_values_below_the_floor_say_nothing_more():
    clipped = fitted(MODEL, DATA.assign(tbill=DATA["tbill"].clip(FLOOR)))
    np.testing.assert_array_equal(clipped.posterior["coefs"], floored().posterior["coefs"])


def test_a_floor_below_all_the_data_gives_the_ordinary_fit():
    low, plain = (bv.fit(bv.BVAR(2, PRIOR, floor=floor), DATA, num_samples=50) for floor in ({"tbill": -200}, None))
    assert low.log_marginal_likelihood == plain.log_marginal_likelihood
    np.testing.assert_array_equal(pooled(low.forecast(8)), pooled(plain.forecast(8)))
    np.testing.assert_allclose(pooled(low.irf(8)), pooled(plain.irf(8)), atol=1e-12)


def test_a_response_is_the_change_in_the_expected_rate():
    fit, rng, count = one_draw(floored()), np.random.default_rng(0), 200_000
    coefs, cov, history = (pooled(each)[0] for each in (fit.draws("coefs"), fit.draws("cov"), fit.imputed()))
    root, expected = np.linalg.cholesky(cov), []
    errors = rng.normal(size=(9, count, 3)) @ root.T
    for impulse in 0 * root[:, 2], root[:, 2]:
        rows = [history[-3], history[-2]]
        for step in range(9):
            rows.append(coefs[0] + rows[-1] @ coefs[1:4] + rows[-2] @ coefs[4:] + errors[step] + impulse * (step == 0))
        expected.append(np.maximum(rows[2:], [-np.inf, -np.inf, FLOOR]).mean(axis=1))
    response, shadow = (pooled(fit.irf(8, shocks="tbill", variables=names))[0, ..., 0] for names in (None, "var"))
    np.testing.assert_allclose(response, expected[1] - expected[0], atol=4 * root[2, 2] / count**0.5)
    assert response[0, 2] < shadow[0, 2] / 2
    np.testing.assert_allclose(pooled(fit.irf(0, shocks="tbill", at="1982Q1"))[0, 0, 0, :, 0], shadow[0], atol=1e-6)


def test_an_update_draws_new_censored_values_from_their_truncated_law():
    fit, count = one_draw(fitted(MODEL, DATA.loc[:"2008Q2"]), 1000), 1000
    shadow = pooled(fit.update(DATA.loc[:"2008Q3"]).imputed(variables="tbill"))[..., 0]
    assert np.all(shadow[:, BELOW[: shadow.shape[1]]] < FLOOR)
    coefs, cov, (older, last, now) = (
        pooled(fit.draws("coefs"))[0],
        pooled(fit.draws("cov"))[0],
        DATA.loc["2008Q1":"2008Q3"].to_numpy(),
    )
    mean, slopes = np.r_[1, last, older] @ coefs, np.linalg.solve(cov[:2, :2], cov[:2, 2])
    centre, sd = mean[2] + slopes @ (now - mean)[:2], np.sqrt(cov[2, 2] - slopes @ cov[:2, 2])
    assert len(shadow) == count
    assert stats.kstest(shadow[:, -1], stats.truncnorm(-np.inf, (FLOOR - centre) / sd, centre, sd).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_long_spell_at_the_floor_does_not_damp_an_update_of_the_trends(monkeypatch):
    """With fixed parameters, growth's trend gains as much from a surprise as when all the shadow values are redrawn."""
    data = bv.transform(bv.datasets.us_levels()[["gdp", "tbill"]], {"gdp": "annualized_growth"})["1985":"2015Q3"]
    model = bv.BVAR(1, bv.priors.Minnesota(1.0, 0.0, 100, 2), trends=bv.Trends(trend_sd=0.1), floor={"tbill": 0.25})
    fit, surprise = one_draw(fitted(model, data[:-1]), 100), data.copy()
    surprise.iloc[-1, 0] += 1

    def gain():
        means = [fit.update(each).forecast(40, variables="gdp").mean()[-1] for each in (data, surprise)]
        return (means[1] - means[0]).item()

    usual = gain()
    monkeypatch.setattr(smoothing, "_MOST_CENSORED_ROWS", smoothing.LOOKBACK)
    assert usual > 0 and usual == pytest.approx(gain(), rel=0.02)


@pytest.mark.parametrize("rate", [-0.3, 0.25, 1.1])
def test_scores_count_the_probability_at_the_floor(rate):
    rng, floor = np.random.default_rng(0), 0.25
    mean, cov = rng.normal(size=(30, 2)), np.array([[1.0, 0.6], [0.6, 0.8]]) * rng.uniform(0.3, 2, (30, 1, 1))
    found = scores.gaussian_mixture(mean, cov, np.array([rate, 0.4]), np.array([floor, -np.inf]))
    law, laws = stats.norm(mean[:, 0], cov[:, 0, 0] ** 0.5), list(map(stats.multivariate_normal, mean, cov))

    def below(x):
        return law.cdf(x).mean() * (x >= floor)

    def joint(x):
        return np.mean([each.pdf([x, 0.4]) for each in laws])

    first, second = (
        floor**k + integrate.quad(lambda x, k=k: k * x ** (k - 1) * (1 - below(x)), floor, 30)[0] for k in (1, 2)
    )
    crps = integrate.quad(lambda x: (below(x) - (x >= rate)) ** 2, -1, 30, points=[floor, rate])[0]
    censored = rate <= floor
    density = (below(floor), integrate.quad(joint, -15, floor)[0]) if censored else (law.pdf(rate).mean(), joint(rate))
    ours = found.forecast[0], found.std[0], found.crps[0], found.log_score[0], found.joint_log_score
    np.testing.assert_allclose(ours, [first, np.sqrt(second - first**2), crps, *np.log(density)], rtol=1e-6)
    pit = special.ndtr(found.normal_score[0])
    assert 0 < pit < below(floor) if censored else pit == pytest.approx(below(rate))


def test_two_series_at_their_floors_score_the_probability_of_both():
    cov, floor = np.array([[1.0, 0.7], [0.7, 2.0]]), np.array([0.0, -0.5])
    found = scores.gaussian_mixture(np.ones((500, 2)), np.tile(cov, (500, 1, 1)), floor, floor)
    exact = stats.multivariate_normal(np.ones(2), cov).logcdf(floor)
    assert abs(found.joint_log_score - exact) < min(5 * found.joint_log_score_error + 1e-4, 0.02)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"floor": {"tbill": 25}}, bv.DataError, "floor of 'tbill', 25, is at or above 119 of its 119"),
        ({"floor": {"rate": 0}}, bv.ModelError, "floor names 'rate'"),
        ({"floor": 0.25}, bv.ModelError, "floor must map"),
        ({"floor": {"tbill": np.nan}}, bv.ModelError, r"floor\['tbill'\]"),
        ({"aggregation": {"tbill": "mean"}}, bv.ModelError, "'tbill' is in both"),
    ],
)
def test_a_bad_floor_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        bv.fit(dataclasses.replace(MODEL, **arguments), DATA)


@pytest.mark.slow
def test_the_marginal_likelihood_integrates_the_censored_values(x64):
    data, prior = (
        pd.DataFrame({"r": [1.2, 0.9, 1.6, 0.7, 0, 0, 0.8, 1.1, 0.5, 1.4]}),
        bv.priors.NormalInverseWishart(0, 1, 1, 4),
    )
    found = bv.fit(bv.BVAR(1, prior, floor={"r": 0}), data, num_samples=2000, progress=False).evidence()
    grid = np.stack(np.meshgrid(*[-(np.arange(200) + 0.5) / 40] * 2), axis=-1).reshape(-1, 2)
    y = np.tile(data["r"].to_numpy(), (len(grid), 1))
    y[:, 4:6] = grid
    x = np.stack([np.ones((len(y), 9)), y[:, :-1]], axis=2)
    scale = (np.eye(9) + x @ x.mT) / 4  # Given the lags, the density has the form of a Student-t's.
    squares = np.sum(y[:, 1:] * np.linalg.solve(scale, y[:, 1:, None])[..., 0], axis=1)
    density = -np.linalg.slogdet(scale)[1] / 2 - 6.5 * np.log1p(squares / 4)
    exact = (
        special.logsumexp(density)
        - 2 * np.log(40)
        + special.gammaln(6.5)
        - special.gammaln(2)
        - 4.5 * np.log(4 * np.pi)
    )
    assert abs(found.value - exact) < min(4 * np.hypot(found.standard_error, 0.002), 0.1)


def test_forecasts_carry_the_shadow_rate_and_report_the_floor():
    shown, shadow = (pooled(floored().forecast(8, variables=names)) for names in (None, "var"))
    np.testing.assert_array_equal(shown, np.maximum(shadow, [-np.inf, -np.inf, FLOOR]))
    assert 0.5 < np.mean(shown[:, 0, 2] == FLOOR) < 1
    held = {"tbill": {"2009Q4": FLOOR, "2010Q4": FLOOR}}
    assert np.all(pooled(floored().forecast(8, conditions=held))[:, [0, 4], 2] == FLOOR)
    with pytest.raises(bv.ModelError, match="below that series' floor"):
        floored().forecast(8, conditions={"tbill": {"2009Q4": 0.0}})


@pytest.mark.slow
def test_a_backtest_with_trends_a_survey_gaps_and_a_floor_scores_its_forecasts():
    data = DATA.assign(survey=DATA["inflation"].rolling(12).mean())
    data.loc["1990Q1", "unemployment"] = np.nan
    model = dataclasses.replace(MODEL, trends=bv.Trends(anchors={"inflation": "survey"}))
    result = bv.backtest(
        model, data, start="2002Q3", end="2009Q2", step=27, num_samples=1000, num_warmup=200, progress=False
    )
    assert list(result.forecasts["variable"]) == list(DATA)
    found = result.forecasts.sel(variable="tbill", horizon=1).isel(model=0, origin=-1)
    fit = fitted(model, data.loc[:"2009Q1"], num_samples=1000)
    rate = fit.forecast(1).sel(variable="tbill").draws.to_numpy()
    shadow = pooled(one_draw(fit, 50).update(data).imputed(variables="tbill"))[..., 0]
    np.testing.assert_array_equal(shadow < FLOOR, np.tile(BELOW, (50, 1)))
    assert abs(np.exp(found["log_score"]) - np.mean(rate == FLOOR)) < 4 * np.sqrt(0.25 / 1000)
    assert FLOOR < found["forecast"] < rate.mean() + 4 * rate.std() / 1000**0.5
