"""Each special engine for Gaussian paths or Hamiltonian moves, against the more general one that could replace it."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Gamma

import bvarjax as bv
from benchmarks.common import Options, dataset, effective, main, pinned, report
from bvarjax.analysis.panel_past import noise_from_normals
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.data.observations import observe
from bvarjax.inference.chains import adaptation_gain
from bvarjax.inference.estimate import tune
from bvarjax.inference.hamiltonian import Tuning, trajectory
from bvarjax.models.factor import loading_drift, paths
from bvarjax.numerics import banded, drifting_regression, drifting_var, log_volatility, random, smoother
from bvarjax.numerics.panel_information import Information
from bvarjax.statespace import kalman

RNG = np.random.default_rng(0)


def cpu_seconds(function: Callable[..., Any], *args: Any, repeats: int = 20) -> float:
    """The least processor time of a call, once compiled."""
    program, times = runtime.compiled(function, *args), []
    for _ in range(repeats + 1):
        start = time.process_time()
        jax.block_until_ready(program(*args))
        times.append(time.process_time() - start)
    return min(times[1:])


def versus(what: str, special: Callable[..., Any], general: Callable[..., Any], *args: Any) -> None:
    """Time two functions of the same arguments."""
    report(what, 1e3 * cpu_seconds(special, *args), "ms", 1e3 * cpu_seconds(general, *args))


def drifting_coefficients(dates: int, series: int) -> None:
    """The engines for the coefficients of a VAR with two lags."""
    y, x = RNG.normal(size=(dates, series)), RNG.normal(size=(dates, 1 + 2 * series))
    size = series * x.shape[1]
    walk = smoother.Walk(jnp.zeros(size), jnp.eye(size), 0.01 * jnp.eye(size))

    def design(x: Array) -> Array:
        return jax.vmap(lambda row: jnp.kron(jnp.eye(series), row))(x)

    def by_statespace(walk: smoother.Walk, y: Array, x: Array) -> Array:
        covs = {"state_cov": walk.step_root @ walk.step_root.T, "start_cov": walk.start_root @ walk.start_root.T}
        model = kalman.Model(design=design(x), obs_var=jnp.ones(series), start_mean=walk.start_mean, **covs)
        return kalman.sample_states(random.key(0), model, y)

    def by_smoother(walk: smoother.Walk, y: Array, x: Array) -> Array:
        return smoother.draw_path(random.key(0), walk, y, design(x))

    versus(f"smoother, against statespace: {size} coefficients", by_smoother, by_statespace, walk, y, x)

    def shared_regressors(root: Array, y: Array, x: Array) -> Array:
        data = drifting_var.Observed(y, x, jnp.ones(dates), jnp.eye(series)[None])
        return drifting_var.log_likelihood(data, walk.start_mean, jnp.eye(size), root @ root.T)

    def any_design(root: Array, y: Array, x: Array) -> Array:
        return smoother.filter_walk(walk._replace(step_root=root), y, design(x)).log_likelihood

    gradients = jax.grad(shared_regressors), jax.grad(any_design)
    versus(f"drifting_var, against smoother: the gradient, {size} coefficients", *gradients, walk.step_root, y, x)


def independent_walks(dates: int) -> None:
    """The engines for states whose steps are independent."""
    versus(
        "drifting_regression, against smoother: 41 regressors",
        lambda y, x, var: drifting_regression.Equation(y, x).draw(random.key(0), var, 1e-4 * var),
        lambda y, x, var: smoother.draw_path(
            random.key(0), smoother.Walk(0 * var, jnp.diag(var**0.5), jnp.diag(0.01 * var**0.5)), y[:, None], x[:, None]
        ),
        RNG.normal(size=dates),
        RNG.normal(size=(dates, 41)),
        np.ones(41),
    )

    def one_walk(y: Array, x: Array) -> Array:
        own = smoother.Walk(jnp.zeros(1), jnp.eye(1), 0.1 * jnp.eye(1))
        return smoother.draw_path(random.key(0), own, y[:, None], x[:, None, None])

    def scalar_paths(y: Array, x: Array) -> Array:
        return log_volatility.draw_scalar_paths(random.key(0), log_volatility.ScalarWalks(0.0, 1.0, 0.1), y, x)

    versus(
        "scalar paths, against smoother: 18 series",
        scalar_paths,
        jax.vmap(one_walk, 1),
        *RNG.normal(size=(2, dates, 18)),
    )

    def summing_to_zero(y: Array, x: Array) -> Array:
        density, law = loading_drift.factorise(jnp.asarray(0.1), x**2, x * y, jnp.ones(dates))
        return density + loading_drift.deviations_from_noise(random.normal(random.key(0), y.shape), law)

    def corrected(y: Array, x: Array) -> Array:
        """A free path, and the smoothed response to the constraint, by which it is corrected."""
        free, response = scalar_paths(y, x), scalar_paths(1 / x, x)
        return free - response * free.sum(axis=0) / response.sum(axis=0)

    versus(
        "loading_drift, against scalar paths: 100 series", summing_to_zero, corrected, *RNG.normal(size=(2, dates, 100))
    )


def factors(dates: int, count: int, lags: int) -> None:
    """The factors' engine takes a date at a time, and `banded` one value."""
    cells = banded.Cells.of(np.ones((dates, count), bool), np.zeros((dates, count, 1)), lags)
    rows = 0.1 * RNG.normal(size=(dates, count, count * (lags + 1))) + np.eye(count, count * (lags + 1))
    prior = paths.Dynamics(rows, RNG.normal(size=(dates, count)), np.ones(dates))
    seen = Information(np.broadcast_to(np.eye(count), (dates, count, count)), np.ones((dates, count)))

    def by_cells(noise: Array, prior: paths.Dynamics) -> Array:
        products = (prior.rows.mT @ prior.rows).reshape(dates, lags + 1, count, lags + 1, count)
        band = banded.band_of_products(cells, products, jnp.ones(dates)).at[:, 0].add(2.0)
        return banded.cells_from_noise(cells.read(noise), cells, 0 * noise, band, prior.log_density)

    def by_dates(noise: Array, prior: paths.Dynamics) -> Array:
        return paths.factors_from_noise(noise, prior, seen)

    versus(
        f"factors by date, against banded: {count} factors, {lags} lags",
        by_dates,
        by_cells,
        RNG.normal(size=(dates, count)),
        prior,
    )


def ragged_edge(draws: int) -> None:
    """A panel's missing values are drawn after a fit, where SciPy spares the compilation."""
    noise = np.where(np.arange(24) < 21, RNG.normal(size=(draws, 24)), np.nan)
    cells = banded.Cells.of(np.isnan(noise[0])[:, None], np.zeros((24, 1, 1)), 1)

    def one_draw(noise: Array, coef: Array) -> Array:
        polynomial = jnp.stack([1.0, -coef])
        band = banded.band_of_products(cells, jnp.outer(polynomial, polynomial)[None, :, None, :, None], jnp.ones(24))

        def log_density(table: Array) -> Array:
            return -jnp.sum((table[1:] - coef * table[:-1]) ** 2) / 2

        return banded.cells_from_noise(jnp.zeros(len(band)), cells, noise[:, None], band, log_density)

    start = time.process_time()
    noise_from_normals(np.zeros((draws, 3)), noise, np.full((draws, 1), 0.5), np.ones((draws, 1)))
    middle = time.process_time()
    runtime.call(jax.vmap(one_draw), np.nan_to_num(noise), np.full(draws, 0.5))
    ours, general = middle - start, time.process_time() - middle
    report("a panel's gaps by SciPy, against banded: the first call", 1e3 * ours, "ms", 1e3 * general)


def hamiltonian(options: Options, sweeps: int, *more: str) -> None:
    """Effective draws of the hyperparameters of a closed form, by NUTS and by the Gibbs samplers' move."""
    data = dataset(options, "us_three_variables.csv", 215, 3)
    marks = (bv.Sample(Gamma(2.0, rate)) for rate in (10.0, 1.0, 0.1))
    others = dict.fromkeys(more, bv.Sample(Gamma(2.0, 1.0)))
    problem = bv.BVAR(4, bv.priors.Conjugate(*marks, 1.0, **{"cov_scale": 1.0} | others)).prepare(observe(data))
    model, rows = as_float64(tune(problem)[0]), problem.data.calibration.coefs
    nuts = model.coefs.steps(model.errors, Context(marked(problem.model, bv.Sample))).nuts

    def by_nuts(state: Any, number: Array) -> tuple[Any, Array]:
        state = nuts.step(random.key(number), state, rows, jnp.where(number < 200, adaptation_gain(number), 0.0))
        return state, state.free

    def by_trajectory(steps: int) -> Callable[[Any, Array], tuple[Any, Array]]:
        def sweep(state: Any, number: Array) -> tuple[Any, Array]:
            def log_density(shift: Array) -> Array:
                return -nuts.potential(state[0] + shift, rows)

            end, taken, tuning = trajectory(
                random.key(number), log_density, 0 * state[0], state[1], steps, number < 200
            )
            return (free := jnp.where(taken, state[0] + end, state[0]), tuning), free

        return sweep

    def rate(sweep: Callable[[Any, Array], tuple[Any, Array]], state: Any) -> float:
        def run(state: Any) -> Array:
            return jax.lax.scan(sweep, state, jnp.arange(200 + sweeps))[1][None, 200:]

        return effective(runtime.call(run, state)) / cpu_seconds(run, state, repeats=1)

    first = runtime.call(nuts.init, rows)
    fixed = max(rate(by_trajectory(steps), (first.free, Tuning.start(first.free))) for steps in (2, 4, 16))
    report(
        f"NUTS, against the best of 2, 4 and 16 steps: {len(first.free)} unknowns",
        rate(by_nuts, first),
        "/s",
        fixed,
        higher=True,
    )


def run(options: Options) -> None:
    with pinned(1), runtime.computing():
        dates, sweeps = (20, 50) if options.quick else (200, 3000)
        for series in (3, 5):
            drifting_coefficients(dates, series)
        independent_walks(dates)
        for lags in (4, 12):
            factors(dates, 3, lags)
        ragged_edge(2000)
        for more in (), ("cov_scale", "variable_scale", "lag_scale"):
            hamiltonian(options, sweeps, *more)


if __name__ == "__main__":
    main(run)
