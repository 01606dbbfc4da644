from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from bvarjax import statespace as ss
from bvarjax.core.errors import DataError, ModelError
from bvarjax.statespace import kalman

pytestmark = pytest.mark.usefixtures("x64")

DATES, SERIES, STATES = 12, 3, 4


def covariance(rng, *shape):
    root = rng.normal(size=shape)
    return root @ root.mT


def observations():
    y = np.random.default_rng(0).normal(size=(DATES, SERIES))
    y[0, 0] = y[3] = y[5, 1] = y[-1, 1:] = np.nan
    return y


def varying():
    """Everything varies by date, and every covariance of the state is singular."""
    rng = np.random.default_rng(1)
    return ss.Model(
        design=rng.normal(size=(DATES, SERIES, STATES)),
        obs_cov=covariance(rng, DATES, SERIES, 5),
        transition=0.5 * rng.normal(size=(DATES, STATES, STATES)),
        state_cov=covariance(rng, DATES, STATES, 2),
        start_mean=rng.normal(size=STATES),
        start_cov=covariance(rng, STATES, 3),
        obs_intercept=rng.normal(size=(DATES, SERIES)),
        state_intercept=rng.normal(size=(DATES, STATES)),
        regressors=rng.normal(size=(DATES, SERIES, 2)),
        coefs=rng.normal(size=2),
    )


def singular_errors():
    return replace(varying(), obs_cov=covariance(np.random.default_rng(2), DATES, SERIES, 2))


def companion():
    """Two factors in a VAR(2), the second observed without error."""
    return ss.Model(
        design=np.array([[1, 0.5, 0, 0], [-0.7, 0.2, 0, 0], [0, 1, 0, 0]]),
        obs_var=np.array([0.5, 2, 0]),
        transition=np.vstack([[[0.5, 0.1, 0.2, 0], [-0.3, 0.9, 0, -0.1]], np.eye(2, 4)]),
        state_cov=block_diag([[1, 0.3], [0.3, 0.5]], np.zeros((2, 2))),
        start_mean=np.zeros(STATES),
        start_cov=4 * np.eye(STATES),
    )


def by_date(model):
    """The system matrices under statsmodels' names, each with a date axis."""
    offset = 0 if model.coefs is None else model.obs_intercept + model.regressors @ model.coefs
    matrices = {
        "design": (model.design, SERIES, STATES),
        "obs_cov": (np.diag(model.obs_var) if model.obs_cov is None else model.obs_cov, SERIES, SERIES),
        "obs_intercept": (offset, SERIES),
        "transition": (model.transition, STATES, STATES),
        "state_cov": (model.state_cov, STATES, STATES),
        "state_intercept": (0 if model.state_intercept is None else model.state_intercept, STATES),
    }
    return {name: np.broadcast_to(x, (DATES, *shape)).astype(float) for name, (x, *shape) in matrices.items()}


def statsmodels_result(model, y):
    peer = KalmanSmoother(SERIES, STATES, tolerance=0)
    peer.bind(y.copy())
    for name, array in by_date(model).items():
        peer[name] = np.moveaxis(array, 0, -1)
    peer["selection"] = np.eye(STATES)
    peer.initialize_known(model.start_mean, model.start_cov)
    return peer.smooth()


@pytest.mark.parametrize("y", [observations(), np.nan_to_num(observations())], ids=["missing", "complete"])
@pytest.mark.parametrize("model", [varying(), singular_errors(), companion()])
def test_equals_statsmodels(model, y):
    peer = statsmodels_result(model, y)
    filtered, smoothed = ss.filter_states(model, y), ss.smooth_states(model, y)
    for ours, theirs in [
        (ss.log_likelihood(model, y), peer.llf),
        (filtered.mean, peer.filtered_state.T),
        (filtered.cov, peer.filtered_state_cov.T),
        (smoothed.mean, peer.smoothed_state.T),
        (smoothed.cov, peer.smoothed_state_cov.T),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def dense_posterior(model, y):
    system, seen = by_date(model), ~np.isnan(y).ravel()
    lagged = np.eye(DATES * STATES, k=-STATES) @ block_diag(*system["transition"])
    spread = np.linalg.inv(np.eye(DATES * STATES) - lagged)
    mean = spread @ np.r_[model.start_mean, system["state_intercept"][:-1].ravel()]
    cov = spread @ block_diag(model.start_cov, *system["state_cov"][:-1]) @ spread.T
    design = block_diag(*system["design"])[seen]
    obs_cov = design @ cov @ design.T + block_diag(*system["obs_cov"])[np.ix_(seen, seen)]
    gain = np.linalg.solve(obs_cov, design @ cov).T
    return mean + gain @ ((y - system["obs_intercept"]).ravel()[seen] - design @ mean), cov - gain @ design @ cov


@pytest.mark.parametrize("model", [singular_errors(), companion()])
def test_the_law_of_a_draw_is_the_dense_posterior(model):
    """A draw is affine in its noise, so unit noise vectors reveal its mean and covariance exactly."""
    count = DATES * (STATES + SERIES)
    noises = np.eye(count + 1, count, k=-1).reshape(count + 1, DATES, -1)
    draw = jax.jit(jax.vmap(kalman._path_from_noise, (0, None, None)))
    paths = np.asarray(draw(noises, model, observations())).reshape(count + 1, -1)
    mean, cov = dense_posterior(model, observations())
    np.testing.assert_allclose(paths[0], mean, atol=1e-8)
    np.testing.assert_allclose((paths[1:] - mean).T @ (paths[1:] - mean), cov, atol=1e-8)


def test_samples_have_the_smoothed_moments():
    model, y, count = companion(), observations(), 20_000
    draws = np.asarray(ss.sample_states(jax.random.key(0), model, y, num_samples=count))
    mean, cov = ss.smooth_states(model, y)
    variance = np.abs(np.diagonal(cov, axis1=1, axis2=2))
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 4.5 * np.sqrt(variance / count) + 1e-10)
    assert np.all(np.abs(draws.var(axis=0) - variance) <= 4.5 * variance * np.sqrt(2 / count) + 1e-10)
    assert jax.eval_shape(ss.sample_states, jax.random.key(0), model, y).shape == (DATES, STATES)


def test_gradient_equals_a_finite_difference_of_statsmodels():
    model, y, rng = varying(), observations(), np.random.default_rng(3)
    model.design[3] = model.regressors[5, 1] = np.nan  # Rows of missing observations.
    gradient = jax.jit(jax.grad(ss.log_likelihood))(model, y)
    model = jax.tree.map(np.nan_to_num, model)
    for name, value in vars(model).items():
        if value is not None:
            step = rng.normal(size=value.shape)
            step = step + step.mT if name.endswith("_cov") else step
            up, down = (statsmodels_result(replace(model, **{name: value + h * step}), y).llf for h in (1e-6, -1e-6))
            np.testing.assert_allclose(np.sum(getattr(gradient, name) * step), (up - down) / 2e-6, rtol=1e-5)


def test_numbers_and_a_series_make_a_local_level_model():
    y = pd.Series([1.0, np.nan, 2.5, 2.0])
    model = ss.Model(design=1, obs_var=0.5, state_cov=0.1, start_mean=1, start_cov=3)
    dates = np.array([0, 2, 3])
    cov = 3 + 0.1 * np.minimum.outer(dates, dates) + 0.5 * np.eye(3)
    assert ss.log_likelihood(model, y) == pytest.approx(stats.multivariate_normal(np.ones(3), cov).logpdf(y.dropna()))


def test_a_determined_observation_adds_nothing_or_is_impossible():
    model = ss.Model(design=[[0.3], [0.9]], obs_var=[0, 0], state_cov=1, start_mean=0, start_cov=0.7)
    assert ss.log_likelihood(model, [[1, 3]]) == pytest.approx(stats.norm(0, 0.3 * np.sqrt(0.7)).logpdf(1))
    assert ss.log_likelihood(model, [[1, 3.001]]) == -np.inf


def test_a_series_that_is_a_sum_of_others_changes_nothing():
    model, y = varying(), observations()
    y[:, 2] = np.nan
    add = np.array([[1, 0, 0], [0, 1, 0], [0.3, 0.7, 0]])
    summed = replace(
        model,
        design=add @ model.design,
        obs_cov=add @ model.obs_cov @ add.T,
        obs_intercept=model.obs_intercept @ add.T,
        regressors=add @ model.regressors,
    )
    with_sum = y[:, :2] @ add[:, :2].T
    with_sum[:, :2] = y[:, :2]
    np.testing.assert_allclose(ss.smooth_states(summed, with_sum).mean, ss.smooth_states(model, y).mean)
    np.testing.assert_allclose(ss.log_likelihood(summed, with_sum), ss.log_likelihood(model, y))


def test_lowers_for_cuda():
    export = jax.export.export(jax.jit(lambda key, y: ss.sample_states(key, varying(), y)), platforms=["cuda"])
    assert export(jax.random.key(0), observations()).out_avals[0].shape == (DATES, STATES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": np.ones((STATES, SERIES))}, r"design has shape \(4, 3\).*\(3, 4\).*\(12, 3, 4\)"),
        ({"design": None}, "design must be an array"),
        ({"design": "loadings"}, "design must be a rectangular array"),
        ({"design": np.full((SERIES, STATES), np.nan)}, r"design\[1, 0\] is not finite"),
        ({"state_cov": 1.0}, "state_cov has shape"),
        ({"state_cov": np.tri(STATES)}, "state_cov is not symmetric"),
        ({"start_cov": -np.eye(STATES)}, "start_cov is not a covariance"),
        ({"obs_var": [1, -1, 1]}, r"obs_var\[1\] is negative"),
        ({"obs_cov": np.eye(SERIES)}, "exactly one"),
        ({"coefs": [1.0]}, "together"),
        ({"transition": 1e200 * np.eye(STATES)}, "overflowed"),
    ],
)
def test_a_bad_model_is_named(change, message):
    with pytest.raises(ModelError, match=message):
        ss.log_likelihood(replace(companion(), **change), observations())


def test_bad_arguments_are_named():
    with pytest.raises(DataError, match="row 0, column 0"):
        ss.filter_states(companion(), np.nan_to_num(observations(), nan=np.inf))
    with pytest.raises(DataError, match="dates, series"):
        ss.smooth_states(companion(), np.ones((0, SERIES)))
    with pytest.raises(ModelError, match="random key"):
        ss.sample_states(0, companion(), observations())
    with pytest.raises(ModelError, match="num_samples"):
        ss.sample_states(jax.random.key(0), companion(), observations(), num_samples=0)
    with jax.enable_x64(False), pytest.raises(ModelError, match="float64"):
        ss.log_likelihood(companion(), observations())
