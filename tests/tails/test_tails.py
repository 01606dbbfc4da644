"""Outliers and Student-t errors, as users meet them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bvarjax as bv
from bvarjax.analysis.forecast import parameter_path
from bvarjax.core.design import lagged
from bvarjax.priors.scales import scales
from bvarjax.tails.typical import without_outliers

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
PLANTED, SHORT = "2005Q1", {"num_samples": 500, "num_warmup": 200, "progress": False}


def simulated(size=0.0):
    """A VAR(1) with correlated unit errors. That of b at the planted date is `size`, unless that is zero."""
    values = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 160)
    values[100, 1] = size or values[100, 1]
    for date in range(1, len(values)):
        values[date] += 0.6 * values[date - 1]
    return pd.DataFrame(values, pd.period_range("1980Q1", periods=len(values), freq="Q"), list("abc"))


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.BVAR(1, tails=bv.tails.Outliers()), simulated(30.0), **SHORT)


@pytest.mark.slow
def test_the_model_finds_the_date_and_the_series(fit):
    found = fit.draws("outlier_scale").median().to_pandas().stack()
    assert list(found[found > 1].index) == [(pd.Period(PLANTED), "b")]
    # A standard deviation from 160 dates has an error of 6%; with the outlier counted, b's would be 2.6.
    np.testing.assert_allclose(fit.volatility(at=PLANTED).mean().squeeze(), 1, atol=3 * 0.06)
    assert len(fit.draws("outlier_scale").plot().axes) == 3
    assert "probability[b]" in [ax.get_title() for ax in fit.plot_hyperparameters().axes]


@pytest.mark.parametrize("drift", [True, False])
def test_forecasts_have_new_outliers_at_the_estimated_rate(fit, drift):
    usual = np.diagonal(fit._reduced.at(-1).cov, axis1=1, axis2=2)
    drawn = np.sqrt([np.diagonal(var.cov, axis1=1, axis2=2) / usual for var in parameter_path(fit._reduced, 20, drift)])
    rate = float(fit.mean("probability").mean())
    assert abs(np.mean(drawn > 1.5) - rate) < 4 * np.sqrt(rate / drawn.size)
    assert set(drawn.round(6).ravel()) == set(range(1, 21))


@pytest.mark.parametrize("method", ["iterated", "direct"])
def test_forecast_draws_have_fat_tails(fit, method):
    draws = fit.forecast(1, method=method).draws
    assert float(abs(draws - draws.median(("chain", "draw"))).max()) > 8


def test_a_saved_fit_gives_the_same_forecast(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and loaded.forecast(3).draws.equals(fit.forecast(3).draws)


def test_future_student_scales_make_student_errors():
    chance = 1 - np.random.default_rng(0).random((20_000, 1))
    errors = np.random.default_rng(1).normal(0, bv.tails.StudentT().quantiles(np.array([[4.0]]), chance))
    assert stats.kstest(errors[:, 0], "t", (4,)).pvalue > 1e-4


@pytest.mark.parametrize("kind", ["shock", "typing error"])
@pytest.mark.parametrize("size", [10.0, 1e4])
def test_prior_scales_are_not_inflated(kind, size, x64):
    data = simulated(size if kind == "shock" else 0.0).cumsum()
    data.loc[PLANTED, "b"] += size * (kind != "shock")
    clean, dirty = (lagged(table.to_numpy(), 2, True) for table in (simulated().cumsum(), data))
    assert scales(dirty).residual_var[1] > 1.5 * scales(clean).residual_var[1]
    cut = without_outliers(dirty)
    # The value enters three dates. At least they add nothing to the squared errors, and at most one variance each.
    others = jax.tree.map(lambda array: np.delete(array, [98, 99, 100], axis=0), clean)
    least, found, usual = (scales(design).residual_var[1] * len(design.y) for design in (others, cut, clean))
    assert least <= found <= usual * (1 + 3 / len(clean.y))
    np.testing.assert_array_equal(cut.y[:, [0, 2]], dirty.y[:, [0, 2]])


def test_a_series_that_moves_in_rare_steps_keeps_its_scale():
    design = lagged(np.repeat([1.0, 2.0, 1.5], 60)[:, None], 1, True)
    np.testing.assert_array_equal(without_outliers(design).y, design.y)


def test_a_summary_names_far_residuals_and_the_remedy(fit):
    plain, calm = (bv.fit(bv.BVAR(1), simulated(size), num_samples=50).summary().facts for size in (30.0, 0.0))
    assert plain["outliers"].startswith(PLANTED) and "bv.tails.Outliers()" in plain["remedy"]
    assert "outliers" not in calm and "outliers" not in fit.summary().facts


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bv.BVAR(1, tails="t"), "bv.tails.Outliers"),
        (lambda: bv.TVPVAR(1, tails=bv.volatility.Common()), "bv.tails.StudentT"),
        (lambda: bv.BVAR(1, bv.priors.AsymmetricConjugate(), tails=bv.tails.Outliers()), "common=True"),
        (lambda: bv.DFM(1, 0, tails=bv.tails.Outliers()), "Raise lags"),
        (lambda: bv.tails.StudentT(2), "above 2"),
        (lambda: bv.tails.StudentT(bv.Optimize(5.0)), "bv.Sample"),
        (lambda: bv.tails.Outliers(1.5), "at most 1"),
        (lambda: bv.tails.Outliers([0.1, 0.2], common=True), "single number"),
        (lambda: bv.tails.Outliers(sizes=[1, 3]), "above 1"),
        (lambda: bv.fit(bv.BVAR(1, tails=bv.tails.Outliers([0.1, 0.2])), simulated()), "one value or 3"),
        (lambda: bv.log_marginal_likelihood(bv.BVAR(1, tails=bv.tails.StudentT()), simulated()), "no closed form"),
    ],
)
def test_bad_arguments_are_refused_with_a_remedy(build, message, x64):
    with pytest.raises(bv.ModelError, match=message):
        build()


@pytest.mark.slow
@pytest.mark.study
def test_a_planted_error_of_ten_moves_the_scale_and_not_the_volatility():
    model = bv.BVAR(1, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), tails=bv.tails.Outliers())
    clean, planted = (bv.fit(model, simulated(size), **SHORT) for size in (0.0, 10.0))
    assert planted.draws("outlier_scale").sel(time=PLANTED).median().values.tolist()[::2] == [1, 1]
    assert planted.draws("outlier_scale").sel(time=PLANTED, variable="b").quantile(0.05) > 2
    before, after = (each.volatility(at=PLANTED, variables="b") for each in (clean, planted))
    assert abs(after.median() - before.median()) < before.std()


@pytest.mark.slow
def test_without_outliers_the_separate_scales_give_the_closed_form():
    """On log levels under tight dummy observations, where cross-products would lose the answer."""
    data, prior = 1e4 + simulated().cumsum(), bv.priors.Conjugate(0.05, 2, 100, 3, 3, sum_of_coefs=0.1, initial_obs=0.1)
    exact = bv.fit(bv.BVAR(2, prior), data)
    sampled = bv.fit(bv.BVAR(2, prior, tails=bv.tails.Outliers(0.0)), data, **SHORT)
    assert (sampled.posterior.outlier_scale == 1).all()
    for name in ("coefs", "cov"):
        error = exact.draws(name).std() / np.sqrt(sampled.diagnostics().tables["Convergence"].ess[name])
        assert (abs(sampled.mean(name) - exact.mean(name)) < 4.5 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        bv.TVPVAR(1, bv.priors.Minnesota(0.2, 0.1, 10, k_q=0.01), bv.volatility.Factor(), tails=bv.tails.Outliers()),
        bv.FAVAR(1, ["a", "b"], bv.BVAR(1, tails=bv.tails.StudentT(common=True)), method="gibbs"),
    ],
    ids=["TVPVAR", "FAVAR"],
)
@pytest.mark.study
def test_other_families_find_the_outlier(model):
    data = simulated(30.0)
    data[["d", "e", "f"]] = data[["c"]].to_numpy() + np.random.default_rng(1).standard_normal((len(data), 3))
    fit = bv.fit(model, data if isinstance(model, bv.FAVAR) else data[list("abc")], **SHORT)
    assert fit.mean("outlier_scale").sel(variable="b").to_series().idxmax() == pd.Period(PLANTED)
    assert np.isfinite(fit.forecast(2).draws).all()


@pytest.mark.slow
@pytest.mark.study
def test_a_dynamic_factor_model_finds_an_outlier_in_its_factor():
    rng = np.random.default_rng(1)
    panel = simulated(30.0)[["b"] * 6] * rng.uniform(0.5, 1.5, 6) + 0.3 * rng.standard_normal((160, 6))
    fit = bv.fit(bv.DFM(1, 1, tails=bv.tails.Outliers()), panel.set_axis(list("abcdef"), axis=1), **SHORT)
    found = fit.draws("outlier_scale").median().to_pandas().squeeze()
    assert list(found[found > 1].index) == [pd.Period(PLANTED)]
    # The mean of the series has errors with a standard deviation of one loading; the outlier would make it 2.6.
    usual = fit.forecast(1).draws.mean("variable")
    assert float(usual.quantile(0.84) - usual.quantile(0.16)) / 2 < 1.5
    assert float(abs(usual - usual.median()).max()) > 8


@pytest.mark.slow
@pytest.mark.parametrize("common", [True, False])
def test_a_pandemic_keeps_its_burst_and_leaves_a_later_outlier_to_the_tails(common):
    burst = pd.period_range("1995Q1", periods=3, freq="Q")
    shocks = pd.DataFrame(0.0, simulated().index, list("abc"))
    shocks.loc[burst] = 15 * np.array([[1, -1, 1], [-1, 1, 1], [1, 1, -1]])
    echo = signal.lfilter([1], [1, -0.6], shocks, axis=0)
    prior, pandemic = bv.priors.Conjugate(0.2, 2, 100, 2, 1), bv.volatility.Pandemic("1995Q1")
    exact = bv.fit(bv.BVAR(1, prior, pandemic), simulated() + echo)
    fit = bv.fit(bv.BVAR(1, prior, pandemic, tails=bv.tails.Outliers(common=common)), simulated(30.0) + echo, **SHORT)
    found = fit.draws("outlier_scale").sel(variable="b").median().to_pandas().squeeze()
    assert list(found[found > 1].index) == [pd.Period(PLANTED)]
    # The two samples differ in one date, so the fits differ by less than what 160 dates leave uncertain.
    free = [f"scales[{date}]" for date in burst]
    np.testing.assert_allclose(fit.hyperparameters[free], exact.hyperparameters[free], rtol=1 / np.sqrt(160))
    for at in (burst[0], PLANTED):
        ours, closed = (each.volatility(at=at) for each in (fit, exact))
        np.testing.assert_allclose(ours.mean(), closed.mean(), rtol=2 / np.sqrt(2 * 160))
