"""A quasi-posterior has no joint distribution, so each conditional and each chain is held to a dense one."""

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import estimate
from bvarjax.models.kernel import mixed, reduced
from bvarjax.models.kernel.sums import LocalSums
from tests.models.kernel import dense
from tests.models.kernel.dense import PRIOR

DATA = dense.series()
X, Y = dense.regression(DATA)
S2 = dense.residual_var(X, Y)
WEIGHTS = np.array([dense.weights(dense.gaussian(np.sqrt(40)), t, 40) for t in range(40)])
COV = np.array([[0.7, 9.0], [9.0, 900.0]])
PRIORS = [(PRIOR, dense.conjugate(X, Y)), (bv.priors.Diffuse(), dense.diffuse(X, Y))]


def localised(prior):
    problem = bv.KernelVAR(1, prior).prepare(observe(DATA))
    return runtime.call(bv.KernelVAR.localise, as_float64(problem.model), problem.data)


def law(affine, shape):
    """The mean and covariance of an affine function of standard normal noise."""
    mean = np.ravel(affine(np.zeros(shape)))
    root = np.array([np.ravel(affine(unit.reshape(shape))) - mean for unit in np.eye(np.prod(shape))])
    return mean, root.T @ root


def assert_law(ours, exact, tolerance):
    sd = np.sqrt(np.diag(exact[1]))
    np.testing.assert_allclose(ours[0] / sd, exact[0] / sd, atol=tolerance)
    np.testing.assert_allclose(ours[1] / np.outer(sd, sd), exact[1] / np.outer(sd, sd), atol=tolerance)


@jax.jit
def residuals(sample, noise):
    rotation = mixed.Rotation.of(jax.numpy.asarray(COV), np.sqrt(S2))
    return mixed.draw_residuals(mixed.fit_dates(sample, False), rotation, noise)


@jax.jit
def constant_coefs(sample, whiteners, noise):
    sums = LocalSums.of(sample.by_distance, sample.design.mask, False)
    pooled = mixed.pool(sample.prior(0), sample.design, sums, np.sqrt(S2))
    return mixed.draw_constant_coefs(pooled, whiteners, noise[:3], noise[3:])


@pytest.mark.parametrize(("prior", "plain"), PRIORS)
def test_drifting_coefficients_and_their_residuals_given_the_covariance(x64, prior, plain):
    sample, rotation = localised(prior), mixed.Rotation.of(COV, np.sqrt(S2))
    every = law(lambda noise: residuals(sample, noise), Y.shape)
    for t in (0, 17, 39):
        mean, var = dense.coefs_given_cov(plain, S2, X, Y, WEIGHTS[t], COV[None])
        basis = runtime.call(mixed.Basis.of, sample.prior(t), sample.design, WEIGHTS[t])
        assert_law(law(lambda noise, basis=basis: basis.coefs(rotation, noise), (3, 2)), (mean, var), 1e-9)
        row, own = np.kron(X[t], np.eye(2)), slice(2 * t, 2 * t + 2)
        assert_law((every[0][own], every[1][own, own]), (Y[t] - row @ mean, row @ var @ row.T), 1e-9)


@pytest.mark.parametrize(("prior", "plain"), PRIORS)
def test_constant_coefficients_given_covariances_that_vary_widely(x64, prior, plain):
    rng = np.random.default_rng(1)
    roots = np.sqrt(S2)[:, None] * (np.eye(2) * np.exp(rng.normal(size=(40, 2, 1))) + np.eye(2, k=-1) * X[:, 1:2, None])
    sample, whiteners = localised(prior), np.linalg.inv(roots)
    exact = dense.coefs_given_cov(plain, S2, X, Y, np.ones(40), roots @ roots.mT)
    assert_law(law(lambda noise: constant_coefs(sample, whiteners, noise), (43, 2)), exact, 1e-5)


def inverse_wishart(rng, scale, df):
    """By Bartlett's decomposition of the precision, for a stack of 2 x 2 scales."""
    bartlett = np.sqrt(rng.chisquare(np.reshape(df, (-1, 1)) - np.arange(2)))[:, None] * np.eye(2)
    bartlett[:, 1, 0] = rng.standard_normal(len(bartlett))
    root = np.linalg.cholesky(np.linalg.inv(scale)) @ bartlett
    return np.linalg.inv(root @ root.mT)


def dense_chain(varying, sweeps, weights=WEIGHTS):
    """The textbook sampler. Each record pairs the constant part with the varying part drawn from it, at date 9."""
    rng, prior, records = np.random.default_rng(0), dense.conjugate(X, Y), []
    before = np.kron(prior[1], np.diag(1 / S2))
    squares, crosses = np.einsum("tj,ji,jl->til", weights, X, X), np.einsum("tj,ji,ja->tia", weights, X, Y)
    coefs, cov = prior[0], np.diag(S2)
    for _ in range(sweeps + 50):
        if varying == "coefs":
            inverse = np.linalg.inv(cov)
            var = np.linalg.inv(before + np.kron(squares, inverse))
            right = before @ prior[0].ravel() + (crosses @ inverse).reshape(40, 6)
            coefs = (var @ right[..., None] + np.linalg.cholesky(var) @ rng.normal(size=(40, 6, 1))).reshape(40, 3, 2)
            records.append(np.append(coefs[9], cov))
            e = Y - np.einsum("ti,tia->ta", X, coefs)
            cov = inverse_wishart(rng, prior[2] + e.T @ e, prior[3] + 40)[0]
        else:
            e = Y - X @ coefs
            cov = inverse_wishart(rng, prior[2] + np.einsum("tj,ja,jb->tab", weights, e, e), prior[3] + weights.sum(1))
            records.append(np.append(coefs, cov[9]))
            mean, var = dense.coefs_given_cov(prior, S2, X, Y, np.ones(40), cov)
            coefs = (mean + np.linalg.cholesky(var) @ rng.normal(size=6)).reshape(3, 2)
    return np.array(records[50:])


def largest_z(ours, theirs):
    """Over the means, variances and covariances of two chains."""
    centre = ours.mean(0)
    pairs = np.triu_indices(len(centre))
    moments = [np.hstack([c - centre, (c - centre)[:, pairs[0]] * (c - centre)[:, pairs[1]]]) for c in (ours, theirs)]
    error = np.sqrt(sum(m.var(0) / effective_sample_size(m[None]) for m in moments))
    return np.abs((moments[0].mean(0) - moments[1].mean(0)) / error).max()


@pytest.mark.slow
@pytest.mark.parametrize("varying", ["coefs", "cov"])
def test_the_padded_chain_matches_the_textbook_sampler_and_not_a_wrong_one(varying):
    model, observations = bv.KernelVAR(1, PRIOR, varying=varying), observe(DATA)
    with runtime.computing():
        problem = model.prepare(observations, padding=7)
        fit = bv.Fit(estimate(model, observations, problem, problem.defaults._replace(num_samples=3000)))
    var = fit._reduced.at(9)
    ours = np.hstack([var.coefs.reshape(6000, -1), var.cov.reshape(6000, -1)])
    assert largest_z(ours, dense_chain(varying, 6000)) < 4.5
    unscaled = WEIGHTS / WEIGHTS.max(axis=1, keepdims=True)
    assert largest_z(ours, dense_chain(varying, 6000, unscaled)) > 4.5

    draws = getattr(var, varying)
    assert np.abs((fit.mean(varying)[9].values - draws.mean(0)) / draws.std(0)).max() * np.sqrt(6000) < 4.5
    assert "time" not in fit.mean({"coefs": "cov", "cov": "coefs"}[varying]).dims
    assert fit.forecast(2).draws.shape == (2, 3000, 2, 2)
    np.testing.assert_array_equal(getattr(model.reduce(fit._estimate).at(9), varying), draws)


def test_the_covariance_beside_a_huge_outlier_has_the_scale_of_the_dense_sum(monkeypatch):
    data = DATA.copy()
    data.iloc[-1] *= 1e6
    model, observations = bv.KernelVAR(1, PRIOR, bandwidth=3.0, varying="cov"), observe(data)
    with runtime.computing():
        problem = model.prepare(observations, padding=7)
        fitted = model.reduce(estimate(model, observations, problem, problem.defaults._replace(num_samples=5)))
    x, y = dense.regression(data)
    monkeypatch.setattr(reduced, "_call", lambda function, seed, scales, df: scales)  # A draw is then its own scale.
    monkeypatch.setattr(reduced, "cov_prior", lambda prior: (0.0, 3.0))
    errors = y - x @ fitted.estimate.pooled("coefs")
    for t in range(40):
        weights = dense.weights(dense.gaussian(3.0), t, 40)
        exact = (errors.mT * weights) @ errors
        sd = np.sqrt(np.diagonal(exact, axis1=1, axis2=2))
        np.testing.assert_allclose((fitted.at(t).cov - exact) / sd[:, None] / sd[..., None], 0, atol=1e-12)
        np.testing.assert_allclose(fitted.mean("cov")[t], exact.mean(axis=0) / weights.sum(), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("varying", ["coefs", "cov"])
def test_rescaling_a_series_rescales_every_draw(varying):
    model, units = bv.KernelVAR(1, PRIOR, varying=varying), np.array([1e4, 1e-3])
    plain, scaled = (bv.fit(model, data).forecast(2).draws for data in (DATA, DATA * units))
    np.testing.assert_allclose(scaled / units, plain, atol=1e-4)
