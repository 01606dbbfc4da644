"""The Hamiltonian move of a TVP-VAR's variances keeps the joint distribution, on its own, in each kind of chart."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Gamma
from scipy import stats

import bvarjax as bv
from bvarjax.core.design import Anchor, Columns, Design
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.data.observations import observe
from bvarjax.drift import charts
from bvarjax.drift.covariance import Law
from bvarjax.inference.hamiltonian import Chart, Tuning, trajectory
from bvarjax.models.tvp import hamiltonian
from bvarjax.models.tvp.diagonal import DiagonalSteps
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import Data
from bvarjax.numerics import drifting_var, random
from bvarjax.priors import data_based
from bvarjax.priors.base import Calibration
from bvarjax.volatility import constant, primiceri
from bvarjax.volatility.constant import _Constant
from tests.joint import check_joint, inverse_wishart, random_walk, replicated
from tests.models.tvp.flat import State
from tests.volatility.primiceri_prior import draw_volatility, error_roots, scale_state, volatility_statistics

COUNT, DATES, LENGTH, N, K = 2000, 5, 7, 3, 3
MASK = 1.0 * (np.arange(LENGTH) < DATES)
ANCHOR = Anchor(np.array([[1.0, 0.4, -0.3], [0.4, 2.0, 0.5], [-0.3, 0.5, 0.7]]), np.asarray(4.0))
UNIT = np.array([[1.5, 1.0, 0.5], [0.7, 2.0, 1.0], [1.0, 0.3, 0.6]]) / 3
LEARNED, LAG = np.array([False, True, True]), np.array([[0.0, 1.0, 1.0], [0.0, 0.0, 1.0]])
CALIBRATED = data_based.Calibrated(jnp.asarray(UNIT), LEARNED, jnp.asarray(LAG), 1.5, np.full(K, 1.5))


def without_density(chart, broken):
    """The chart as if its prior were flat."""
    return Chart(chart.origin, lambda shift: (chart.at(shift)[0], chart.at(shift)[1] * ~broken))


def constant_roots(root):
    return root[:, None]


@pytest.mark.parametrize("threshold", ["hard", "soft"])
@pytest.mark.slow
def test_joint_distribution(threshold, monkeypatch):
    """The objective hyperprior has every parameter. Soft thresholding is taken with Primiceri's volatility."""
    kind = hamiltonian.HamiltonianSteps if threshold == "soft" else DiagonalSteps
    monkeypatch.setattr(kind, "every", 1)
    monkeypatch.setattr(hamiltonian, "STEPS", 5)
    rng, soft = np.random.default_rng(0), threshold == "soft"
    delta, k_q = rng.gamma([2.0, 3.0], size=(COUNT, 2)), rng.gamma(2, 1 / 10, COUNT)
    var = np.where(LEARNED, 1 / (rng.gamma(1.5, 1 / 1.5, (COUNT, N, K)) * np.exp(np.log(delta) @ LAG)[:, None]), 2.0)
    start_cov = (UNIT**2 * var).reshape(COUNT, 1, -1) * np.eye(N * K)
    scale = k_q[:, None, None] * start_cov
    step_cov = inverse_wishart(rng, scale, N * K + 2) if soft else scale / rng.gamma(3.0, size=(COUNT, 1, N * K))
    path = random_walk(rng, 0.0, start_cov, step_cov, LENGTH)
    if soft:
        errors = draw_volatility(rng, ANCHOR, np.full(COUNT, 0.3), np.full(COUNT, 0.08), LENGTH)
        roots = error_roots
    else:
        errors = np.linalg.cholesky(inverse_wishart(rng, replicated(ANCHOR.cov, COUNT), N + 2))
        roots = constant_roots
    x = rng.standard_normal((COUNT, LENGTH, K)) * MASK[:, None]

    def fitted(path):
        return np.einsum("rtnk,rtk->rtn", path[:, 1:].reshape(COUNT, LENGTH, N, K), x)

    y = fitted(path) + (roots(errors) @ rng.standard_normal((COUNT, LENGTH, N, 1)))[..., 0] * MASK[:, None]
    own = data_based.PriorVariances(np.log(var), np.log(delta))
    states = State(path, np.linalg.cholesky(step_cov), scale_state(k_q), own, errors)
    prior = bv.priors.DataBased("objective", threshold, bv.Sample(Gamma(2, 10), 0.2))
    volatility = bv.volatility.Primiceri(0.3, 0.08) if soft else _Constant()
    model, context = at_start(bv.TVPVAR(1, prior, volatility).engine()), Context(marked(prior, bv.Sample))
    blocks, sampler = model.coefs.steps(model.errors, context), model.sampler(context)
    assert type(blocks) is kind
    # The sweep up to where the path is fresh again: under soft thresholding the next block draws it.
    opening = sampler._replace(blocks=sampler.blocks[: 1 + soft])

    def sweep(key, state, design, fault):
        data, likelihood = Data(design, Calibration(CALIBRATED, ANCHOR)), drifting_var.log_likelihood
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(drifting_var, "log_likelihood", lambda *args: likelihood(*args) * (fault != 1))
            patch.setattr(
                hamiltonian, "step_cov_chart", lambda *a: without_density(charts.step_cov_chart(*a), fault == 2)
            )
            patch.setattr(primiceri, "walk_chart", lambda *a: without_density(charts.walk_chart(*a), fault == 3))
            patch.setattr(constant, "cov_chart", lambda *a: without_density(charts.cov_chart(*a), fault == 3))
            waited, tuning = blocks.scheduled(key, state.nested(), data).coefs.schedule
            mass = tuning.mass * 2.0 ** (np.arange(len(tuning.mass)) % 5 - 2)
            schedule = hamiltonian.Schedule(waited, tuning._replace(mass=mass, log_step=jnp.log(0.4)))
            return State.of(opening.sweep(key, state._replace(schedule=schedule).nested(), data))._replace(schedule=())

    def statistics(state, design):
        sd = (UNIT * np.exp(state.prior.log_var / 2)).reshape(COUNT, -1)
        relative = state.step_root / sd[..., None] / state.scale.value[:, None, None] ** 0.5
        shocks = np.linalg.solve(roots(state.volatility), (design.y - fitted(state.path))[..., None])[:, :DATES, :, 0]
        steps = np.linalg.solve(state.step_root, np.diff(state.path[:, : DATES + 1], axis=1).mT)
        found = {
            "τ": state.prior.log_var[:, :, 1:],
            "δ": state.prior.log_delta,
            "k_q": state.scale.value,
            "Q / k_q τ": (relative**2).sum(axis=-1),
            "its determinant": np.linalg.slogdet(relative)[1],
            "start": state.path[:, 0] / sd,
            "steps": (steps**2).sum(axis=(1, 2)),
            "shocks": (shocks**2).sum(axis=1),
            "fit": np.log(np.sum(y**2, axis=1) / (sd**2).reshape(COUNT, N, K).sum(axis=-1)),
        }
        if soft:
            found |= {name: s for name, s in volatility_statistics(state.volatility, DATES).items() if name[:2] != "k_"}
            found["largest factor"] = np.linalg.svd(relative, compute_uv=False)[:, 0]
            found["Q correlation"] = relative[:, 1, 0] / relative[:, 1, 1]
        else:
            found["Σ"] = state.volatility[:, *np.tril_indices(N)]
        return found

    designs = Design(y, x, replicated(MASK, COUNT), Columns(N, 0, False, K))
    check_joint(sweep, states, designs, statistics, sweeps=4, faults=3)


def test_joint_distribution_along_the_bend():
    """The noninformative prior's coordinates for τ, with a shape and rate that can be drawn from, given one date."""
    rng, prior = np.random.default_rng(0), bv.priors.DataBased("noninformative", "soft")
    var = np.where(LEARNED, 1 / rng.gamma(1.5, 1 / 1.5, (COUNT, N, K)), 2.0)
    starts, bent = np.sqrt(var) * rng.standard_normal(var.shape), data_based._shifted_along_bend

    def sweep(key, log_var, start, fault):
        def without_slope(*args):
            return bent(*args)[0], bent(*args)[1] * (fault == 0)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(data_based, "_shifted_along_bend", without_slope)
            chart = prior.chart(data_based.PriorVariances(log_var, jnp.zeros(2)), CALIBRATED)

        def log_density(shift):
            moved, density = chart.at(shift)
            return density - jnp.sum(moved.log_var + start**2 * jnp.exp(-moved.log_var)) / 2

        tuning = Tuning.start(chart.origin)._replace(log_step=jnp.log(1.5))
        end, taken, _ = trajectory(key, log_density, chart.origin, tuning, 5, False)
        return jnp.where(taken, chart.at(end)[0].log_var, log_var)

    def statistics(log_var, start):
        return {"τ": log_var[..., 1:], "start": (start * np.exp(-log_var / 2))[..., 1:]}

    check_joint(sweep, np.log(var), starts, statistics)


def test_shifts_along_the_bend_add_up_and_have_the_slope_they_report(x64):
    log_var, shift = jnp.linspace(-12, 8, 11), jnp.linspace(9, -15, 11)
    there, log_slope = data_based._shifted_along_bend(log_var, shift)
    np.testing.assert_allclose(data_based._shifted_along_bend(there, -shift)[0], log_var, atol=1e-12)
    slope = jax.grad(lambda shift: data_based._shifted_along_bend(log_var, shift)[0].sum())(shift)
    np.testing.assert_allclose(np.log(slope), log_slope, atol=1e-12)


def test_the_likelihood_and_its_gradient_are_the_dense_ones(x64):
    """Over several steps of the filter, with padding, and with a start and steps that tie the equations together."""
    rng, dates, seen, size = np.random.default_rng(0), 25, 22, N * K
    mask = 1.0 * (np.arange(dates) < seen)
    y, x = rng.standard_normal((dates, N)) * mask[:, None], rng.standard_normal((dates, K)) * mask[:, None]
    roots = rng.standard_normal((dates, N, N)) + 2 * np.eye(N), *rng.standard_normal((2, size, size)) / 5
    mean = rng.standard_normal(size)

    def ours(roots):
        error_cov, start_cov, step_cov = (root @ root.mT for root in roots)
        return drifting_var.log_likelihood(drifting_var.Observed(y, x, mask, error_cov), mean, start_cov, step_cov)

    def dense(roots):
        error_cov, start_cov, step_cov = (root @ root.mT for root in roots)
        rows = np.concatenate([np.kron(np.eye(N), row) for row in x[:seen]])
        date = np.repeat(np.arange(1, seen + 1), N)
        cov = rows @ start_cov @ rows.T + np.minimum.outer(date, date) * (rows @ step_cov @ rows.T)
        cov += jnp.einsum("st,sij->sitj", np.eye(seen), error_cov[:seen]).reshape(cov.shape)
        return jax.scipy.stats.multivariate_normal.logpdf(y[:seen].ravel(), rows @ mean, cov)

    (value, gradient), (expected, slopes) = (jax.jit(jax.value_and_grad(f))(roots) for f in (ours, dense))
    assert float(value) - seen * N * np.log(2 * np.pi) / 2 == pytest.approx(float(expected), abs=1e-9)
    for found, slope in zip(gradient, slopes, strict=True):
        np.testing.assert_allclose(found, slope, atol=1e-9)


@pytest.mark.parametrize("kind", ["walk", "full", "diagonal"])
def test_a_chart_from_another_point_is_the_same_one_shifted(kind, x64):
    """Otherwise a trajectory with unequal masses could not be retraced. The last element does not drift."""
    rng, size = np.random.default_rng(0), 7
    drifts = np.arange(size) < size - (kind != "diagonal")
    scale_root, root = (np.tril(rng.uniform(0.5, 1.5, (size, size))) * drifts[:, None] for _ in range(2))
    df = np.asarray(9.0)
    if kind == "diagonal":
        scale_root, root, df = scale_root * np.eye(size), root * np.eye(size), np.full(size, 6.0)
    law, path = Law(np.zeros(size), scale_root, scale_root, df), rng.standard_normal((LENGTH + 1, size)) * drifts

    def chart(point):
        if kind == "walk":
            return charts.walk_chart(law, 0.5, *point, jnp.asarray(MASK))
        of_cov = charts.step_cov_chart(random.key(0), law, 0.5, point)
        return of_cov.then(lambda cov: drifts[:, None] * jnp.linalg.cholesky(law.filled(cov)))

    @jax.jit
    def there_and_back(point):
        here = chart(point)
        shift = jax.tree.map(lambda zero: rng.standard_normal(zero.shape) / 4, here.origin)
        moved, density = here.at(shift)
        there = chart(moved)
        back, density_back = there.at(jax.tree.map(jnp.negative, shift))
        return back, density - here.at(here.origin)[1], there.at(there.origin)[1] - density_back

    start = (root, path) if kind == "walk" else root
    back, rise, rise_seen_from_there = there_and_back(start)
    chex.assert_trees_all_close(back, start, atol=1e-9)
    assert abs(rise) > 0.1 and float(rise) == pytest.approx(float(rise_seen_from_there))


@pytest.mark.slow
def test_the_charts_density_is_the_prior_times_the_jacobian(x64):
    """Under Minnesota with a k_q for each equation. The other series' lags do not drift, and lie amid those that do."""
    rng, key = np.random.default_rng(0), random.key(0)
    own = {"own_var": 0.2, "cross_var": 0.0, "intercept_var": 4.0, "lag_decay": 2.0}
    prior = bv.priors.Minnesota(**own, k_q=bv.Sample(Gamma(2.0, 10.0), 0.2), groups="equation")
    problem = bv.TVPVAR(2, prior, None).prepare(observe(rng.standard_normal((14, 2))))
    model, data = at_start(problem.model), problem.data
    context = Context(marked(problem.model, bv.Sample))
    blocks = model.coefs.steps(model.errors, context)
    first = State.of(jax.jit(blocks.init)(key, data))
    sd = np.diag(model.coefs.prior.law(first.prior, data.calibration.coefs).start_root)
    drifting, lower = np.ix_(sd > 0, sd > 0), np.tril_indices(size := (sd > 0).sum())
    assert size == 6

    def unpacked(point):
        half = jnp.zeros((size, size)).at[lower].set(point[5:])
        return point[:2], half + jnp.tril(half, -1).T, point[np.array([[2, 3], [3, 4]])]

    def chart(point):
        k_q, cov, error_cov = unpacked(point)
        root = jnp.zeros((10, 10)).at[drifting].set(jnp.linalg.cholesky(cov))
        state = first._replace(scale=first.scale._replace(value=k_q), step_root=root)
        return blocks._chart(key, state._replace(volatility=jnp.linalg.cholesky(error_cov)).nested(), data)

    def move(point):
        here, noise = chart(point), np.random.default_rng(1)
        there, density = here.at(jax.tree.map(lambda zero: noise.standard_normal(zero.shape) / 4, here.origin))
        state = State.of(there.state)
        error_cov = (state.volatility @ state.volatility.T)[np.tril_indices(2)]
        moved = jnp.concatenate([state.scale.value, error_cov, there.step_cov[drifting][lower]])
        return moved, (moved, density - here.at(here.origin)[1])

    def log_prior(point):
        k_q, cov, error_cov = map(np.asarray, unpacked(point))
        scale = np.diag((np.repeat(k_q, 5) * sd)[sd > 0] ** 2)
        of_errors = stats.invwishart(4, np.asarray(data.calibration.anchor.cov)).logpdf(error_cov)
        return stats.gamma(2, scale=0.1).logpdf(k_q).sum() + stats.invwishart(size + 2, scale).logpdf(cov) + of_errors

    point = np.r_[0.15, 0.3, 0.8, -0.3, 1.4, stats.invwishart(10, 0.3 * np.eye(size)).rvs(random_state=rng)[lower]]
    jacobian, (moved, rise) = jax.jit(jax.jacfwd(move, has_aux=True))(point)
    terms = np.array([log_prior(moved) - log_prior(point), np.linalg.slogdet(jacobian)[1]])
    assert np.all(abs(terms) > 0.1) and float(rise) == pytest.approx(terms.sum(), abs=1e-8)


@pytest.mark.parametrize("law", [bv.volatility.Primiceri(0.3, 0.08), _Constant()], ids=["Primiceri", "constant"])
def test_under_tails_the_move_sees_the_covariance_of_the_scaled_errors(law, x64):
    """It must be the inverse of the precision that draws the path, and the scales must stay as they are."""
    rng, errors = np.random.default_rng(0), _ErrorModel(law, bv.tails.StudentT(5.0))
    scale = rng.uniform(1, 5, (LENGTH, N))

    @jax.jit
    def moved(anchor):
        state = errors.init(random.key(0), anchor, LENGTH, Context({}))
        chart = errors.slow_directions(
            state._replace(tails=state.tails._replace(scale=scale)), anchor, jnp.asarray(MASK)
        )
        state = chart.at(jax.tree.map(lambda zero: rng.standard_normal(zero.shape) / 4, chart.origin))[0]
        return errors.error_cov(state), errors.law(state).precision().whitener, state.tails.scale

    cov, whitener, kept = moved(ANCHOR)
    np.testing.assert_allclose(whitener @ cov @ whitener.mT - np.eye(N), 0, atol=1e-9)
    np.testing.assert_array_equal(kept, scale)
