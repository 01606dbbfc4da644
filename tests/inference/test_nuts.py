"""Sampled hyperparameters of a closed form, against quadrature of the dense marginal likelihood."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Gamma, Normal, Uniform
from scipy import optimize, special, stats

import bvarjax as bv
from bvarjax.core.hyper import Hyperprior
from bvarjax.inference.nuts import NUTS
from bvarjax.numerics import random
from tests.joint import check_joint
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA, FIXED

X, Y = dense.regression(DATA)
S2 = dense.ar_variances(X, Y)
MARKS = {
    "lag_var": bv.Sample(Gamma(2.0, 5.0), start=30.0),
    "lag_decay": bv.Sample(Uniform(0.0, 4.0), start=2.0),
    "cov_scale": bv.Optimize(1.0),
}
MODEL = bv.BVAR(2, bv.priors.Conjugate(**FIXED | MARKS))


def log_posterior(log_var, decay, cov_scale):
    """The density of log lag_var and lag_decay, and the prior of the VAR there."""
    prior = dense.minnesota(S2, **FIXED | {"lag_var": np.exp(log_var), "lag_decay": decay, "cov_scale": cov_scale})
    return dense.log_evidence(prior, X, Y) + 2 * log_var - 5 * np.exp(log_var), prior


@pytest.fixture(scope="module")
def fit():
    return bv.fit(MODEL, DATA, num_samples=5000, progress=False)


@pytest.mark.slow
def test_draws_match_quadrature(fit):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    densities, moments = [], []
    for log_var in np.linspace(-7, 2, 46):
        for decay, weight in zip(2 + 2 * nodes, weights, strict=True):
            density, prior = log_posterior(log_var, decay, fit.hyperparameters["cov_scale"])
            law = dense.update(prior, X, Y)
            squares = law.mean**2 + np.outer(np.diag(law.var), np.diag(law.mean_cov))
            densities.append(density + np.log(weight))
            hyper = [log_var, decay, log_var**2, decay**2, log_var * decay]
            moments.append(
                np.r_[hyper, law.mean.ravel(), squares.ravel(), decay * squares.ravel(), law.mean_cov.ravel()]
            )
    expected = special.softmax(densities) @ np.array(moments)

    log_var, decay, coefs, cov = (
        fit.posterior[name].values.reshape(2, 5000, -1) for name in ("lag_var", "lag_decay", "coefs", "cov")
    )
    log_var = np.log(log_var)
    parts = [log_var, decay, log_var**2, decay**2, log_var * decay, coefs, coefs**2, decay * coefs**2, cov]
    draws = np.concatenate(parts, axis=-1)
    z = (draws.mean((0, 1)) - expected) / draws.std((0, 1)) * np.sqrt(effective_sample_size(draws))
    assert np.abs(z).max() < stats.norm.isf(1e-4 / 2 / z.size)
    assert effective_sample_size(draws).min() > 2000


def test_what_is_optimised_stays_at_the_joint_mode(fit):
    def loss(free):
        share = special.expit(free[1])
        return -log_posterior(free[0], 4 * share, np.exp(free[2]))[0] - np.log(share * (1 - share))

    mode = optimize.minimize(loss, np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-10}).x
    assert fit.hyperparameters["cov_scale"] == pytest.approx(np.exp(mode[2]), rel=1e-4)
    assert "cov_scale" not in fit.posterior


def test_closed_forms_at_the_mode_are_not_reported(fit):
    assert fit.log_marginal_likelihood is None
    assert fit._reduced.next_law() is None
    np.testing.assert_allclose(fit.mean("coefs"), fit.posterior.coefs.mean(("chain", "draw")))


def test_the_seed_fixes_the_draws(fit):
    again = bv.fit(MODEL, DATA, num_samples=500, thin=2, progress=False)
    np.testing.assert_array_equal(again.posterior.coefs, fit.posterior.coefs[:, 1:1000:2])


def test_divergences_are_counted_and_warned_of(fit):
    estimate = fit._estimate
    assert estimate.status["divergent transitions"] == 0
    assert "divergent transitions" in str(fit.diagnostics())
    running = np.array([[0, 1, 1], [2, 2, 3]])
    with pytest.warns(bv.ConvergenceWarning, match="4 NUTS trajectories diverged in lag_var, lag_decay"):
        MODEL.finish(dataclasses.replace(estimate, draws=estimate.draws | {"divergences": running}))


def toy(log_likelihood, prior, bounds, start=1.0):
    return NUTS(log_likelihood, {"x": Hyperprior.of(bv.Sample(prior, 1.0), bounds)}, {"x": start})


def test_the_step_adapts_only_in_warm_up_and_divergences_count_only_after(x64):
    nuts = toy(lambda values, _: -1e6 * jnp.maximum(values["x"] - 1.1, 0) ** 2, Normal(1.0, 1.0), (-np.inf, np.inf))

    @jax.jit
    def run(gain):
        first, keys = nuts.init(None), jax.random.split(random.key(0), 50)
        return first, jax.lax.scan(lambda state, key: (nuts.step(key, state, None, gain), None), first, keys)[0]

    (first, warm), (_, cold) = run(0.1), run(0.0)
    assert warm.log_step < first.log_step and warm.divergences == 0
    assert cold.log_step == first.log_step and cold.divergences > 0


@pytest.mark.slow
def test_the_step_keeps_the_joint_distribution(x64):
    rng = np.random.default_rng(0)
    precision = rng.gamma(2.0, 1.0, 4000)
    data = rng.standard_normal((4000, 3)) / np.sqrt(precision[:, None])

    def log_likelihood(fault, values, data):
        # The fault cancels the Jacobian of the logarithm.
        return (1.5 - fault) * jnp.log(values["x"]) - values["x"] * jnp.sum(data**2) / 2

    def sweep(key, precision, data, fault):
        nuts = toy(functools.partial(log_likelihood, fault), Gamma(2.0, 1.0), (0, np.inf))
        state, free = nuts.init(data), jnp.log(precision)[None]
        potential, gradient = jax.value_and_grad(nuts.potential)(free, data)
        state = state._replace(free=free, potential=potential, gradient=gradient @ state.metric_root)
        return nuts.values(nuts.step(key, state, data, 0.0).free)["x"]

    check_joint(sweep, precision, data, lambda x, data: {"x": x, "standardised": x * np.sum(data**2, axis=1)})
