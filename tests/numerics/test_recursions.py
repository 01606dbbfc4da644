"""The accelerators' forms against the CPU's, which other tests compare with dense posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractDevice, AbstractMesh, NamedSharding, PartitionSpec

from bvarjax.models.factor import loading_drift, paths
from bvarjax.numerics import banded, drifting_var, random, recursions
from bvarjax.numerics.drifting_regression import Equation
from bvarjax.numerics.log_volatility import ScalarWalks, draw_scalar_paths, filter_scalar_paths
from bvarjax.numerics.markov_chain import MarkovChain
from bvarjax.numerics.panel_information import information, windows
from bvarjax.numerics.smoother import Walk, draw_path, filter_walk
from tests.numerics.test_smoother import problem

pytestmark = pytest.mark.usefixtures("x64")

DATES = 67  # Two blocks of two series with one date to fill, and a last round of `running` that is not full.
MASK = 1.0 * (np.arange(DATES) < DATES - 9) * (np.arange(DATES) != 5)


def assert_same_in_both_forms(function, cases, tolerance=1e-10):
    """The parallel form runs under vmap. Each result may differ by `tolerance` times the largest in its column."""
    with recursions.parallel(True):
        together = jax.jit(jax.vmap(function))(*jax.tree.map(lambda *leaves: np.stack(leaves), *cases))
    serial = jax.jit(function)
    for number, case in enumerate(cases):
        for ours, expected in zip(jax.tree.leaves(together), jax.tree.leaves(serial(*case)), strict=True):
            gap, size = np.abs(ours[number] - expected), np.abs(np.atleast_1d(expected)).max(axis=0)
            assert np.all(gap <= np.broadcast_to(tolerance, len(cases))[number] * size), (number, np.max(gap / size))


@pytest.mark.parametrize("dates", [1, 2, 16, 17])
@pytest.mark.parametrize("reverse", [False, True])
def test_running_joins_in_order(dates, reverse):
    matrices = np.random.default_rng(0).normal(size=(dates, 2, 2))
    order = slice(None, None, -1 if reverse else 1)
    expected = [np.linalg.multi_dot([np.eye(2), *matrices[order][: date + 1]]) for date in range(dates)][order]
    np.testing.assert_allclose(
        jax.jit(recursions.running, static_argnums=(0, 2))(jnp.matmul, matrices, reverse), expected
    )


def test_the_form_follows_the_device_that_is_traced_for():
    """A nested `jit` must not keep the form that it was first traced in."""
    walk, obs, design = problem(DATES, 2, 3, False)

    def blocked(design):
        return jax.eval_shape(filter_walk, walk, obs, design).spreads.ndim == 3

    def mesh(kind):
        device = AbstractDevice(
            *(kind, None, "cpu" if kind == "cpu" else "cuda")[: len(AbstractDevice.__annotations__)]
        )
        return AbstractMesh((1,), ("item",), (jax.sharding.AxisType.Auto,), abstract_device=device)

    assert not blocked(design)
    for kind in "NVIDIA H100", "cpu":
        with jax.sharding.use_abstract_mesh(mesh(kind)):
            assert blocked(design) == (kind != "cpu")
        sharded = jax.ShapeDtypeStruct(design.shape, float, sharding=NamedSharding(mesh(kind), PartitionSpec()))
        assert blocked(sharded) == (kind != "cpu")
    with recursions.parallel(True):
        assert blocked(design)
    assert not blocked(design)


@pytest.mark.parametrize("general", [False, True])
def test_smoother(general):
    """With padded dates; with states whose units differ by 10¹⁶; and with a start so vague that digits are lost."""
    walk, obs, design = problem(DATES, 2, 3, general)
    obs, design, units = obs * MASK[:, None], design * MASK[:, None, None], np.array([1e-8, 1, 1e8])
    rescaled = walk._replace(start_mean=units * walk.start_mean, start_root=units[:, None] * walk.start_root)
    rescaled = rescaled._replace(step_root=units[:, None] * walk.step_root)
    vague = walk._replace(start_root=1e4 * walk.start_root)

    def run(*system):
        filtered = filter_walk(*system)
        return filtered.log_likelihood, draw_path(random.key(0), *system, filtered)

    cases = [(walk, obs, design), (rescaled, obs, design / units), (vague, obs, design)]
    assert_same_in_both_forms(run, cases, [1e-10, 1e-10, 1e-5])


def test_scalar_paths_and_their_gradient():
    """Each column is a case: a walk, an AR(1), no steps, a known start, and extreme scales."""
    rng, scale = np.random.default_rng(0), np.array([1, 1, 1, 1, 1e-60, 1e60])
    step_sd, transition = np.array([0.2, 0.3, 0, 1e-9, 1, 1e3]), np.array([1, -0.9, 1, 0, 0.999, 1])
    walks = ScalarWalks(scale, scale * np.array([1e5, 1, 1, 0, 1, 1]), scale * step_sd, transition, 2 * scale)
    obs, design = rng.normal(size=(2, DATES, 6)) * MASK[:, None]

    def run(walks, obs, design):
        def likelihood(factor):
            return filter_scalar_paths(walks._replace(step_sd=factor * walks.step_sd), obs, design).log_likelihood.sum()

        filtered = filter_scalar_paths(walks, obs, design)
        return filtered, draw_scalar_paths(random.key(0), walks, obs, design, filtered), jax.grad(likelihood)(1.0)

    assert_same_in_both_forms(run, [(walks, obs, design / scale), (walks, 0 * obs, 0 * design)])


def test_one_equation_with_variances_of_every_size():
    rng, dates = np.random.default_rng(0), 2 * DATES + 1
    mask = np.arange(dates) < dates - 20
    equation = Equation(rng.normal(size=dates) * mask, rng.normal(size=(dates, 4)) * mask[:, None])

    def run(equation, *variances):
        return equation.log_likelihood(*variances), equation.draw(random.key(0), *variances)

    assert_same_in_both_forms(run, [(equation, np.array([100, 0, 1e-200, 1]), np.array([1e-300, 1, 0, 1e-3]))])


def test_a_var_with_shared_regressors():
    rng = np.random.default_rng(0)
    walk = Walk(rng.normal(size=4), np.tril(rng.normal(size=(4, 4))), 0.1 * rng.normal(size=(4, 4)))
    data = drifting_var.Observed(
        *rng.normal(size=(2, DATES, 2)) * MASK[:, None], MASK, np.array([[[1, 0.5], [0.5, 2]]])
    )

    def run(walk, data):
        filtered = drifting_var.filter_walk(walk, data)
        return filtered.log_likelihood, drifting_var.draw_path(random.key(0), walk, data, filtered)

    assert_same_in_both_forms(run, [(walk, data)])


def test_markov_chain():
    """Also with moves that are all but impossible, and densities that underflow."""
    rng = np.random.default_rng(0)
    log_densities, usual = rng.normal(size=(DATES, 3)) * MASK[:, None], rng.dirichlet(np.ones(3), 3)

    def run(transition, log_densities):
        chain = MarkovChain(jnp.array([0.2, 0.3, 0.5]), transition, DATES)
        return chain.filtered(log_densities), chain.draw_given(random.key(0), log_densities)

    assert_same_in_both_forms(run, [(usual, log_densities), (np.eye(3) + 1e-100, 500 * log_densities)])


@pytest.mark.parametrize(("lags", "error_lags"), [(2, 0), (1, 2)])
def test_factors(lags, error_lags):
    rng, mask = np.random.default_rng(0), MASK * (np.arange(DATES) >= lags)
    rows = np.concatenate([np.tile(np.eye(3, 2), (DATES, 1, 1)), 0.3 * rng.normal(size=(DATES, 3, 2 * lags))], axis=-1)
    prior = paths.Dynamics(rows * mask[:, None, None], rng.normal(size=(DATES, 3)) * mask[:, None], (1 - mask) / 10)
    weights = rng.exponential(size=(DATES, 5)) * (MASK * (np.arange(DATES) >= error_lags))[:, None]
    values, loadings = rng.normal(size=(DATES, 5)), rng.normal(size=(1, 5, 2 * error_lags + 2))
    noise = rng.normal(size=(DATES, 2))
    cases = [(noise, prior, information(values, size * weights, loadings)) for size in (1, 1e4)]
    assert_same_in_both_forms(paths.factors_from_noise, cases)


def test_drifting_loadings():
    noise, regressor, values = np.random.default_rng(0).normal(size=(3, DATES, 2)) * MASK[:, None]

    def run(scale, precision, score):
        log_likelihood, posterior = loading_drift.factorise(scale, precision, score, MASK)
        return log_likelihood, loading_drift.deviations_from_noise(noise, posterior)

    assert_same_in_both_forms(run, [(scale, regressor**2, regressor * values) for scale in (1e-5, 0.1, 100.0)])


@pytest.mark.parametrize("lags", [2, pytest.param(30, marks=pytest.mark.slow)])
def test_unknown_cells(lags):
    """A series with gaps and one seen in sums of three, in units far apart. 30 lags reach beyond a block."""
    rng, unknown, weights = np.random.default_rng(0), np.ones((DATES, 2), bool), np.zeros((DATES, 2, 3))
    unknown[::2, 0], weights[2::3, 1] = False, [0.5, 0.3, 0.2]
    cells = banded.Cells.of(unknown, weights, lags)
    slopes = np.concatenate([np.eye(2)[None], rng.normal(size=(lags, 2, 2)) / (2 * lags)])
    noise, active = rng.normal(size=len(cells.date)), 1.0 * (np.arange(DATES) < DATES - 9)
    table = rng.normal(size=(DATES, 2))

    def run(units):
        def log_density(table):
            errors = jnp.tensordot(windows(table / units, lags), slopes)
            return -jnp.sum(active[:, None] * errors**2) / 2 - jnp.sum((table / units) ** 2) / 200

        others, gaps = cells.neighbours()
        precision = -jax.hessian(lambda values: log_density(cells.write(table, values)))(0 * noise)
        band = jnp.take_along_axis(precision, others, axis=1) * (gaps <= lags)
        laws = banded.conditionals(cells, table * units, band, log_density)
        return cells.write(table * units, laws.from_noise(noise)), laws.peak()[1]

    assert_same_in_both_forms(run, [(np.ones(2),), (np.array([1e-8, 1e8]),)])
