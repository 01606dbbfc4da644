import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Beta, LogNormal
from scipy import stats

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import closed_forms
from bvarjax.volatility import Pandemic
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA, FIXED

PRIOR = bv.priors.Conjugate(**FIXED)
KNOWN = Pandemic("2008Q3", scales=[2.0, 6.0, 4.0], decay=0.5)
X, Y = dense.regression(DATA)
FACTORS = np.r_[np.ones(53), 2.0, 6.0, 4.0, 2.5, 1.75]
LAW = dense.minnesota(dense.ar_variances(X[:53], Y[:53]), **FIXED)
POSTERIOR = dense.update(LAW, X / FACTORS[:, None], Y / FACTORS[:, None])


@pytest.fixture(scope="module")
def known():
    return bv.fit(bv.BVAR(2, PRIOR, KNOWN), DATA, num_samples=5000)


def test_evidence_and_posterior_match_the_dense_formulas(known):
    assert known.log_marginal_likelihood == pytest.approx(dense.log_evidence(LAW, X, Y, FACTORS), abs=1e-8)
    np.testing.assert_allclose(known.mean("coefs"), POSTERIOR.mean, atol=1e-9)
    np.testing.assert_allclose(known.mean("cov"), FACTORS[:, None, None] ** 2 * POSTERIOR.mean_cov, rtol=1e-9)
    assert known.posterior.cov.dims == ("chain", "draw", "time", "variable", "variable2")
    dense.assert_mean(dense.pooled(known.posterior.cov), known.mean("cov").values)
    assert known.hyperparameters["scales[2008Q4]"] == 6.0


def test_the_decay_continues_in_forecasts(known):
    reduced = known._reduced
    for var, factor in zip(reduced.future(None), [1.375, 1.1875, 1.09375], strict=False):
        np.testing.assert_allclose(var.cov, factor**2 * dense.pooled(known.posterior.base_cov))
    x = np.r_[1.0, Y[-1], Y[-2]]
    variance = (1.375**2 + x @ POSTERIOR.var @ x) * POSTERIOR.mean_cov
    errors = dense.pooled(known.forecast(1).draws)[:, 0] - x @ POSTERIOR.mean
    dense.assert_mean(errors**2, np.diag(variance))
    law = reduced.next_law()
    spread = (1 + np.sum((x @ law.var_root) ** 2)) / (law.df - 4)
    np.testing.assert_allclose(spread * law.scale_root @ law.scale_root.T, variance, rtol=1e-9)


def test_the_pure_function_takes_a_row_number_and_differentiates(x64):
    model = bv.BVAR(2, PRIOR, Pandemic(55, scales=[2.0, 6.0, 4.0], decay=0.5))
    value, gradient = jax.jit(jax.value_and_grad(bv.log_marginal_likelihood))(model, DATA.to_numpy())
    step = 1e-5 * np.r_[np.zeros(56), 3.0, 3.0]
    up, down = (dense.log_evidence(LAW, X, Y, FACTORS + s) for s in (step, -step))
    assert value == pytest.approx(dense.log_evidence(LAW, X, Y, FACTORS), abs=1e-8)
    assert gradient.volatility.decay == pytest.approx((up - down) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("rows", [40, 56, 58])
def test_padding_changes_nothing_and_keeps_the_shapes(rows):
    model = bv.BVAR(2, PRIOR, KNOWN)
    with runtime.computing():
        whole, short = model.prepare(observe(DATA)), model.prepare(observe(DATA.iloc[:rows]), padding=60 - rows)
        evidence = runtime.call(closed_forms, short.model, short.data)["log_marginal_likelihood"]
    assert jax.tree.map(np.shape, short.data) == jax.tree.map(np.shape, whole.data)
    x, y = X[: rows - 2], Y[: rows - 2]
    law = dense.minnesota(dense.ar_variances(x[:53], y[:53]), **FIXED)
    assert evidence == pytest.approx(dense.log_evidence(law, x, y, FACTORS[: rows - 2]), abs=1e-8)


def with_burst():
    shocks = np.random.default_rng(0).standard_normal((60, 3))
    shocks[50:] *= np.r_[8, 30, 1 + 14 * 0.5 ** np.arange(8)][:, None]
    values = list(itertools.accumulate(shocks, lambda last, shock: 0.5 * last + shock))
    return pd.DataFrame(values, pd.period_range(end="2022Q2", periods=60, freq="Q"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_defaults_absorb_a_burst_and_earlier_samples_do_not_foresee_it():
    data, model = with_burst(), bv.BVAR(2, bv.priors.Conjugate(**FIXED | {"own_lag_mean": 0.5}), Pandemic())
    fit, before, during = (bv.fit(model, part) for part in (data, data[:"2019Q4"], data[:"2020Q1"]))
    assert fit.hyperparameters["scales[2020Q2]"] > 10
    ratio = fit.forecast(1).std().values / before.forecast(1).std().values
    assert ((ratio > 1 / 2) & (ratio < 2)).all()
    np.testing.assert_allclose(bv.fit(model, data * [1e4, 1.0, 1e-3]).hyperparameters, fit.hyperparameters, rtol=1e-4)

    np.testing.assert_array_equal(next(before._reduced.future(None)).cov, dense.pooled(before.posterior.base_cov))
    factor = 1 + (during.hyperparameters["scales[2020Q1]"] - 1) * during.hyperparameters["decay"]
    np.testing.assert_allclose(
        next(during._reduced.future(None)).cov, factor**2 * dense.pooled(during.posterior.base_cov)
    )


def evidence_of(prior, volatility):
    with runtime.computing():
        problem = bv.BVAR(2, prior, volatility).prepare(observe(DATA))
        return runtime.call(type(problem.model).objective, problem.model, problem.data)


def test_under_the_diffuse_prior_the_objective_is_the_limit_of_the_evidence():
    flat = Pandemic("2008Q3", scales=1.0, decay=0.5)
    # Jeffreys' prior has k degrees of freedom fewer than the conjugate limit, and no normalising constant.
    expected = []
    for factors in FACTORS, np.ones(58):
        x, y = X / factors[:, None], Y / factors[:, None]
        residual = y - x @ np.linalg.lstsq(x, y)[0]
        logdets = [np.linalg.slogdet(part.T @ part)[1] for part in (x, residual)]
        expected.append(-3 * np.log(factors).sum() - np.dot([3, 58 - 7], logdets) / 2)
    change = evidence_of(bv.priors.Diffuse(), KNOWN) - evidence_of(bv.priors.Diffuse(), flat)
    assert change == pytest.approx(expected[0] - expected[1], abs=1e-8)


def test_under_the_asymmetric_prior():
    prior = bv.priors.AsymmetricConjugate(0.1, *FIXED.values())
    assert evidence_of(prior, KNOWN) == pytest.approx(dense.log_evidence(LAW, X, Y, FACTORS), abs=1e-8)


def test_under_littermans_prior():
    prior = bv.priors.Minnesota(0.1, 1e-30, intercept_var=20.0, lag_decay=1.5, exog_var=1.0, own_lag_mean=0.9)
    expected = 0
    for i, variance in enumerate(dense.ar_variances(X[:53], Y[:53])):
        x = X[:, [0, 1 + i, 4 + i]]
        cov = variance * np.diag(FACTORS**2) + x * [20 * variance, 0.1, 0.1 / 2**1.5] @ x.T
        expected += stats.multivariate_normal(0.9 * x[:, 1], cov).logpdf(Y[:, i])
    assert evidence_of(prior, KNOWN) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_sampled_factors_reach_the_covariance_draw_by_draw():
    volatility = Pandemic(scales=bv.Sample(LogNormal(2.0, 1.0)), decay=bv.Sample(Beta(3.0, 1.5)))
    fit = bv.fit(bv.BVAR(2, PRIOR, volatility), with_burst())
    posterior = fit.posterior
    factor = 1 + (posterior.scales.isel(pandemic_date=2, drop=True) - 1) * posterior.decay**7
    np.testing.assert_allclose(posterior.cov.isel(time=-1), posterior.base_cov * factor**2)
    np.testing.assert_allclose(fit.mean("cov"), posterior.cov.mean(("chain", "draw")))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bvarjax.ConvergenceWarning")
@pytest.mark.study
def test_bands_on_fred_qd_are_of_the_order_of_those_before_2020(shared):
    columns = ["GDPC1", "PCECC96", "INDPRO", "PAYEMS", "UNRATE", "PCECTPI", "FEDFUNDS"]
    data = bv.read(shared / "data/fred_qd_2025.csv", transform=True, columns=columns).dropna()
    assert str(data.index[-1]) == "2025Q1"

    def widths(volatility, data):
        forecast = bv.fit(bv.BVAR(4, volatility=volatility), data).forecast(8)
        assert np.isfinite(forecast.draws).all()
        return forecast.quantile(0.95).values - forecast.quantile(0.05).values

    before = widths(None, data[:"2019Q4"])
    ratio = widths(Pandemic(), data) / before
    print("with Pandemic", ratio.min(), ratio.max(), "without", (widths(None, data) / before).max())
    assert ((ratio > 1 / 2) & (ratio < 2)).all()
    assert (widths(None, data) / before).max() > 2


def test_bad_arguments_are_named():
    assert Pandemic(pd.Period("2020Q1")) == Pandemic("2020Q1")
    with pytest.raises(bv.ModelError, match="periods=2, scales needs one value or 2"):
        Pandemic(scales=[1, 2, 3], periods=2)
    with pytest.raises(bv.ModelError, match="decay must be .* at most 1"):
        Pandemic(decay=1.2)
    with pytest.raises(bv.ModelError, match="start must be a date"):
        Pandemic(None)
    with pytest.raises(bv.DataError, match="start='1995Q4'.* needs 5 dates before its start"):
        bv.fit(bv.BVAR(2, PRIOR, Pandemic("1995Q4")), DATA)
    with pytest.raises(bv.ModelError, match="row number"):
        bv.fit(bv.BVAR(2, PRIOR, Pandemic()), DATA.to_numpy())
    with pytest.raises(bv.ModelError, match="volatility cannot be"):
        bv.TVPVAR(2, volatility=Pandemic())
