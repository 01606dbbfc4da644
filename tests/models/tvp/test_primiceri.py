"""The TVP-VAR through the public verbs: references, units, padding and the Kalman-filter likelihood."""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import estimate

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")

DATA = bv.datasets.us_macro()[["inflation", "unemployment"]].iloc[:90]
SHORT = {"num_samples": 20, "num_warmup": 0}


def homoskedastic(k_q, **prior):
    return bv.TVPVAR(1, bv.priors.TrainingSample(k_q=k_q, **prior), volatility=None)


def test_labels_and_seeds():
    fit = bv.fit(bv.TVPVAR(1), DATA, **SHORT)
    posterior = fit.posterior
    assert posterior.coefs.dims == ("chain", "draw", "time", "regressor", "equation")
    assert list(posterior.indexes["time"]) == list(DATA.index[41:])
    assert list(fit.hyperparameters.index) == ["k_q", "k_s", "k_w"]
    assert fit.hyperparameters["k_q"] == pytest.approx(float(posterior.k_q.median()))
    assert posterior.equals(bv.fit(bv.TVPVAR(1), DATA, **SHORT).posterior)
    assert (posterior.coefs != bv.fit(bv.TVPVAR(1), DATA, seed=1, **SHORT).posterior.coefs).all()
    assert (posterior.coefs[0] != posterior.coefs[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("levels", [False, True])
def test_rescaling_rescales_the_draws(levels):
    data, factors = DATA.cumsum() / 4 + 800 if levels else DATA, np.array([0.01, 1e3])
    fit, scaled = (bv.fit(bv.TVPVAR(1), frame, **SHORT) for frame in (data, data * factors))
    np.testing.assert_allclose(scaled.hyperparameters, fit.hyperparameters, rtol=1e-4)
    np.testing.assert_allclose(
        scaled.posterior.cov / np.outer(factors, factors), fit.posterior.cov, rtol=1e-3, atol=1e-5
    )
    np.testing.assert_allclose(scaled.forecast(2).draws / factors, fit.forecast(2).draws, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_padding_changes_no_draw():
    model, observations = bv.TVPVAR(1), observe(DATA.iloc[:-7])
    with runtime.computing():
        plain, padded = (
            estimate(model, observations, model.prepare(observations, padding), Settings(**SHORT)) for padding in (0, 7)
        )
    for name, draws in plain.draws.items():
        np.testing.assert_allclose(padded.draws[name], draws, rtol=1e-6, atol=1e-9)


def test_the_future_takes_steps_of_the_drawn_covariances():
    fit = bv.fit(bv.TVPVAR(1), DATA, num_samples=2000, num_warmup=0)
    last, after = fit._reduced.at(-1), next(fit._reduced.future(np.random.default_rng(0)))
    pooled = fit._estimate.pooled
    roots = [np.linalg.cholesky(var.cov) for var in (last, after)]
    log_vol = np.diff([np.log(np.diagonal(root, axis1=1, axis2=2)) for root in roots], axis=0)[0]
    relation = np.diff([-root[:, 1:, 0] / root[:, :1, 0] for root in roots], axis=0)[0]
    steps = [
        ((after.coefs - last.coefs).mT.reshape(4000, -1), pooled("drift_cov")),
        (log_vol, pooled("log_vol_cov")),
        (relation, pooled("relation_cov")[:, None]),
    ]
    white = np.hstack([np.linalg.solve(np.linalg.cholesky(cov), step[..., None])[..., 0] for step, cov in steps])
    assert np.abs(white.T @ white / 4000 - np.eye(9)).max() < 4.5 * np.sqrt(2 / 4000)
    assert (fit.forecast(12).std()[-1] > fit.forecast(12, drift=False).std()[-1]).all()


def dense_likelihood(k_q):
    """All observations as one Gaussian vector, with the prior from least squares on the first 40."""
    x, y = np.column_stack([np.ones(89), DATA.to_numpy()[:-1]]), DATA.to_numpy()[1:]
    ols = np.linalg.lstsq(x[:40], y[:40])[0]
    errors = y[:40] - x[:40] @ ols
    var = np.kron(errors.T @ errors / 40, np.linalg.inv(x[:40].T @ x[:40]))
    x, y = x[40:], y[40:]
    errors = y - x @ np.linalg.lstsq(x, y)[0]
    loadings, date = np.concatenate([np.kron(np.eye(2), row) for row in x]), np.repeat(np.arange(1, 50), 2)
    steps = np.outer(k_q * np.ones(6), k_q * np.ones(6)) * var
    cov = 4 * loadings @ var @ loadings.T + np.minimum.outer(date, date) * (loadings @ steps @ loadings.T)
    cov += np.kron(np.eye(49), errors.T @ errors / (49 - 3))
    return stats.multivariate_normal((x @ ols).ravel(), cov).logpdf(y.ravel())


def test_kalman_likelihood_and_its_gradient_equal_the_dense_gaussians(x64):
    model = homoskedastic([0.3, 0.1], groups="intercept")
    value, gradient = jax.jit(jax.value_and_grad(bv.log_marginal_likelihood))(model, DATA.to_numpy())
    assert value == pytest.approx(dense_likelihood(np.tile([0.3, 0.1, 0.1], 2)), abs=1e-7)
    slope = np.diff([dense_likelihood(np.tile([0.3 + step, 0.1, 0.1], 2)) for step in (-1e-4, 1e-4)])[0] / 2e-4
    assert gradient.prior.k_q[0] == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_the_drift_scale_is_optimised_on_that_likelihood():
    best = optimize.minimize_scalar(lambda k: -dense_likelihood(k), bounds=(0.001, 3), options={"xatol": 1e-7})
    fit = bv.fit(homoskedastic(bv.Optimize(0.05)), DATA, **SHORT)
    assert fit.hyperparameters["k_q"] == pytest.approx(best.x, rel=1e-3)
    assert fit.posterior.cov.dims == ("chain", "draw", "variable", "variable2")


def test_grouped_scales_reach_their_coefficients():
    model = homoskedastic([1e-9, 0.5], groups={"still": ["inflation", "unemployment:const"]})
    fit = bv.fit(model, DATA, **SHORT)
    moves = fit.posterior.coefs.std("time").mean(("chain", "draw")) > 1e-6
    assert moves.values.tolist() == [[False, False], [False, True], [False, True]]
    assert list(fit.hyperparameters.index) == ["k_q[still]", "k_q[other]"]


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda: bv.TVPVAR(20), bv.DataError, r"needs 44 observations \(64 rows.*DataBased"),
        (lambda: bv.TVPVAR(1, bv.priors.TrainingSample(size=89)), bv.DataError, "at least 92.*DataBased"),
        (lambda: homoskedastic(0.1, groups={"a": "inflaton"}), bv.ModelError, "Did you mean 'inflation'"),
        (lambda: homoskedastic(0.1, groups={"a": "const", "b": "inflation"}), bv.ModelError, "two groups"),
        (lambda: homoskedastic([0.1] * 3, groups="equation"), bv.ModelError, "k_q needs one value or 2"),
        (lambda: bv.TVPVAR(1, bv.priors.TrainingSample(k_q=bv.Optimize(0.1))), bv.ModelError, "k_q.*bv.Sample"),
        (lambda: bv.TVPVAR(1, bv.priors.Conjugate()), bv.ModelError, "TrainingSample"),
    ],
)
def test_refusals(model, error, message):
    with pytest.raises(error, match=message):
        bv.fit(model(), DATA)


@pytest.mark.slow
def test_agrees_with_bvarsv(shared):
    model = bv.TVPVAR(2, bv.priors.TrainingSample(k_q=0.01), bv.volatility.Primiceri(k_s=0.1, k_w=0.01))
    fit = bv.fit(model, bv.read(shared / "data/us_three_variables.csv"))
    reference = bv.read(shared / "reference/primiceri_bvarsv.csv")
    assert list(fit.posterior.indexes["time"]) == list(reference.index)
    sd, own_lag = np.sqrt(np.einsum("tii->ti", fit.mean("cov"))), np.einsum("tii->ti", fit.mean("coefs")[:, 1:4])
    assert np.abs(sd / reference.to_numpy()[:, :3] - 1).mean() < 0.03
    assert np.abs(own_lag - reference.to_numpy()[:, 3:]).max() < 0.02


@pytest.mark.slow
@pytest.mark.study
def test_default_chains_mix(shared):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bv.ConvergenceWarning)
        fit = bv.fit(bv.TVPVAR(2), bv.read(shared / "data/us_three_variables.csv"))
    table = fit.diagnostics().tables["Convergence"]
    assert (table.r_hat[["k_q", "k_s", "k_w", "coefs", "cov"]] < 1.05).all()
    assert table.ess["k_q"] / fit.posterior.k_q.size > 0.05
