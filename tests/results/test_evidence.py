"""`Fit.evidence`, `Optimize(exact=True)` and the verbs on top of them, where a closed form tells the answer."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import integrate, stats

import bvarjax as bv
from bvarjax.batch.runner import item_seed
from bvarjax.cli.main import main
from bvarjax.inference.evidence.annealing import summarised

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample).*:bvarjax.ConvergenceWarning")
P, V = bv.priors, bv.volatility
DATA = bv.datasets.us_macro()[["inflation", "tbill"]].iloc[:41]
VALUES = {"lag_var": 0.05, "lag_decay": 2.0, "intercept_var": 10.0, "cov_df": 3.0, "cov_scale": 2.0}
STILL = V.Common(vol_sd=1e-4, vol_persistence=0.5)


def fitted(volatility=None, data=DATA, **values):
    prior = P.Conjugate(**VALUES | values)
    return bv.fit(bv.BVAR(2, prior, volatility), data, num_samples=300, progress=False)


@pytest.fixture(scope="module")
def closed():
    return fitted()


@pytest.fixture(scope="module")
def moving():
    return fitted(V.Common(vol_sd=0.2, vol_persistence=0.9))


@pytest.fixture(scope="module")
def found(moving):
    return moving.evidence(effort=0.25)


def test_a_closed_form_is_exact(closed):
    found = closed.evidence()
    with jax.enable_x64():
        slopes = jax.jit(jax.grad(lambda model: bv.log_marginal_likelihood(model, DATA)))(closed.model).prior
    assert (found.value, found.standard_error) == (closed.log_marginal_likelihood, 0.0)
    assert found.gradient.to_dict() == pytest.approx({name: float(getattr(slopes, name)) for name in VALUES})
    assert found.to_frame()["estimate"]["derivative by cov_df"] == found.gradient["cov_df"]


@pytest.mark.slow
def test_a_volatility_that_vanishes_leaves_the_closed_form_and_its_gradient(closed):
    found, exact = fitted(STILL).evidence(effort=0.2), closed.evidence()
    assert abs(found.value - exact.value) < 4 * found.standard_error < 0.5
    np.testing.assert_allclose(found.gradient[list(VALUES)], exact.gradient[list(VALUES)], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.study
def test_the_spread_across_seeds_matches_the_standard_errors(moving):
    """Under honest errors the sum of squares is about χ², and the bounds are its 0.1% and 99.9% points."""
    tables = [moving.evidence(seed=seed, effort=0.05).to_frame() for seed in range(20)]
    estimates, errors = np.array(tables).T
    squares = 19 * estimates.var(axis=1, ddof=1) / np.mean(errors**2, axis=1)
    low, high = stats.chi2(19).ppf([0.001, 0.999])
    assert np.all((squares > low) & (squares < high)), squares


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("vol_sd", 0.2), ("lag_var", 0.05)])
def test_the_gradient_is_the_slope_of_the_evidence(moving, found, name, value):
    """Simpson's rule on the gradients gives the difference of the values, with next to no error of its own."""

    def at(point):
        volatility = dataclasses.replace(moving.model.volatility, **{name: point} if name == "vol_sd" else {})
        return fitted(volatility, **{name: point} if name == "lag_var" else {}).evidence(effort=0.5)

    low, high = at(value / 2), at(value * 2)
    weights = np.log(2) / 3 * np.array([1 / 2, 4, 2]) * value
    rise = weights @ [each.gradient[name] for each in (low, found, high)]
    errors = weights * [each.gradient_standard_error[name] for each in (low, found, high)]
    error = np.linalg.norm([*errors, low.standard_error, high.standard_error])
    assert abs(high.value - low.value - rise) < 4 * error < abs(rise)


@pytest.mark.slow
def test_a_fit_with_few_draws_gives_the_same_value(moving, found):
    short = bv.fit(moving.model, DATA, num_samples=5, num_warmup=0, progress=False).evidence(effort=0.25)
    assert abs(short.value - found.value) < 4 * np.hypot(short.standard_error, found.standard_error) < 1


@pytest.mark.slow
def test_a_fit_that_the_release_saved_answers():
    saved = bv.load(Path(__file__).parents[1] / "fixtures" / "gibbs_var.nc")
    old, new = (fit.evidence(effort=0.5) for fit in (saved, bv.fit(saved.model, saved.data, num_samples=300)))
    assert abs(old.value - new.value) < 4 * np.hypot(old.standard_error, new.standard_error) < 1


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_answer(moving, found, tmp_path):
    moving.save(tmp_path / "fit.nc")
    again = bv.load(tmp_path / "fit.nc").evidence(effort=0.25)
    assert again.value == found.value and again.gradient.equals(found.gradient)
    assert f"{found.value:.2f}" in repr(again)


@pytest.mark.slow
def test_the_exact_optimum_has_no_slope_and_survives_saving(moving, tmp_path):
    hyperprior = dist.LogNormal(-2.0, 1.0)
    volatility = V.Common(vol_sd=bv.Optimize(0.02, hyperprior, exact=True), vol_persistence=0.9)
    fit = fitted(volatility, lag_var=bv.Optimize(1.0, exact=True))
    found, values = fit.evidence(), fit.hyperparameters
    assert fit.diagnostics().facts["exact optimiser"] == "converged"
    slopes = (found.gradient * values)[["lag_var", "vol_sd"]] + [0, -(np.log(values["vol_sd"]) + 2) - 1]
    errors = (found.gradient_standard_error * values)[slopes.index]
    assert np.all(np.abs(slopes) < 0.1 + 4 * errors) and np.all(errors < 0.1), (slopes, errors)
    fit.save(tmp_path / "fit.nc")
    assert bv.load(tmp_path / "fit.nc").model == fit.model and "exact=True" in repr(fit.model)


EXACT = """
[data]
dataset = "us_macro"
columns = ["inflation", "tbill"]
end = "1969Q2"
[models.a]
type = "BVAR"
lags = 2
[models.a.prior]
type = "Conjugate"
lag_var = { type = "Optimize", start = 1.0, exact = true }
lag_decay = 2.0
intercept_var = 10.0
cov_df = 3.0
cov_scale = 2.0
[models.a.volatility]
type = "Common"
vol_sd = { type = "Optimize", start = 0.02, prior = { type = "LogNormal", loc = -2.0, scale = 1.0 }, exact = true }
vol_persistence = 0.9
[fit]
num_samples = 300
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* items gave a warning:bvarjax.ConvergenceWarning")
@pytest.mark.study
def test_a_config_a_batch_and_a_backtest_find_the_same_exact_optimum(tmp_path):
    """They have the same seed, and in the last two the sample is padded."""
    origin, longer, names = str(DATA.index[-1]), bv.datasets.us_macro()[DATA.columns][:43], ["lag_var", "vol_sd"]
    (tmp_path / "c.toml").write_text(f"{EXACT}seed = {item_seed(0, origin)}")
    assert main(["run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out")]) == 0
    alone, settings = bv.load(tmp_path / "out" / "a" / "fit.nc"), {"num_samples": 300, "progress": False}
    batch = bv.fit_many(alone.model, {origin: DATA, "longer": longer[:42]}, **settings)[origin]
    tested = bv.backtest({"a": alone.model}, longer, start=longer.index[41], **settings).hyperparameters[names]
    assert batch.diagnostics().facts["exact optimiser"] == alone.diagnostics().facts["exact optimiser"] == "converged"
    for found in (batch.hyperparameters[names], tested.iloc[0]):
        np.testing.assert_allclose(found, alone.hyperparameters[names], rtol=1e-9)
    assert (tested.iloc[1] != tested.iloc[0]).all()


@pytest.mark.slow
def test_exact_changes_nothing_in_a_closed_form():
    plain, exact = (fitted(lag_var=bv.Optimize(0.1, exact=flag)) for flag in (False, True))
    assert plain.hyperparameters.equals(exact.hyperparameters)
    with pytest.raises(bv.ModelError, match="exact must be"):
        bv.Optimize(0.1, exact="yes")


def test_compare_ranks_fits_of_the_same_dates(closed, moving, found):
    table = bv.compare({"constant": closed, "moving": moving}, effort=0.25)
    assert table["log_marginal_likelihood"].tolist() == [closed.log_marginal_likelihood, found.value]
    assert table["standard_error"].tolist() == [0.0, found.standard_error]
    odds = table["probability"]["moving"] / table["probability"]["constant"]
    assert np.log(odds) == pytest.approx(found.value - closed.log_marginal_likelihood)
    reordered = bv.compare({"one": closed, "other": fitted(data=DATA.iloc[:, ::-1])})
    np.testing.assert_allclose(reordered["probability"], 0.5)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.set_axis(DATA.index + 1), "explains 1959Q4 to 1969Q2"),
        (DATA.rename(columns={"tbill": "rate"}), "has the series 'rate'"),
        (DATA * [1, 100], "different values of 'tbill'"),
    ],
)
def test_compare_refuses_other_samples(closed, data, message):
    with pytest.raises(bv.DataError, match=message):
        bv.compare({"one": closed, "other": fitted(data=data)})


def test_bad_requests_are_refused(closed, moving):
    for arguments in ({"effort": 0}, {"effort": "much"}, {"seed": -1}):
        with pytest.raises(bv.ModelError, match=next(iter(arguments))):
            moving.evidence(**arguments)
    with pytest.raises(bv.ModelError, match="must map names"):
        bv.compare([closed])
    with pytest.raises(bv.ModelError, match="before update"):
        closed.update(DATA * 1.01).evidence()
    stable = bv.fit(dataclasses.replace(closed.model, stable=True), DATA, num_samples=300, progress=False)
    with pytest.raises(bv.ModelError, match="In 'stable'.*stable=True"):
        bv.compare({"stable": stable})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bv.BVAR(1, P.Diffuse(), V.Common(vol_sd=bv.Optimize(0.1, exact=True))), "improper"),
        (bv.TVPVAR(1, P.Minnesota(0.1, 0.1, 1.0, k_q=bv.Optimize(0.1, exact=True)), stable=True), "stable=True"),
    ],
)
def test_exact_is_refused_before_any_sampling(model, message):
    with pytest.raises(bv.ModelError, match=message):
        bv.fit(model, DATA, progress=False)


def test_draws_that_are_stuck_warn(moving):
    paths = moving._estimate.draws["log_vol"]
    stuck = dataclasses.replace(moving._estimate, draws=moving._estimate.draws | {"log_vol": paths + 8.0})
    with pytest.warns(bv.ConvergenceWarning) as caught:
        bv.Fit(stuck).evidence(effort=0.01)
    assert any("much wider" in str(each.message) for each in caught)


def test_collapsed_weights_warn(moving, monkeypatch):
    weights = 6 * np.random.default_rng(0).standard_normal(128)
    monkeypatch.setattr("bvarjax.results.evidence.integrate", lambda *_: summarised(weights, np.zeros((128, 7))))
    with pytest.warns(bv.ConvergenceWarning, match="weights collapsed"):
        assert moving.evidence().standard_error > 1


@pytest.mark.slow
def test_a_sampled_hyperparameter_is_integrated_out_under_its_truncated_prior(x64):
    fit = fitted(lag_var=bv.Sample(dist.Normal(0.0, 0.1)))
    grid = np.linspace(1e-6, 0.6, 3001)
    model = lambda value: bv.BVAR(2, P.Conjugate(**VALUES | {"lag_var": value}))  # noqa: E731
    values = np.asarray(jax.lax.map(lambda value: bv.log_marginal_likelihood(model(value), DATA), grid))
    expected = np.log(integrate.trapezoid(np.exp(values) * stats.halfnorm(scale=0.1).pdf(grid), grid))
    found = fit.evidence()
    assert abs(found.value - expected) < 4 * found.standard_error < 0.1 and "lag_var" not in found.gradient


@pytest.mark.slow
@pytest.mark.study
def test_drift_that_vanishes_leaves_the_constant_var_whose_lags_can_be_chosen():
    def minnesota(**more):
        return P.Minnesota(0.2, 0.05, 4.0, 2.0, **more)

    drifting = bv.fit(bv.TVPVAR(1, minnesota(k_q=1e-5), None), DATA[1:], num_samples=300, progress=False).evidence()
    table = bv.select_lags(bv.BVAR(2, P.IndependentNormalWishart(minnesota=minnesota())), DATA, num_samples=300)
    value, error = table.loc[1, ["log_marginal_likelihood", "standard_error"]]
    assert abs(drifting.value - value) < 4 * np.hypot(error, drifting.standard_error) < 0.3
    assert table.index.tolist() == [1, 2] and table["own_var"].tolist() == [0.2, 0.2]


@pytest.mark.slow
@pytest.mark.study
def test_the_three_drift_scales_are_optimised_exactly():
    """Each has a log-normal hyperprior, whose slope in the logarithm the evidence's must cancel."""
    names, mark = ["k_q", "k_s", "k_w"], bv.Optimize(0.01, dist.LogNormal(-1.0, 1.0), exact=True)
    model = bv.TVPVAR(1, P.Minnesota(0.2, 0.05, 4.0, k_q=mark), V.Primiceri(mark, mark))
    fit = bv.fit(model, DATA, num_samples=300, progress=False)
    found, values = fit.evidence(effort=4), fit.hyperparameters[names]
    slopes = found.gradient[names] * values - np.log(values) - 2
    assert np.all(np.abs(slopes) < 0.1 + 4 * found.gradient_standard_error[names] * values), (values, slopes)
    assert np.all(values > 5 * mark.start)
    assert np.all(found.gradient_standard_error[names] * values < 0.2)
