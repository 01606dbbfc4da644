"""Hamiltonian Monte Carlo as a block, on targets that can be drawn exactly."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bvarjax.inference import hamiltonian
from bvarjax.inference.hamiltonian import Tuning, trajectory
from bvarjax.numerics import random
from tests.joint import check_joint


def tuned(size, step):
    """A mass that makes `step` the length of a leapfrog step."""
    return Tuning(jnp.full(size, 1 - hamiltonian._LEAST_MASS), jnp.log(step), jnp.zeros(()))


def test_joint_distribution_in_a_funnel():
    """The step suits only the mouth. The fault accepts a shortened step without asking the way back for the same."""
    rng, count, search = np.random.default_rng(0), 20_000, hamiltonian._Search
    log_sd = rng.standard_normal((count, 1))
    points = np.hstack([log_sd, np.exp(log_sd) * rng.standard_normal((count, 3))])

    def log_density(point):
        return -(point[0] ** 2) / 2 - 3 * point[0] - jnp.sum(point[1:] ** 2) * jnp.exp(-2 * point[0]) / 2

    def sweep(key, point, _, fault):
        def unchecked(halvings, end, backwards, *rest):
            return search(jnp.where((fault == 1) & backwards, -1, halvings), end, backwards, *rest)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(hamiltonian, "_Search", unchecked)
            shift, taken, _ = trajectory(key, lambda by: log_density(point + by), 0 * point, tuned(4, 0.7), 3, False)
        return jnp.where(taken, point + shift, point)

    def statistics(points, _):
        return {"log sd": points[:, 0], "standardised": points[:, 1:] / np.exp(points[:, :1])}

    check_joint(sweep, points, np.zeros(count), statistics)


@pytest.mark.parametrize(("step", "least", "most"), [(0.3, 0.8, 1), (5.0, 0.4, 1), (40.0, 0, 0)])
def test_a_step_that_is_a_few_times_too_long_still_moves(step, least, most, x64):
    """On a standard normal, leapfrog diverges beyond a step of 2."""

    def taken(key, point):
        return trajectory(key, lambda by: -jnp.sum((point + by) ** 2) / 2, 0 * point, tuned(5, step), 8, False)[1]

    points = np.random.default_rng(0).standard_normal((400, 5))
    assert least <= jax.jit(jax.vmap(taken))(jax.random.split(random.key(0), 400), points).mean() <= most


def test_the_tuning_changes_in_warm_up_only(x64):
    origin = jnp.zeros(3)
    first = Tuning.start(origin)
    run = jax.jit(
        lambda adapting: trajectory(random.key(0), lambda x: -jnp.sum((x - 1) ** 2), origin, first, 4, adapting)
    )
    chex.assert_trees_all_equal(run(False)[2], first)
    assert all(np.all(new != old) for new, old in zip(run(True)[2], first, strict=True))


def test_a_density_that_is_not_a_number_rejects_and_shortens_the_step(x64):
    origin = jnp.zeros(3)
    first = Tuning.start(origin)
    _, taken, tuning = jax.jit(lambda: trajectory(random.key(0), lambda x: jnp.nan * x.sum(), origin, first, 4, True))()
    assert not taken and tuning.log_step < first.log_step
    np.testing.assert_array_equal(tuning.mass, first.mass)
