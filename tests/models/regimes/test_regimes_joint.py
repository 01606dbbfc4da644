"""The Markov-switching sampler and its marginal likelihood, against the model's definition in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Gamma
from scipy import linalg, stats

import bvarjax as bv
from bvarjax.core.design import Design
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.data.observations import observe
from bvarjax.models.regimes import switching
from bvarjax.models.regimes.switching import RegimeState
from bvarjax.models.var.errors import ErrorState
from bvarjax.models.var.slots import Data, State
from bvarjax.priors.conditionally_normal import CoefState
from bvarjax.tails.random_scale import TailsState
from tests.joint import check_joint, inverse_wishart, replicated
from tests.priors.scales import residual_sd
from tests.volatility.primiceri_prior import scale_state

COUNT, DATES, LENGTH = 3000, 8, 10
SAMPLE = np.random.default_rng(1).standard_normal((32, 2)) * [1.0, 1.6] + [1.0, -0.5]
PRIOR = {"minnesota": bv.priors.Minnesota(0.2, 0.1, 1.0, own_lag_mean=0.3), "lag_shift_var": 0.3, "stay": 3, "leave": 2}


def from_prior(rng, count, model, sample, shift_var):
    """Each regime's coefficients and covariance, and the transition matrix, for one lag."""
    regimes, size, centre, s = model.regimes, sample.shape[1], sample[1:].mean(axis=0), residual_sd(sample, 1)

    def normal(shape, intercept_var, own_var, cross_var):
        draws, lags = rng.standard_normal((*shape, 1 + size, size)), np.where(np.eye(size), own_var, cross_var)
        return np.sqrt(intercept_var) * s * draws[..., 0, :], np.sqrt(lags) * s / s[:, None] * draws[..., 1:, :]

    const, lags = normal((count, 1), 1.0, 0.2, 0.1)
    lags += 0.3 * np.eye(size)
    const += centre - centre @ lags
    shifts = normal((count, regimes), shift_var, 0.3, 0.3 / 4)
    const_shift, lag_shift = (each - each.mean(axis=1, keepdims=True) for each in shifts)
    lag_shift *= "lags" in model.switching
    const = const + ("intercept" in model.switching) * (const_shift - centre @ lag_shift)
    coefs = np.concatenate([const[:, :, None], lags + lag_shift], axis=2)
    scales = np.broadcast_to(np.diag(s**2), (count, regimes if "cov" in model.switching else 1, size, size))
    weights = rng.gamma(np.where(np.eye(regimes), 3 * max(regimes - 1, 1), 2), size=(count, regimes, regimes))
    return coefs, inverse_wishart(rng, scales, size + 2), weights / weights.sum(axis=-1, keepdims=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regimes", "switches", "tails"),
    [
        (3, ("intercept", "lags", "cov"), None),
        (2, ("intercept",), None),
        (2, ("lags", "cov"), bv.tails.StudentT(5.0)),
    ],
)
def test_joint_distribution(regimes, switches, tails, monkeypatch, x64):
    model = bv.RegimeVAR(1, regimes, switches, intercept_shift_var=bv.Sample(Gamma(4, 2), 2.0), tails=tails, **PRIOR)
    problem, rng, each = model.prepare(observe(SAMPLE, None)), np.random.default_rng(0), np.arange(COUNT)[:, None]
    calibration, columns = problem.data.calibration, problem.data.design.columns
    sampler = at_start(problem.model).sampler(Context(marked(problem.model, bv.Sample)))
    prior, layout = problem.model.coefs.prior, (calibration.coefs.own, columns)

    shift_var = rng.gamma(4, 1 / 2, (COUNT, 1))
    coefs, covs, transition = from_prior(rng, COUNT, model, SAMPLE, shift_var[..., None])
    path = [rng.integers(regimes, size=COUNT)]
    for _ in range(LENGTH - 1):
        path.append(rng.multinomial(1, transition[each[:, 0], path[-1]]).argmax(axis=1))
    path, roots, mask = np.stack(path, 1), np.linalg.cholesky(covs), 1.0 * (np.arange(LENGTH) < DATES)[:, None]
    scale, errors = 1.0, ErrorState()
    if tails is not None:
        scale = np.where(mask, np.sqrt(5 / rng.chisquare(5, (COUNT, LENGTH, 1 if tails.shared else 2))), 1.0)
        errors = ErrorState(None, TailsState(scale, scale_state(np.full(scale.shape[::2], 5.0), 1, 0.0)))
    x = np.where([0, 1, 1], rng.normal(0.5, 1, (COUNT, LENGTH, 3)), 1.0) * mask
    noise = (roots[each, path % roots.shape[1]] @ rng.standard_normal((COUNT, LENGTH, 2, 1)))[..., 0]
    y = (x[:, :, None] @ coefs[each, path])[:, :, 0] + noise * scale * mask

    def sweep(key, state, design, fault):
        """Fault 1 counts the moves at padded dates as stays, 2 tempers the filter, and 3 misplaces the covariances."""
        draw, densities = switching.draw_transition, switching.Regimes.log_densities

        def transitions(key, counts, path, mask):
            return draw(key, counts + (fault == 1) * (LENGTH - DATES) * np.eye(regimes), path, mask)

        anchor = calibration.anchor._replace(cov=calibration.anchor.cov * jnp.where(fault == 3, 2.0, 1.0))
        with monkeypatch.context() as patched:
            patched.setattr(switching, "draw_transition", transitions)
            patched.setattr(switching.Regimes, "log_densities", lambda *a: densities(*a) * (1 - 0.7 * (fault == 2)))
            return sampler.sweep(key, state, Data(design, calibration._replace(anchor=anchor)))

    def statistics(state, design):
        own = state.coefs
        coefs = np.asarray(jnp.vectorize(lambda c: prior.by_regime(c, *layout), signature="(a,n)->(r,k,n)")(own[0][0]))
        residuals = design.y - (design.x[:, :, None] @ coefs[each, own.path])[:, :, 0]
        residuals /= 1.0 if tails is None else state.errors.tails.scale
        shocks = np.linalg.solve(own.roots[each, own.path % roots.shape[1]], residuals[..., None])[:, :DATES, :, 0]
        moves = own.transition[each, own.path[:, : DATES - 1], own.path[:, 1:DATES]]
        return {
            "coefs": coefs,
            "shift": (coefs[:, 0] - coefs[:, 1])[:, int("intercept" not in switches)],
            "cov": own.roots[..., np.tri(2, dtype=bool)],
            "transition": own.transition,
            "path": own.path[:, [0, DATES - 1]],
            "moves": np.log(moves).sum(axis=1),
            "shocks": (shocks**2).sum(axis=1),
        } | ({"shift_var": own.stacked.sampled} if "intercept" in switches else {})

    stacked = jnp.vectorize(lambda c: prior.stacked(c, *layout), signature="(r,k,n)->(a,n)")(coefs)
    sampled = shift_var[:, : "intercept" in switches]
    own = RegimeState(CoefState(stacked, (), sampled, np.zeros((COUNT, 2, sampled.shape[1]))), roots, transition, path)
    np.testing.assert_allclose(statistics(State(own, errors), Design(y, x, None, columns))["coefs"], coefs, atol=1e-12)
    design = Design(y, x, replicated(mask[:, 0], COUNT), columns)
    check_joint(sweep, State(own, errors), design, statistics, faults=3)


@pytest.mark.slow
def test_the_regression_given_the_path_is_the_models(x64):
    model = bv.RegimeVAR(1, 2, ("intercept", "lags", "cov"), intercept_shift_var=2.0, **PRIOR)
    problem, rng = model.prepare(observe(SAMPLE, None)), np.random.default_rng(0)
    prior, (design, (measured, _), *_) = problem.model.coefs.prior, problem.data
    normal, path = prior.normal((), measured), rng.integers(2, size=len(design.y))

    def flat(stacked):
        return np.ravel(prior.by_regime(stacked, measured.own, design.columns))

    # The step is the usual regression's, so it is enough that its prior and its fitted values are the model's.
    units = np.eye(normal.sd.size).reshape(-1, *normal.sd.shape) * normal.sd
    loadings = np.column_stack([flat(normal.mean + unit) - flat(normal.mean) for unit in units])
    draws = from_prior(rng, 100_000, model, SAMPLE, 2.0)[0].reshape(100_000, -1)
    white = linalg.solve(loadings, (draws - flat(normal.mean)).T)
    assert np.abs(white.mean(axis=1)).max() < 0.015 and np.abs(np.cov(white) - np.eye(len(white))).max() < 0.02
    stacked, given = rng.standard_normal(normal.sd.shape), prior.given_path(design, path, measured.own)
    own = np.einsum("tk,tkn->tn", design.x, flat(stacked).reshape(2, 3, 2)[path])
    np.testing.assert_allclose(given.y - given.x @ stacked, design.y - own, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("regimes", "switches", "gap"), [(2, ("intercept", "cov"), 6), (3, "cov", 0)])
def test_evidence_is_the_average_likelihood_over_the_prior(regimes, switches, gap):
    """With a gap between the regimes the labels never swap, and without one they overlap."""
    model = bv.RegimeVAR(1, regimes, switches, intercept_shift_var=2.0, **PRIOR)
    sample, count = SAMPLE[:17, :1] + gap * (np.arange(17) % 6 < 3)[:, None], 1_000_000
    found = bv.fit(model, sample).evidence()

    coefs, covs, transition = from_prior(np.random.default_rng(0), count, model, sample, 2.0)
    joint = np.full((count, regimes), 1 / regimes)
    for last, now in zip(sample[:-1, 0], sample[1:, 0], strict=True):
        joint *= stats.norm.pdf(now, coefs[..., 0, 0] + coefs[..., 1, 0] * last, np.sqrt(covs[..., 0, 0]))
        joint = np.einsum("ri,rij->rj", joint, transition)
    likelihood = joint.sum(axis=1)
    error = np.hypot(likelihood.std() / likelihood.mean() / np.sqrt(count), found.standard_error)
    assert error < 0.1 and abs(found.value - np.log(likelihood.mean())) < 4 * error
