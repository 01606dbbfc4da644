"""Trends: the Gaussian block against dense algebra, and what a fit says."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import bvarjax as bv
from bvarjax.analysis import smoothing
from bvarjax.core import runtime
from bvarjax.core.sampler import CurrentVAR, Precision
from bvarjax.data.observations import observe
from bvarjax.models.trends.block import Spreads
from replications import r_star
from tests.models.missing import dense
from tests.models.missing.cases import fitted, one_draw, pooled

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
PRIOR = bv.priors.Conjugate(0.05, 2.0, 100.0, 3.0, 3.0)
FISHER = {"trend inflation": {"inflation": 1, "tbill": 1}, "r-star": {"tbill": 1}}
MODEL = bv.BVAR(2, PRIOR, trends=bv.Trends(FISHER, {"trend inflation": "survey"}))
SERIES = ["inflation", "unemployment", "tbill"]


@functools.cache
def us():
    """The survey stands first, starts late and comes once a year."""
    data = bv.datasets.us_macro()[SERIES].loc["1980":]
    return data["inflation"].rolling(20).mean()[::4].rename("survey").to_frame().join(data, how="right")


@functools.cache
def anchored():
    return fitted(MODEL, us())


@pytest.mark.parametrize(("gaps", "dated", "padding"), [(False, True, 0), (True, False, 3), (True, True, 3)])
def test_the_trends_and_gaps_have_the_dense_posterior(gaps, dated, padding):
    rng, rows, lags = np.random.default_rng(0), 24, 2
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), pd.period_range("2000-01", periods=rows, freq="M"), [*"abcs"])
    frame.iloc[[0, 3, 4, 9], 3] = np.nan
    if gaps:
        frame.iloc[[0, 7, rows - 1], 0] = frame.iloc[np.arange(rows) % 3 != 2, 1] = np.nan
    rules, loadings = {"b": "mean"} if gaps else {}, np.array([[1.0, 0, 0], [0.5, 2, 0], [0, 0, 1]])
    trends = bv.Trends({"x": {"a": 1, "b": 0.5}, "y": {"b": 2}}, {"y": "s"})
    coefs, step, noise = 0.3 * rng.normal(size=(6, 3)), np.array([[0.3, 0.0], [-0.2, 0.6]]), np.array([0.4])
    whitener = np.eye(3) + 0.3 * rng.normal(size=(rows - lags + padding if dated else 1, 3, 3))
    with runtime.computing():
        data = (
            bv.BVAR(lags, PRIOR, trends=trends, aggregation=rules)
            .prepare(observe(frame, allow_missing=True), padding)
            .data
        )
        walks, own = data.mean, data.observation and data.observation.gaps

        def table(normals):
            laws = walks.conditionals(
                CurrentVAR(coefs[None], Precision(whitener)), Spreads(np.linalg.inv(step), noise), data.design, own
            )
            return walks.cells.write(walks.table(data.design, own), laws.from_noise(normals))[:rows].ravel()

        zeros = np.zeros(len(walks.cells.date))
        mean, root = map(np.asarray, jax.jit(lambda z: (table(z), jax.jacfwd(table)(z)))(zeros))

    # The series and the means as linear functions of independent shocks, row by row.
    size = 6 * rows
    first_mean, first_sd = (np.zeros(3), np.ones(3)) if own is None else own.initial
    shocks, values = np.eye(size + 1)[1:].reshape(rows, 6, -1), np.zeros((rows, 6, size + 1))
    values[0, 3:] = walks.start.sd[:, None] * shocks[0, 3:] + np.outer(walks.start.mean, np.eye(size + 1)[0])
    for row in range(rows):
        if row:
            values[row, 3:] = values[row - 1, 3:] + np.pad(step, (0, 1)) @ shocks[row, 3:]
        if row < lags:
            values[row, :3] = first_sd[:, None] * shocks[row, :3] + np.outer(first_mean, np.eye(size + 1)[0])
            continue
        cycles = np.vstack([values[row - lag, :3] - loadings @ values[row - lag, 3:] for lag in (1, 2)])
        errors = np.linalg.solve(whitener[(row - lags) * dated], shocks[row, :3])
        values[row, :3] = loadings @ values[row, 3:] + coefs.T @ cycles + errors
    seen, readings = dense.sums(frame[["a", "b", "c"]], rules)
    surveyed = frame["s"].notna().to_numpy()
    observed = np.vstack([seen @ values[:, :3].reshape(3 * rows, -1), values[surveyed, 4]])
    error_cov = linalg.block_diag(np.zeros((len(seen),) * 2), noise**2 * np.eye(surveyed.sum()))
    values = values.reshape(size, -1)
    gain = np.linalg.solve(observed[:, 1:] @ observed[:, 1:].T + error_cov, observed[:, 1:] @ values[:, 1:].T).T
    np.testing.assert_allclose(
        mean, values[:, 0] + gain @ (np.r_[readings, frame["s"].dropna()] - observed[:, 0]), atol=1e-7
    )
    np.testing.assert_allclose(root @ root.T, (values[:, 1:] - gain @ observed[:, 1:]) @ values[:, 1:].T, atol=1e-7)


def test_the_posterior_is_labelled_and_the_anchor_stays_out_of_the_var(tmp_path):
    fit = anchored()
    assert fit.posterior["trends"].dims == ("chain", "draw", "time", "trend")
    assert list(fit.posterior["trend"]) == list(FISHER)
    assert list(fit.posterior["equation"]) == SERIES
    assert "const" not in fit.posterior["regressor"]
    assert fit.irf(4).mean().dims == ("horizon", "variable", "shock")
    assert "Trends at 2009Q3" in str(fit.summary())
    assert len(fit.draws("trends").plot().axes) == 2
    np.testing.assert_array_equal(fit.imputed().median(), us()[SERIES])
    pd.testing.assert_frame_equal(fit.forecast(4).history, us()[SERIES], check_names=False)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(pooled(bv.load(tmp_path / "fit.nc").forecast(4)), pooled(fit.forecast(4)))


def means(fit):
    """Each draw's mean of the series in every row."""
    draws = fit.posterior.stack(each=["chain", "draw"]).transpose("each", ...)
    trends = np.concatenate([draws["initial_trends"], draws["trends"]], axis=1)
    constant = np.broadcast_to(draws["constant_means"].to_numpy(), trends.shape[:2])
    return np.stack([trends[..., 0], constant, trends.sum(axis=2)], axis=2)


def test_residuals_decompositions_and_long_run_means_follow_the_trends():
    fit = anchored()
    cycle, coefs = us()[SERIES].to_numpy() - means(fit), pooled(fit.draws("coefs"))
    residuals = cycle[:, 2:] - np.concatenate([cycle[:, 1:-1], cycle[:, :-2]], axis=2) @ coefs
    np.testing.assert_allclose(pooled(fit.residuals()), residuals, atol=1e-9)
    parts = fit.historical_decomposition()
    assert list(parts.draws["shock"]) == [*SERIES, "trend", "baseline"]
    np.testing.assert_allclose(pooled(parts).sum(axis=-1) - us()[SERIES].to_numpy()[2:], 0, atol=1e-9)
    np.testing.assert_allclose(pooled(parts)[..., 3], means(fit)[:, 2:] - means(fit)[:, 1:2], atol=1e-9)
    ahead = fit.forecast(4)
    np.testing.assert_allclose(pooled(ahead.historical_decomposition())[:, -4:].sum(axis=-1), pooled(ahead), atol=1e-9)
    single = one_draw(fit)
    np.testing.assert_allclose(pooled(single.long_run_mean()), means(single)[:, 2:], atol=1e-8)


def test_trends_go_on_moving_in_forecasts_and_have_their_share_of_the_variance():
    fit, count, horizon = one_draw(anchored(), 4000), 4000, 120
    moving, held = (pooled(fit.forecast(horizon, drift=drift))[:, -1] for drift in (True, False))
    step_var = (
        pooled(fit.draws("trend_sd"))[0] * fit.to_datatree()["constant_data"]["trend_units"].to_numpy()
    ) ** 2 / 4
    added = horizon * np.array([step_var[0], 0, step_var.sum()])
    cycle = np.sum(pooled(one_draw(fit).irf(horizon - 1))[0] ** 2, axis=(0, 2))
    rows, coefs = list(us()[SERIES].to_numpy()[-2:] - means(fit)[0, -2:]), pooled(fit.draws("coefs"))[0]
    for _ in range(horizon):
        rows.append(np.r_[rows[-1], rows[-2]] @ coefs)
    expected = means(fit)[0, -1] + rows[-1]
    for paths, variance in (moving, cycle + added), (held, cycle):
        np.testing.assert_array_less(np.abs(paths.mean(axis=0) - expected), 4 * np.sqrt(variance / count))
        np.testing.assert_allclose(paths.var(axis=0), variance, rtol=4 * np.sqrt(2 / count))
    shares = pooled(one_draw(fit).fevd(horizon))[0, -1]
    np.testing.assert_allclose(shares[:, -1], added / (cycle + added), atol=1e-9)
    assert 0 < one_draw(fit).fevd(periods=(6, 32)).mean().sel(variable="tbill", shock="trend") < shares[2, -1]


def test_new_data_and_surveys_move_the_trends_as_a_kalman_filter_does(monkeypatch):
    monkeypatch.setattr(smoothing, "LOOKBACK", 10)  # The filter starts from the two rows before those, which are held.
    count, later = 1000, pd.period_range("2009Q4", periods=3, freq="Q")
    new = pd.DataFrame([[4.0, 3.0, 9.5, 1.0], [np.nan, 5.0, 9.0, 2.0], [4.5, 4.0, np.nan, 3.0]], later, us().columns)
    fit, data = one_draw(anchored(), count), pd.concat([us(), new])
    coefs, cov, speed, noise = (pooled(fit.draws(name))[0] for name in ("coefs", "cov", "trend_sd", "anchor_sd"))
    units, loadings = fit.to_datatree()["constant_data"]["trend_units"].to_numpy(), np.array([[1, 0], [0, 0], [1, 1]])
    constant, cycle = means(fit)[0, 0] * [0, 1, 0], us()[SERIES].to_numpy() - means(fit)[0]
    state, spread = np.r_[fit.posterior["trends"][0, 0, -11], cycle[-11], cycle[-12]], np.zeros((8, 8))
    step = linalg.block_diag(np.eye(2), np.vstack([coefs.T, np.eye(3, 6)]))
    shocks = linalg.block_diag(np.diag(speed * units / 2) ** 2, cov, np.zeros((3, 3)))
    rows, errors = np.vstack([np.eye(1, 8), np.c_[loadings, np.eye(3, 6)]]), np.diag([noise[0] * units[0], 0, 0, 0])
    for values in data.to_numpy()[-13:] - np.r_[0, constant]:
        state, spread, seen = step @ state, step @ spread @ step.T + shocks, ~np.isnan(values)
        gain = np.linalg.solve((rows @ spread @ rows.T + errors**2)[seen][:, seen], rows[seen] @ spread).T
        state, spread = state + gain @ (values - rows @ state)[seen], spread - gain @ rows[seen] @ spread

    def check(draws, of_state):
        variance = np.diag(of_state @ spread @ of_state.T)
        errors = np.abs(draws.mean(axis=0) - constant - of_state @ state)
        np.testing.assert_array_less(errors, 4 * np.sqrt(variance / count) + 1e-9)
        np.testing.assert_allclose(draws.var(axis=0), variance, rtol=4 * np.sqrt(2 / count), atol=1e-12)

    updated = fit.update(data)
    check(pooled(updated.long_run_mean(at=later[-1:]))[:, 0], np.pad(loadings, ((0, 0), (0, 6))))
    for _ in range(12):
        state, spread = step @ state, step @ spread @ step.T + shocks
    check(pooled(updated.forecast(12))[:, -1], rows[1:])
    parts = pooled(updated.historical_decomposition(at=later[:2]))
    np.testing.assert_allclose(parts.sum(axis=-1) - new[SERIES].to_numpy()[:2], 0, atol=1e-9)
    news = one_draw(fit).news(data, "inflation", "2013Q2")
    assert news.after == pytest.approx(rows[1] @ state)
    assert news.to_frame().loc[("survey", later[-1]), "weight"] == pytest.approx(
        rows[1] @ np.linalg.matrix_power(step, 12) @ gain[:, 0]
    )


def test_the_default_speed_follows_the_units_and_the_frequency():
    def steps(data):
        with runtime.computing():
            return bv.BVAR(2, PRIOR, trends=bv.Trends()).prepare(observe(data)).data.mean.step_unit

    months = bv.datasets.us_mixed()[["saving_rate", "unemployed"]].dropna().loc["1985":"2006"]
    np.testing.assert_allclose(steps(months * [100, 0.01] + 7), steps(months) * [100, 0.01])
    np.testing.assert_allclose(
        steps(months.groupby(months.index.asfreq("Q")).mean()), steps(months) * 3**0.5, rtol=0.03
    )


def test_rescaling_the_data_rescales_the_trends():
    np.testing.assert_allclose(fitted(MODEL, 50 * us()).mean("trends"), 50 * anchored().mean("trends"), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"loadings": {"a": {"tbill": 1}, "b": {"tbill": -2}}}, bv.ModelError, "'b' is not identified.*those of 'a'"),
        ({"loadings": {"a": {"tbill": 0}}}, bv.ModelError, "'a' is not identified: no series loads"),
        ({"loadings": {"a": {"tbil": 1}}}, bv.ModelError, "names 'tbil'"),
        ({"loadings": {"a": 1}}, bv.ModelError, "loadings must map"),
        ({"loadings": {"a": {"tbill": np.nan}}}, bv.ModelError, r"loadings\['a'\]"),
        ({"anchors": {"inflation": "poll"}}, bv.ModelError, "anchor 'poll' is not in the data"),
        ({"anchors": {"prices": "survey"}}, bv.ModelError, "'prices', which is not a trend"),
        ({"anchors": {"inflation": "empty"}}, bv.DataError, "'empty' has no values"),
        ({"trend_sd": [0.1, 0.2]}, bv.ModelError, "trend_sd needs one value or 3"),
        ({"units": {"gdp": 1}}, bv.ModelError, "units names 'gdp'"),
    ],
)
def test_bad_trends_are_named(arguments, error, message):
    extra = [name for name in arguments.get("anchors", {}).values() if name != "poll"]
    with pytest.raises(error, match=message):
        bv.fit(bv.BVAR(2, PRIOR, trends=bv.Trends(**arguments)), us().assign(empty=np.nan)[SERIES + extra])


def test_what_does_not_go_with_trends_says_so():
    for prior, message in (bv.priors.SteadyState(), "no trends"), (bv.priors.Diffuse(), "improper"):
        with pytest.raises(bv.ModelError, match=message):
            bv.fit(dataclasses.replace(MODEL, prior=prior), us())
    with pytest.raises(bv.ModelError, match="iterated"):
        anchored().forecast(2, method="direct")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"prior": bv.priors.Horseshoe(), "volatility": bv.volatility.Factor(1), "tails": bv.tails.StudentT()},
        {"prior": PRIOR, "volatility": bv.volatility.Common(), "tails": bv.tails.Outliers()},
    ],
)
@pytest.mark.study
def test_a_known_trend_is_found_under_other_parts_and_mixed_frequencies(arguments):
    rng = np.random.default_rng(3)
    truth = np.cumsum(0.1 * rng.normal(size=(240, 2)), axis=0) + np.linspace(0, 4, 240)[:, None]
    data = pd.DataFrame(
        truth + rng.normal(size=truth.shape), pd.period_range("1990-01", periods=240, freq="M"), ["m", "q"]
    )
    data["q"] = data["q"].rolling(3).mean()[2::3]
    model = bv.BVAR(2, **arguments, aggregation={"q": "mean"}, trends=bv.Trends())
    # A chain can start with a flat trend and a persistent cycle, and take some hundreds of sweeps to leave them.
    fit = fitted(model, data, num_chains=1, num_warmup=2000)
    assert np.sqrt(np.mean((fit.mean("trends").to_numpy() - truth[2:]) ** 2)) < truth.std(axis=0).min() / 3


@pytest.mark.slow
def test_the_marginal_likelihood_is_the_mean_of_the_likelihood_over_the_prior():
    rng, count = np.random.default_rng(0), 200_000
    data = pd.DataFrame(
        {"y": [0.3, 1.2, 0.7, np.nan, 2.1, 1.4, 2.6, 1.9], "s": [np.nan, 0.5] + [np.nan] * 4 + [1.8, np.nan]}
    )
    trends = bv.Trends(None, {"y": "s"}, anchor_sd=0.5, units=2, start_mean=0, start_sd=1)
    prior = bv.priors.IndependentNormalWishart(var=0.2, scale=2.0, df=6)
    found = bv.fit(bv.BVAR(1, prior, trends=trends), data, num_samples=2000, progress=False).evidence()
    slope, sd = np.sqrt(0.2) * rng.normal(size=(count, 1)), np.sqrt(2 / rng.chisquare(6, (count, 1)))
    shocks, values = np.eye(19)[None], []  # One, then eight for the trend, eight for the cycle and two for the survey.
    trend = np.cumsum(
        np.where(np.arange(8)[:, None] > 0, rng.gamma(4, 1 / 24, (count, 1, 1)), 1.0) * shocks[:, 1:9], axis=1
    )
    cycle = 0.3 * shocks[:, 0] - trend[:, 0]
    for row in range(1, 8):
        cycle = slope * cycle + sd * shocks[:, 9 + row]
        values += [trend[:, row] + cycle] * (row != 3)
    values = np.stack([*values, trend[:, 1] + shocks[:, 17], trend[:, 6] + shocks[:, 18]], axis=1)
    root = np.linalg.cholesky(values[..., 1:] @ values[..., 1:].mT)
    z = np.linalg.solve(root, np.r_[data["y"][1:].dropna(), data["s"].dropna()][:, None] - values[..., :1])[..., 0]
    exact = special.logsumexp(np.sum(stats.norm.logpdf(z) - np.log(np.einsum("dii->di", root)), axis=1)) - np.log(count)
    assert abs(found.value - exact) < min(4 * np.hypot(found.standard_error, 0.005), 0.1)


@pytest.mark.slow
@pytest.mark.study
def test_the_published_r_star(shared):
    fit = bv.fit(r_star.model(), r_star.sample(shared / "data/rstar_data.csv"), progress=False)
    table = r_star.compared(fit, shared / "reference/rstar_published_trends.csv")
    np.testing.assert_allclose(table["here", "median"], table["published", "median"], atol=0.15)
