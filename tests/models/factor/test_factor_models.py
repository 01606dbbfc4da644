"""FAVAR and DFM as users meet them."""

import dataclasses
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.cli.main import main
from bvarjax.core import runtime
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import estimate
from tests.models.factor.simulated import factor_panel, ragged, trace_r2

CONFIGS = Path(__file__).parents[3] / "configs"
PANEL, FACTORS = factor_panel(persistence=0.6)
FIXED = bv.priors.Conjugate(0.2, 2.0, 100.0, 3.0, 3.0)
DFM = bv.DFM(2, 1, error_lags=1, prior=FIXED)
FAVAR = bv.FAVAR(2, ["x30"], bv.BVAR(1, FIXED))


def fit(model, data, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error" if not settings.get("num_samples") else "ignore", bv.ConvergenceWarning)
        return bv.fit(model, data, progress=False, **settings)


def prepare(model, data, exog=None, padding=0):
    with runtime.computing():
        return model.prepare(observe(data, exog, allow_missing=True), padding)


@pytest.fixture(scope="module")
def dfm():
    return fit(DFM, ragged(PANEL))


@pytest.fixture(scope="module")
def favar():
    return fit(FAVAR, ragged(PANEL))


def test_a_dfm_recovers_factors_and_noise_from_a_ragged_panel(dfm):
    assert trace_r2(FACTORS[1:], dfm.mean("factors")) > 0.9
    coefs = dfm.mean("noise_coefs").to_numpy()
    assert abs(coefs.mean() - 0.6) < 4 * coefs.std() / coefs.size**0.5 + (1 + 3 * 0.6) / len(PANEL)  # Kendall's bias


def test_principal_components_recover_the_factors(favar):
    assert trace_r2(FACTORS[1:], favar.mean("factors")) > 0.9
    assert favar.posterior["loadings"].dims == ("chain", "draw", "series", "variable")
    assert favar.log_marginal_likelihood is None


def test_every_draw_meets_the_normalisation(dfm):
    data = prepare(DFM, ragged(PANEL)).data
    weights = data.weights / data.units.series_sd[:, None]
    np.testing.assert_allclose(weights.T @ dfm.posterior["loadings"].to_numpy() - np.eye(2), 0, atol=1e-9)
    np.testing.assert_allclose((dfm.posterior["offset"].to_numpy() - data.units.series_mean) @ weights, 0, atol=1e-9)


def test_loadings_are_a_regression_in_the_series_own_units(favar):
    design = np.column_stack([favar.mean("factors"), PANEL["x30"][1:], np.ones(len(PANEL) - 1)])
    for name in "x1", "x2":  # The second starts late.
        values = ragged(PANEL)[name].to_numpy()[1:]
        seen = ~np.isnan(values)
        expected = np.linalg.lstsq(design[seen], values[seen])[0]
        draws = favar.posterior.sel(series=name)
        draws = np.dstack([draws["loadings"], draws["offset"]])
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - expected) < 0.5 * draws.std(axis=(0, 1)))


def test_responses_are_the_loadings_times_those_of_the_var(favar):
    panel, var = favar.irf(3).draws, favar.irf(3, variables="var").draws
    assert list(panel["variable"].to_numpy()) == list(PANEL.columns)
    expected = (favar.posterior["loadings"].sel(series="x7") * var).sum("variable")
    np.testing.assert_allclose(panel.sel(variable="x7"), expected.transpose(*panel.sel(variable="x7").dims))
    np.testing.assert_allclose(panel.sel(variable="x30"), var.sel(variable="x30"))


@pytest.mark.parametrize("name, gap", [("x1", 1), ("x8", 3)])
def test_a_forecast_carries_the_last_seen_noise_forward(dfm, name, gap):
    draws = dfm.posterior.sel(series=name).stack(pooled=["chain", "draw"]).transpose("pooled", ...)
    loadings, factors, offset = (draws[key].to_numpy() for key in ("loadings", "factors", "offset"))
    noise = PANEL[name].iloc[-gap] - offset - np.sum(loadings * factors[:, -gap], axis=1)
    paths = dfm.forecast(1, variables=["factor1", "factor2", name]).draws.to_numpy().reshape(-1, 3)
    coefs = draws["noise_coefs"].to_numpy()[:, 0]
    surprise = paths[:, 2] - offset - np.sum(loadings * paths[:, :2], axis=1) - coefs**gap * noise
    surprise /= np.sqrt(draws["noise_var"].to_numpy() * (1 - coefs ** (2 * gap)) / (1 - coefs**2))
    assert abs(surprise.mean()) < 4 / len(surprise) ** 0.5
    assert abs(surprise.var() - 1) < 4 * (2 / len(surprise)) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", [DFM, FAVAR], ids=["dfm", "favar"])
def test_rescaling_series_rescales_the_forecasts(model):
    factor = pd.Series(np.geomspace(1e-3, 1e3, PANEL.shape[1]), PANEL.columns)
    plain, scaled = (fit(model, ragged(PANEL) * c, num_samples=5, num_warmup=5).forecast(2).draws for c in (1, factor))
    np.testing.assert_allclose(scaled / factor.to_numpy(), plain, rtol=1e-5)


def test_the_order_of_the_series_does_not_change_the_normalisation():
    forward, backward = (prepare(DFM, data).data for data in (ragged(PANEL), ragged(PANEL).iloc[:, ::-1]))
    np.testing.assert_allclose(forward.weights, backward.weights[::-1], atol=1e-9)


def test_a_saved_fit_gives_the_same_forecasts(tmp_path):
    first = fit(DFM, ragged(PANEL), num_samples=5, num_warmup=5)
    first.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(bv.load(tmp_path / "fit.nc").forecast(2).draws, first.forecast(2).draws)


def test_the_sample_is_that_of_the_observed_series():
    data = ragged(PANEL)
    data.iloc[[0, 1, -1], -1] = np.nan
    with pytest.warns(bv.DataWarning, match="1980Q3 to 2009Q3: 'x30' starts late and 'x30' ends early"):
        prepared = prepare(FAVAR, data)
    assert (str(prepared.coords["time"][0]), str(prepared.coords["time"][-1])) == ("1980Q4", "2009Q3")
    longer = pd.concat([ragged(PANEL), PANEL.iloc[-1:, :3].set_axis(PANEL.index[-1:] + 1)])
    with pytest.warns(bv.DataWarning, match="'x30' ends early"):
        result = fit(FAVAR, longer, num_samples=5)
    assert result.data.index[-1] == PANEL.index[-1]
    assert result.forecast(1).draws.indexes["time"][0] == PANEL.index[-1] + 1


def policy_panel():
    """Slow series on one factor, and fast ones that also move one for one with a rate that reacts to it."""
    rng = np.random.default_rng(1)
    factor, shock = rng.standard_normal((2, 400))
    rate = 0.5 * factor + shock
    values = factor[:, None] + np.outer(rate, np.arange(30) >= 15) + 0.3 * rng.standard_normal((400, 30))
    return pd.DataFrame(values).add_prefix("x").assign(rate=rate)


@pytest.mark.parametrize("method", ["pca", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_slow_series_identify_the_policy_shock(method):
    data = policy_panel()
    model = bv.FAVAR(1, "rate", bv.BVAR(1, FIXED), method, slow=data.columns[:15])

    def misses(model):
        impact = fit(model, data).irf(0, shocks="rate", scale="unit", variables=list(data.columns[:30]))
        return np.abs(impact.mean().to_numpy().ravel() - (np.arange(30) >= 15)) / impact.std().to_numpy().ravel()

    assert misses(model).max() < 4.5
    assert misses(dataclasses.replace(model, slow=None)).min() > 4.5


@pytest.mark.slow
def test_padding_leaves_the_draws_unchanged():
    model, observations = bv.DFM(2, 1, 1, FIXED), observe(ragged(PANEL), allow_missing=True)
    with runtime.computing():
        problems = [model.prepare(observations, padding) for padding in (0, 3)]
        settings = problems[0].defaults._replace(num_samples=3, num_warmup=3)
        plain, padded = (estimate(model, observations, problem, settings).draws for problem in problems)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), plain, padded)


@pytest.mark.slow
def test_the_static_model_forecasts_the_mean_whatever_came_last():
    panel, factors = factor_panel()
    result = fit(bv.DFM(2, lags=0), panel)
    assert trace_r2(factors, result.mean("factors")) > 0.9
    forecast = result.forecast(1).draws.to_numpy().reshape(-1, panel.shape[1])
    assert np.all(np.abs(forecast.mean(axis=0) - panel.mean()) < 4.5 * panel.std() / len(forecast) ** 0.5)
    assert not result.irf(1).draws.sel(horizon=1).any()


@pytest.mark.slow
@pytest.mark.study
def test_a_tvp_favar_finds_drifting_loadings_and_volatilities():
    rng, dates = np.random.default_rng(2), 100
    factor, rate, ramp = *rng.standard_normal((2, dates)), np.linspace(-1, 1, dates)[:, None]
    slope, growth = np.tile([0.5, -0.5], 6), np.repeat([0.8, -0.8], 6)
    noise = 0.4 * np.exp(growth * ramp) * rng.standard_normal((dates, 12))
    data = pd.DataFrame((1 + slope * ramp) * factor[:, None] + noise).add_prefix("x").assign(rate=rate)
    var = bv.TVPVAR(1, bv.priors.TrainingSample(12), volatility=None, intercept=False)
    model = bv.FAVAR(1, "rate", var, "gibbs", drifting_loadings=True, stochastic_noise=True)
    result = fit(model, data, exog={"z": rng.standard_normal(dates)})
    assert trace_r2(factor[13:, None], result.mean("factors")) > 0.9
    loadings, variances = result.mean("loadings").to_numpy()[..., 0], result.mean("noise_var").to_numpy()
    np.testing.assert_array_equal(np.sign(loadings[-10] - loadings[10]), np.sign(slope))
    np.testing.assert_array_equal(np.sign(variances[-10] - variances[10]), np.sign(growth))

    future = result._reduced.future(np.random.default_rng(0))
    now, then = result._reduced.at(-1).measurement, next(future).measurement
    pooled = result._estimate.pooled
    steps = (
        (then.loadings - now.loadings)[:, :12, 0] / data.std(ddof=0).to_numpy()[:12] / pooled("k_loadings")[:, :1],
        np.log(then.noise_var[:, :12] / now.noise_var[:, :12]) / 2 / pooled("k_noise"),
    )
    assert all(abs(step.var() - 1) < 4 * (2 / step.size) ** 0.5 for step in steps)
    assert np.isfinite(result.forecast(2, exog=np.zeros(2)).draws).all()


@pytest.mark.slow
@pytest.mark.study
def test_the_fred_md_config_uses_every_series_and_date(shared, tmp_path):
    data = shared / "data/fred_md_2024.csv"
    assert main(["run", str(CONFIGS / "fred_md_favar.toml"), "--data", str(data), "--out", str(tmp_path)]) == 0
    result = bv.load(tmp_path / "favar/fit.nc")
    assert result.data.shape == (781, 126)
    assert result.irf(24, at="2019-12", variables="INDPRO", cumulate="levels").median().to_numpy()[0, -1, 0, -1] < 0


def test_the_koop_korobilis_config_suits_its_data(shared):
    config, data = CONFIGS / "koop_korobilis_favar.toml", shared / "data/favar_panel.csv"
    assert main(["run", str(config), "--data", str(data), "--check"]) == 0


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: bv.DFM(0, 1), "factors must be"),
        (lambda: bv.DFM(1, -1), "lags must be"),
        (lambda: bv.DFM(1, 0, prior=FIXED), "lags=0 has none"),
        (lambda: bv.FAVAR(1, method="em"), "method cannot be 'em'"),
        (lambda: bv.FAVAR(1, var=DFM), "bv.TVPVAR"),
        (lambda: bv.FAVAR(1, ["a", "a"]), "'a' twice"),
        (lambda: bv.FAVAR(1, slow=[True, False]), "slow must hold column names"),
        (lambda: bv.FAVAR(1, k_noise=0.1), "without stochastic_noise=True"),
        (lambda: bv.FAVAR(1, drifting_loadings=True, k_loadings=bv.Optimize(0.1)), "Use bv.Sample"),
        (lambda: bv.FAVAR(1, drifting_loadings=True, error_lags=1), "only with error_lags=0"),
        (lambda: prepare(bv.FAVAR(1, "X30"), PANEL), "observed names 'X30'"),
        (lambda: prepare(bv.FAVAR(2, "x30", slow=["x1", "x30"]), PANEL), "at least factors=2"),
        (lambda: prepare(bv.DFM(2, 1, prior=bv.priors.Diffuse()), PANEL), "improper"),
        (lambda: prepare(bv.DFM(1, 0), PANEL, {"t": np.arange(len(PANEL))}), "drop exog"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(bv.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    "model, data, message",
    [
        (DFM, PANEL.iloc[:, :2], "Lower factors"),
        (DFM, PANEL[["x1"]].assign(a=2 * PANEL["x1"], b=-PANEL["x1"]), "fewer than factors=2 dimensions"),
        (DFM, PANEL.rename(columns={"x1": "factor1"}), "'factor1' has the name of a factor"),
        (DFM, PANEL.assign(x3=PANEL["x3"][::2]), "'x3' has fewer than 3 values that follow"),
        (FAVAR, PANEL.assign(x30=PANEL["x30"].drop(PANEL.index[5])), "'x30' is missing at 1981Q2"),
        (bv.FAVAR(1, ["x1", "x2"]), PANEL.assign(x2=3 * PANEL["x1"]), "'x2' is perfectly collinear"),
    ],
)
def test_bad_data_are_refused(model, data, message):
    with pytest.raises(bv.DataError, match=message):
        prepare(model, data)


def test_slow_series_may_be_marked_by_name():
    marks = pd.Series({"a": True, "b": False, "c": True})
    assert bv.FAVAR(1, slow=marks) == bv.FAVAR(1, slow=marks.to_dict()) == bv.FAVAR(1, slow=["a", "c"])
