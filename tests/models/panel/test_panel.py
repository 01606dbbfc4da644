"""PanelVAR as its users meet it."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import HalfCauchy

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.data.panels import observe_for
from tests.models.panel.simulated import COMMON, shipped, simulated

SHORT = {"num_samples": 500, "num_warmup": 100}
PANEL, TRUTH = simulated()
LONG = bv.datasets.simulated_panel()


def lags_of(fit):
    return fit.mean("coefs").to_numpy()[..., 1:, :]


def demeaned(table):
    """A unit's lags and left side, each less its mean."""
    return [each - each.mean(axis=0) for each in (table.to_numpy()[:-1], table.to_numpy()[1:])]


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.PanelVAR(1), LONG, **SHORT)


def test_the_shipped_panel_is_the_simulated_one():
    pd.testing.assert_frame_equal(LONG, shipped())


@pytest.mark.slow
@pytest.mark.study
def test_the_data_choose_the_tightness_and_pooling_beats_least_squares(fit):
    low, high = fit.draws("unit_sd").quantile([0.025, 0.975])
    assert low < 0.1 < high < 0.2 and fit.hyperparameters["unit_sd"] > 0.04
    separate = np.array([np.linalg.lstsq(*demeaned(LONG.loc[name]))[0] for name in PANEL])
    assert np.mean((lags_of(fit) - TRUTH) ** 2) < 0.6 * np.mean((separate - TRUTH) ** 2)
    np.testing.assert_allclose(lags_of(fit.typical()), COMMON, atol=0.12)


def test_the_chain_does_not_stick_near_full_pooling():
    alike = bv.fit(bv.PanelVAR(1), simulated(spread=0.0)[0], **SHORT)
    assert alike.hyperparameters["unit_sd"] < 0.04
    assert alike.diagnostics().tables["Convergence"].loc["unit_sd", "ess"] > 150


@pytest.mark.slow
def test_its_limits_are_the_pooled_var_and_separate_vars():
    """With flat intercepts, the pooled VAR is generalised least squares on the demeaned units."""
    flat = bv.priors.Minnesota(1e4, 1e4, 1e4, 2.0, 1.0)
    pairs = [demeaned(table) for table in PANEL.values()]

    def fitted(pooling, unit_sd):
        model = bv.PanelVAR(1, pooling, standardize=False, minnesota=flat, unit_sd=unit_sd, unit_intercept_sd=100.0)
        fit = bv.fit(model, PANEL, **SHORT)
        return fit, fit.draws("coefs").std().to_numpy()[:, 1:]

    for fit, sd in fitted("none", 0.0), fitted("partial", 100.0):
        assert (abs(lags_of(fit) - [np.linalg.lstsq(*pair)[0] for pair in pairs]) < 0.15 * sd).all()
    for fit, sd in fitted("full", 1.0), fitted("partial", 1e-8):
        weights = np.linalg.inv(fit.posterior["cov"].to_numpy()).mean(axis=(0, 1))
        gram = sum(np.kron(x.T @ x, weight) for (x, _), weight in zip(pairs, weights, strict=True))
        score = sum((x.T @ y @ weight).ravel() for (x, y), weight in zip(pairs, weights, strict=True))
        assert (abs(lags_of(fit) - np.linalg.solve(gram, score).reshape(3, 3)) < 0.15 * sd).all()
        assert np.ptp(lags_of(fit), axis=0).max() < 1e-7


def test_a_unit_is_an_ordinary_fit_on_its_own_dates(fit):
    late = fit.unit("H")
    assert type(late) is bv.Fit and late.data.equals(LONG.loc["H"]) and fit.data.equals(LONG)
    np.testing.assert_array_equal(late.posterior["coefs"], fit.posterior["coefs"].sel(unit="H"))
    np.testing.assert_array_equal(fit.forecast(4).sel(unit="H").draws, late.forecast(4).draws)
    np.testing.assert_array_equal(fit.irf(4, shocks="rate").sel(unit="H").draws, late.irf(4, shocks="rate").draws)
    assert fit.residuals().mean().count("time").sel(variable="rate").values.tolist() == [79] * 6 + [59, 31]
    scenario = late.forecast(4, conditions={"rate": {"2020Q2": 1.0}})
    np.testing.assert_allclose(scenario.sel(time="2020Q2", variable="rate").draws, 1.0)
    assert late.simulate().draws.shape[-1] == 3 and fit.simulate().draws.sizes["unit"] == 8
    ahead = fit.forecast(1).draws.sel(variable="rate").to_numpy().reshape(1000, 8)
    assert np.abs(np.corrcoef(ahead.T) - np.eye(8)).max() < 0.15  # Each unit has shocks of its own.
    assert "Coefficients of the typical unit: posterior mean" in fit.summary().tables


def test_plots_compare_the_units(fit):
    assert len(fit.irf(8).plot(shocks="rate").axes) == 3
    ticks = fit.draws("coefs").plot(regressor="rate.l1", equation="rate").axes[0].get_yticklabels()
    order = fit.draws("coefs").median().sel(regressor="rate.l1", equation="rate").to_series().sort_values().index
    assert [tick.get_text() for tick in ticks] == list(order[::-1])
    assert len(fit.plot_hyperparameters().axes) == 2


def test_rescaling_one_series_of_one_unit_changes_nothing_else(fit):
    tables = {name: LONG.loc[name] for name in PANEL}
    other = bv.fit(bv.PanelVAR(1), tables | {"C": tables["C"] * [1, 1000, 1] + [0, 0, 50]}, **SHORT)
    expected = fit.forecast(2).draws
    expected.loc[{"unit": "C"}] = expected.sel(unit="C") * [1, 1000, 1] + [0, 0, 50]
    np.testing.assert_allclose(other.forecast(2).draws, expected, rtol=1e-6, atol=1e-8)
    with runtime.computing(), pytest.warns(bv.DataWarning, match="unit 'C', 'inflation' is .* standardize=True"):
        bv.PanelVAR(1, "full").prepare(other._estimate.observations)


@pytest.mark.parametrize(
    "form",
    [
        lambda long: long.swaplevel().sort_index(ascending=[False, True]),
        lambda long: long.reset_index().groupby("country"),
        lambda long: long.unstack(0).swaplevel(axis=1),
        lambda long: {name: long.loc[name].to_timestamp()[long.columns[:: 1 if name == "A" else -1]] for name in PANEL},
    ],
    ids=["newest first", "grouped", "wide", "dict"],
)
def test_every_form_of_a_panel_gives_the_same_data(fit, form):
    found = observe_for(fit.model, form(LONG))
    pd.testing.assert_frame_equal(found.series, fit._estimate.observations.series)


def test_saving_and_extending_give_the_longer_run(fit, tmp_path):
    with pytest.warns(bv.ConvergenceWarning):
        bv.fit(bv.PanelVAR(1), LONG, num_samples=20, num_warmup=100).save(tmp_path / "fit.nc")
    longer = bv.load(tmp_path / "fit.nc").extend(480)
    assert longer.posterior.identical(fit.posterior) and longer.data.equals(fit.data)
    for part in fit.unit("G"), fit.typical():
        part.save(tmp_path / "part.nc")
        assert bv.load(tmp_path / "part.nc").forecast(3).draws.identical(part.forecast(3).draws)


@pytest.mark.slow
def test_the_pure_sampler_reads_other_values_of_the_panel(x64):
    exog = pd.DataFrame({"z": np.sin(np.arange(80))}, PANEL["A"].index)
    var = bv.pure.bind(bv.PanelVAR(1), LONG, exog={name: exog.loc[LONG.loc[name].index] for name in PANEL})
    statement, key = var._statement, jax.random.key(0)
    for rebuilt, bound in zip(*map(jax.tree.leaves, (statement.with_series(var.y), statement.data)), strict=True):
        np.testing.assert_allclose(rebuilt, bound, atol=1e-12)
    cov = jax.vmap(lambda y: var.params(var.step(key, var.init(key, y), y))["cov"])(np.stack([var.y, 10 * var.y]))
    assert cov.shape == (2, 8, 3, 3) and (np.linalg.trace(cov[1]) > 10 * np.linalg.trace(cov[0])).all()


def test_several_models_are_fitted_to_one_panel(fit):
    fits = bv.fit_many({"tight": bv.PanelVAR(1, unit_sd=bv.Sample(HalfCauchy(0.001), 0.001))}, LONG, **SHORT)
    assert fits["tight"].units.equals(fit.units) and fits["tight"].hyperparameters["unit_sd"] < 0.02


def test_mistakes_are_named(fit):
    model = bv.PanelVAR(1)
    for data, message in [
        (PANEL | {"C": PANEL["C"].drop(columns="rate")}, "unit 'C' lacks the series 'rate'"),
        (PANEL | {"C": PANEL["C"].assign(rate=np.nan)}, "unit 'C': Column 'rate' has no values"),
        (PANEL | {"C": PANEL["C"][:4]}, "unit 'C': The data have 4 rows"),
        (PANEL | {"C": PANEL["C"].drop("2005Q1")}, "unit 'C': The data skip 2005Q1"),
        (PANEL | {"C": PANEL["C"].resample("Y").mean()}, "unit 'C' has dates like 2000, and 'A' like 2000Q1"),
        ({"A": PANEL["A"]}, "at least two units"),
        (PANEL["A"], "dict from each unit to its table"),
    ]:
        with pytest.raises(bv.DataError, match=message):
            bv.fit(model, data)
    with pytest.raises(bv.DataError, match="exog has no table for the unit 'B'"):
        bv.fit(model, PANEL, exog={"A": PANEL["B"][["rate"]]})
    with pytest.raises(bv.DataError, match="The data are a panel"):
        bv.fit(bv.BVAR(1), LONG)
    with pytest.raises(bv.ModelError, match="pooling"):
        bv.PanelVAR(1, "some")
    with pytest.raises(bv.ModelError, match="no unit 'Z'"):
        fit.unit("Z")
    with pytest.raises(bv.ModelError, match=r"Ask this of fit.unit\(name\)"):
        fit.update(LONG)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_each_unit_has_its_own_volatility_tails_regressors_and_transformation(tmp_path):
    rng, dates = np.random.default_rng(1), PANEL["A"].index
    exog = pd.DataFrame({"oil": rng.standard_normal(84)}, dates.union(dates + 4))
    tables = {name: PANEL[name].add(exog["oil"][:80], axis=0) for name in "ABC"}
    tables["B"] = tables["B"][16:76].copy()
    tables["B"].loc["2012":, "inflation"] += 3 * rng.standard_normal(28)
    tables["C"].loc["2010Q1", "rate"] += 20
    levels = {name: table.assign(growth=table["growth"].cumsum()) for name, table in tables.items()}
    model = bv.PanelVAR(1, volatility=bv.volatility.CogleySargent(), tails=bv.tails.Outliers())
    codes = {"growth": "diff", "inflation": "level", "rate": "level"}
    bv.fit(model, levels, exog=exog[:80], transform=codes, num_samples=300, num_warmup=300).save(tmp_path / "fit.nc")
    fit = bv.load(tmp_path / "fit.nc")

    sd = fit.volatility(variables="inflation").median().squeeze().to_pandas().T
    assert sd["B"].dropna().index.equals(dates[18:76])
    ratio = sd["2013":"2018"].median() / sd["2005":"2010"].median()
    assert ratio["B"] > 2 > ratio["A"]
    scales = fit.posterior["outlier_scale"].mean(("chain", "draw")).to_series()
    assert scales.idxmax() == ("C", pd.Period("2010Q1"), "rate") and scales["B"]["2019Q1":].isna().all()
    np.testing.assert_allclose(fit.multipliers(0, at="2015Q1").mean(), 1.0, atol=0.35)
    ahead = fit.forecast(4, exog=exog, units="level").median().sel(variable="growth").to_pandas()
    assert ahead.count(axis=1).tolist() == [4, 4, 4]
    assert abs(ahead.loc["B", pd.Period("2019Q1")] - levels["B"]["growth"].iloc[-1]) < 5
    assert np.isfinite(fit.typical().forecast(2, exog=exog).draws).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_backtest_scores_every_unit_as_its_own_var(tmp_path):
    tables = {name: LONG.loc[name] for name in PANEL} | {"F": LONG.loc["F"][:"2013Q1"]}
    models = {pooling: bv.PanelVAR(1, pooling) for pooling in ("partial", "none")} | {"ols": bv.OLS(1)}
    options = {"start": "2012Q4", "horizons": 2, "step": 4, "num_samples": 200, "num_warmup": 100}
    result = bv.backtest(models, tables, checkpoint=tmp_path, **options)
    counts = result.scores["count"].sel(horizon=1).groupby("unit").max()
    assert counts.values.tolist() == [8, 8, 8, 8, 8, 1, 8, 6]  # F ends early, and H has too few rows at first.
    alone = bv.backtest({"ols": bv.OLS(1)}, tables["B"], **options).forecasts.sel(model="ols")
    ours = result.forecasts.sel(model="ols", variable=[f"B:{name}" for name in LONG])
    np.testing.assert_allclose(ours["log_score"], alone["log_score"])
    np.testing.assert_allclose(ours["actual"], alone["actual"])
    joint = result.scores["joint_log_score"].sel(horizon=1).to_series()
    assert joint["partial"] > joint["none"] > joint["ols"]
    assert bv.backtest(models, tables, checkpoint=tmp_path, **options).forecasts.identical(result.forecasts)
    with pytest.raises(bv.ModelError, match="publication_lags"):
        bv.backtest(models, tables, publication_lags=1, **options)


@pytest.mark.slow
@pytest.mark.study
def test_it_converges_on_the_gvar_countries_at_the_default_settings(shared):
    options = {"unit_column": "country", "columns": ["y", "Dp", "r"], "start": "1995Q1"}
    data = bv.read(shared / "data/gvar_panel.csv", transform={"y": "diff", "Dp": "level", "r": "level"}, **options)
    fit = bv.fit(bv.PanelVAR(2), data)
    table = fit.diagnostics().tables["Convergence"]
    assert len(fit.units) == 28 and table["r_hat"].max() < 1.01 and table["ess"].min() > 400
    assert fit.unit("US").forecast(1, units="level").median()[0, 0] > 4  # The levels that `read` differenced.
