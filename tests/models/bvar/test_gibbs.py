"""The Gibbs VARs as users meet them."""

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import HalfNormal

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import estimate
from bvarjax.models.bvar import gibbs as gibbs_var
from replications import koop_korobilis_var

priors, CogleySargent = bv.priors, bv.volatility.CogleySargent
FIXED = priors.Minnesota(0.2, 0.1, 50.0, 2.0, 1.0)
DATA = bv.datasets.us_macro().iloc[:80, :2]
SHORT = {"num_samples": 20, "num_warmup": 0, "num_chains": 1}
short_runs = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")


@pytest.mark.slow
@short_runs
@pytest.mark.parametrize(
    ("prior", "volatility"),
    [
        (priors.SSVS(covariance=True), None),
        (priors.SteadyState(minnesota=FIXED), None),
        (priors.Horseshoe(), CogleySargent()),
        (priors.VariableSelection(), None),
        (priors.SSVS(scaling="minnesota", minnesota=FIXED), bv.volatility.Primiceri()),
    ],
    ids=lambda part: type(part).__name__,
)
def test_rescaling_a_series_rescales_the_draws(prior, volatility):
    model, units = bv.BVAR(2, prior, volatility), np.array([1e4, 1e-3])
    exog = pd.DataFrame({"z": np.sin(np.arange(len(DATA)))}, DATA.index)
    plain = bv.fit(model, DATA, exog=exog, **SHORT).posterior
    scaled = bv.fit(model, DATA * units, exog=50 * exog, **SHORT).posterior
    regressors = np.array([1, *units, *units, 50])[:, None]
    np.testing.assert_allclose(scaled.coefs * regressors / units, plain.coefs, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(scaled.cov / np.outer(units, units), plain.cov, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_padding_leaves_the_draws_as_they_are():
    model, observations = bv.BVAR(1, priors.SteadyState(minnesota=FIXED)), observe(DATA, None)
    with runtime.computing():
        plain, padded = (
            estimate(model, observations, model.prepare(observations, padding), Settings(10, 0, 1)).draws
            for padding in (0, 5)
        )
    for name in plain:
        np.testing.assert_allclose(padded[name], plain[name], rtol=1e-7)


def test_zeros_are_exact_and_other_coefficients_are_free():
    prior = priors.IndependentNormalWishart(var=10.0, zeros={"inflation": ["gdp_growth", "const"]})
    zero = (bv.fit(bv.BVAR(2, prior), DATA).posterior.coefs == 0).mean(["chain", "draw"]).to_series()
    assert zero[zero > 0].to_dict() == {(name, "inflation"): 1 for name in ("const", "gdp_growth.l1", "gdp_growth.l2")}


@pytest.mark.slow
def test_variable_selection_finds_a_sparse_var():
    coefs, y = np.array([[0.5, 0, 0], [0.4, 0.3, 0], [0, 0, -0.5]]), np.random.default_rng(0).standard_normal((600, 3))
    for date in range(1, len(y)):
        y[date] += y[date - 1] @ coefs
    fit = bv.fit(bv.BVAR(1, priors.VariableSelection(minnesota=FIXED), intercept=False), y)
    assert fit.posterior.inclusion.dims == ("chain", "draw", "regressor", "equation")
    np.testing.assert_array_equal(fit.mean("inclusion") > 0.5, coefs != 0)
    np.testing.assert_array_equal(fit.posterior.inclusion, fit.posterior.coefs != 0)


@short_runs
def test_steady_state_is_the_long_run_mean():
    prior = priors.SteadyState({"inflation": 2.0}, {"inflation": 0.01}, minnesota=FIXED)
    posterior = bv.fit(bv.BVAR(1, prior), DATA, **SHORT).posterior
    coefs, mean = posterior.coefs.values[0], posterior.steady_state.values[0]
    np.testing.assert_allclose(np.linalg.solve((np.eye(2) - coefs[:, 1:]).mT, coefs[:, 0, :, None])[..., 0], mean)
    np.testing.assert_allclose(mean[:, 1], 2.0, atol=0.05)


@pytest.mark.slow
def test_univariate_stochastic_volatility_is_recovered_and_forecast():
    rng, log_vol = np.random.default_rng(0), np.zeros(500)
    for date in range(1, len(log_vol)):
        log_vol[date] = 0.9 * log_vol[date - 1] + 0.25 * rng.standard_normal()
    y = np.exp(1 + log_vol) * rng.standard_normal(len(log_vol))
    model = bv.BVAR(1, priors.Horseshoe(), CogleySargent(stationary=True), intercept=False)
    fit = bv.fit(model, y, num_samples=2000)
    posterior = fit.posterior.squeeze()
    for name, truth in {"vol_sd": 0.25, "vol_persistence": 0.9, "log_vol_mean": 1.0}.items():
        assert abs(posterior[name].mean() - truth) < 3.5 * posterior[name].std()
    np.testing.assert_allclose(posterior.cov, np.exp(2 * posterior.log_vol))

    future = fit._reduced.future(rng)
    next(future)
    rho, mean, sd = (posterior[name].values.ravel() for name in ("vol_persistence", "log_vol_mean", "vol_sd"))
    expected = mean + rho**2 * (posterior.log_vol.values[..., -1].ravel() - mean)
    standard = (np.log(next(future).cov.ravel()) / 2 - expected) / (sd * np.sqrt(1 + rho**2))
    np.testing.assert_allclose([standard.mean(), standard.std()], [0, 1], atol=4 / np.sqrt(len(standard)))


@pytest.mark.slow
@short_runs
def test_large_models_rebuild_the_covariances_from_their_factors(monkeypatch):
    model = bv.BVAR(1, priors.IndependentNormalWishart(var=1.0), CogleySargent(0.1))
    stored = bv.fit(model, DATA, **SHORT)
    monkeypatch.setattr(gibbs_var, "_LARGEST_STORED_COV", 1)
    rebuilt = bv.fit(model, DATA, **SHORT)
    assert "cov" in stored._estimate.draws.keys() - rebuilt._estimate.draws.keys()
    np.testing.assert_allclose(rebuilt.posterior.cov, stored.posterior.cov)
    np.testing.assert_allclose(rebuilt.mean("cov"), stored.mean("cov"))
    np.testing.assert_allclose(rebuilt.forecast(3).draws, stored.forecast(3).draws)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bv.BVAR(1, priors.Conjugate(), CogleySargent()), "Horseshoe"),
        (lambda: bv.BVAR(1, priors.SSVS(spike=20)), "spike must be below slab"),
        (lambda: bv.BVAR(1, priors.SSVS(minnesota=FIXED)), "scaling='minnesota'"),
        (lambda: bv.BVAR(1, priors.SSVS(covariance=True), CogleySargent()), "volatility=None"),
        (lambda: bv.BVAR(1, priors.SSVS(df=5), CogleySargent()), "constant Σ"),
        (lambda: bv.BVAR(1, priors.SSVS(inclusion_prob=bv.Optimize(0.5))), "bv.Sample"),
        (lambda: bv.BVAR(30, priors.SSVS()), "scaling='minnesota'"),
        (lambda: bv.BVAR(1, priors.IndependentNormalWishart(zeros={"inflaton": "const"})), "'inflation'"),
        (lambda: bv.BVAR(1, priors.IndependentNormalWishart(zeros=["inflation.l2"])), "zeros names 'inflation.l2'"),
        (lambda: bv.BVAR(1, priors.IndependentNormalWishart(var=np.ones((6, 6)))), r"var must .* \(3, 2\)"),
        (lambda: bv.BVAR(1, priors.IndependentNormalWishart(df=0.5)), "df must be above 1"),
        (lambda: priors.IndependentNormalWishart(var=1.0, minnesota=FIXED), "no effect when var"),
        (lambda: bv.BVAR(1, priors.Minnesota(error_var={"inflation": 0})), "error_var must be"),
        (lambda: bv.BVAR(1, priors.SteadyState(), intercept=False), "intercept=True"),
        (lambda: bv.BVAR(1, priors.SteadyState(sd={"inflation": -1})), "sd must be"),
        (lambda: bv.BVAR(1, priors.Horseshoe(), CogleySargent([0.1] * 3)), "vol_sd needs one value or 2"),
        (lambda: CogleySargent(bv.Sample(HalfNormal(np.ones(2)), [0.1, 0.1])), "one hyperprior"),
    ],
)
def test_bad_arguments_name_the_remedy(build, message):
    with pytest.raises((bv.ModelError, bv.DataError), match=message):
        bv.fit(build(), DATA)


@pytest.mark.slow
@pytest.mark.study
def test_koop_and_korobilis_tables_1_to_3(shared):
    tables = koop_korobilis_var.tables(shared / "data" / "us_three_variables.csv", draws=10_000)
    means = tables["Table 3, mean"]
    as_in_the_text = means.loc["Independent normal-Wishart", "ours"]  # A variance of 10 barely moves least squares.
    np.testing.assert_allclose(as_in_the_text, means.loc["Noninformative", "paper"], atol=0.05)
    tables["Table 3, mean"] = means.drop("Independent normal-Wishart")
    gap = {title: (table["ours"] - table["paper"]).abs().to_numpy() for title, table in tables.items()}
    assert gap["Table 1, noninformative"].max() < 0.005
    assert gap["Table 2, inclusion"].mean() < 0.03
    assert gap["Table 3, mean"].max() < 0.05
    assert (gap["Table 3, standard deviation"] / tables["Table 3, standard deviation"]["paper"].to_numpy()).max() < 0.06
