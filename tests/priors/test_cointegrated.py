"""The error-correction prior against its definition in NumPy, quadrature, and the published example."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma
from scipy import special, stats

import bvarjax as bv
from bvarjax.core.design import Design
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.core.trace import Drawing, Scoring
from bvarjax.data.observations import observe
from bvarjax.models.var.errors import ErrorState
from bvarjax.models.var.slots import Data, State
from bvarjax.numerics import random
from bvarjax.priors import cointegrated, likelihood
from bvarjax.priors.conditionally_normal import CoefState
from tests.joint import check_joint, inverse_wishart, replicated
from tests.models.bvar.test_gibbs_joint import COUNT, DATES, LENGTH, SAMPLE, STEP_SD, N, cogley, wishart
from tests.priors.scales import residual_sd

SHORT_RUN = bv.priors.Minnesota(0.3, 0.2, 2.0, 1.0, 0.5)
EXOG = np.random.default_rng(2).standard_normal((len(SAMPLE), 1))
FLAT = bv.priors.Cointegrated(1, 1e4, minnesota=bv.priors.Minnesota(1e4, 1e4, 1e4, 0.0, 1e4), scale=1e-12, df=1.001)


def simulated(dates=200):
    """Three series with one relation: b - 2a is stationary, and only b adjusts."""
    rng, y = np.random.default_rng(0), np.zeros((dates, 3))
    for t in range(1, dates):
        y[t] = y[t - 1] + rng.standard_normal(3) - [0, 0.4 * (y[t - 1, 1] - 2 * y[t - 1, 0]), 0]
    return pd.DataFrame(y + [50, 10, -5], pd.period_range("1970Q1", periods=dates, freq="Q"), list("abc"))


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.BVAR(2, bv.priors.Cointegrated(1)), simulated(), num_samples=1000, num_warmup=200)


@pytest.mark.parametrize(("rank", "stochastic"), [(1, False), (2, True)])
@pytest.mark.slow
def test_joint_distribution(rank, stochastic, monkeypatch, x64):
    monkeypatch.setattr(likelihood, "LARGEST_JOINT_BLOCK", 0 if stochastic else 100)
    prior = bv.priors.Cointegrated(rank, bv.Sample(Gamma(4, 8), 0.5), minnesota=SHORT_RUN)
    volatility = bv.volatility.CogleySargent(STEP_SD) if stochastic else None
    problem, rng = bv.BVAR(2, prior, volatility).prepare(observe(SAMPLE + 1, EXOG)), np.random.default_rng(0)
    calibration, origin = problem.data.calibration, SAMPLE[:2].mean(axis=0) + 1
    s = np.sqrt(np.diag(calibration.anchor.cov))
    sampler = at_start(problem.model).sampler(Context(marked(problem.model, bv.Sample)))

    var = rng.gamma(4, 1 / 8, (COUNT, 1))
    beta = np.linalg.qr(rng.standard_normal((COUNT, N, rank)))[0]
    alpha = np.sqrt(var[..., None]) * rng.standard_normal((COUNT, N, rank))
    long_run = (alpha @ beta.mT * s[:, None] / s).mT
    gamma = np.sqrt(np.where(np.eye(N), 0.3, 0.2)) * s / s[:, None] * rng.standard_normal((COUNT, N, N))
    const = np.sqrt(2) * s * rng.standard_normal((COUNT, N)) - origin @ long_run
    effect = np.sqrt(0.5) * s / EXOG[2:].std() * rng.standard_normal((COUNT, 1, N))
    coefs = np.concatenate([const[:, None], np.eye(N) + long_run + gamma, -gamma, effect], axis=1)
    space = dataclasses.replace(replicated(calibration.coefs.own, COUNT), basis=beta)
    errors, roots, error_statistics = (cogley if stochastic else wishart)(rng, calibration.anchor)

    mask = replicated(1.0 * (np.arange(LENGTH) < DATES), COUNT)
    x = np.where(np.arange(coefs.shape[1]), rng.normal(0.5, 1, (COUNT, LENGTH, coefs.shape[1])), 1.0) * mask[..., None]
    y = x @ coefs + (roots(errors) @ rng.standard_normal((COUNT, LENGTH, N, 1)))[..., 0] * mask[..., None]

    def sweep(key, state, design, fault):
        """Fault 1 leaves the basis of α unnormalised in the step of β, and fault 2 moves the intercepts' prior."""
        real, calls = cointegrated.orthonormal, iter([jnp.where(fault == 1, 2.0, 1.0), 1.0])
        space = dataclasses.replace(state.coefs.latent, origin=origin + (fault == 2))
        state = state._replace(coefs=state.coefs._replace(latent=space))
        with monkeypatch.context() as patched:
            patched.setattr(cointegrated, "orthonormal", lambda columns: real(columns) * next(calls))
            return sampler.sweep(key, state, Data(design, calibration))

    def statistics(state, design):
        coefs, basis = state.coefs.coefs, state.coefs.latent.basis
        long_run = coefs[:, 1 : 1 + N] + coefs[:, 1 + N : -1] - np.eye(N)
        residuals = design.y - design.x @ coefs
        shocks = np.linalg.solve(roots(state.errors.volatility), residuals[..., None])[:, :DATES, :, 0]
        return error_statistics(state.errors.volatility) | {
            "coefs": coefs,
            "long run": long_run,
            "size of alpha": np.sum((long_run * s[:, None] / s) ** 2, axis=(1, 2)) / state.coefs.sampled[:, 0],
            "drift": coefs[:, 0] + origin @ long_run,
            "space": (basis @ basis.mT)[:, np.tri(N, dtype=bool)],
            "adjustment_var": state.coefs.sampled,
            "shocks": (shocks**2).sum(axis=1),
        }

    states = State(CoefState(coefs, space, var, np.full((COUNT, 2, 1), -0.5)), ErrorState(errors))
    check_joint(sweep, states, Design(y, x, mask, problem.data.design.columns), statistics, faults=2)


def test_the_statement_draws_a_matrix_of_that_rank_and_scores_its_normal_parts(x64):
    problem = bv.BVAR(2, bv.priors.Cointegrated(2, 0.5, minnesota=SHORT_RUN)).prepare(observe(SAMPLE + 1, None))
    slot, s, origin = problem.model.coefs, residual_sd(SAMPLE, 2), SAMPLE[:2].mean(axis=0) + 1

    @jax.jit
    def drawn(key):
        slot.declare(trace := Drawing({}, key), problem.data)
        slot.declare(scoring := Scoring({}, trace.params), problem.data)
        return trace.params["coefs"], scoring.total

    coefs, found = map(np.asarray, drawn(random.key(0)))
    long_run = coefs[1:4] + coefs[4:] - np.eye(N)
    sizes = np.linalg.svdvals(long_run * s[:, None] / s)
    assert sizes[1] > 1e-3 and sizes[2] < 1e-12
    expected = -np.sum(sizes**2) / (2 * 0.5) - 2 * np.sum(np.log(np.sqrt(2 * np.pi * 0.5) * s))
    expected += stats.norm.logpdf(coefs[0] + origin @ long_run, 0, np.sqrt(2) * s).sum()
    expected += stats.norm.logpdf(coefs[4:], 0, np.sqrt(np.where(np.eye(N), 0.3, 0.2)) * s / s[:, None]).sum()
    assert found == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "gap"), [(0, False), (2, False), (1, True)])
def test_evidence_is_the_average_likelihood_over_the_prior(rank, gap):
    rng, count, y = np.random.default_rng(0), 20_000, SAMPLE[:8].cumsum(axis=0)
    prior = bv.priors.Cointegrated(rank, 0.5, minnesota=SHORT_RUN, scale=60.0, df=40)
    table = pd.DataFrame(y.copy())
    table.iloc[-1, 0] = np.nan if gap else y[-1, 0]
    fitted = bv.fit(bv.BVAR(1, prior, missing="estimate" if gap else "trim"), table, num_samples=1000)
    found = fitted.evidence()

    s = residual_sd(y, 1)
    s[0] = residual_sd(y[: len(y) - gap], 1)[0]
    relations = (y[:-1] - y[0]) / s @ np.linalg.qr(rng.standard_normal((count, N, N)))[0][..., :rank]
    over_dates = np.einsum("rtu,ij->rtiuj", 2.0 + 0.5 * relations @ relations.mT, np.diag(s**2))
    noise = np.einsum("tu,rij->rtiuj", np.eye(len(y) - 1), inverse_wishart(rng, replicated(60 * np.eye(N), count), 40))
    changes = np.diff(table.to_numpy(), axis=0).ravel()
    seen = ~np.isnan(changes)
    root = np.linalg.cholesky((over_dates + noise).reshape(count, len(seen), -1)[:, seen][:, :, seen])
    logs = stats.norm.logpdf(np.linalg.solve(root, changes[seen])).sum(axis=1) - np.linalg.slogdet(root)[1]
    weights = special.softmax(logs) * count
    error = np.hypot(weights.std() / np.sqrt(count), found.standard_error)
    assert error < 0.05 and abs(found.value - special.logsumexp(logs, b=1 / count)) < 4 * error


@pytest.mark.slow
@pytest.mark.study
def test_compare_chooses_the_rank(fit):
    fits = {rank: bv.fit(bv.BVAR(2, bv.priors.Cointegrated(rank)), simulated(), num_samples=1000) for rank in (0, 2)}
    assert bv.compare(fits | {1: fit})["probability"][1] > 0.95


def test_relations_and_adjustments_are_found_and_multiply_to_the_long_run_matrix(fit):
    beta, alpha = fit.relations("b"), fit.adjustments("b")
    np.testing.assert_allclose(beta.median().sel(relation="b"), [-2, 1, 0], atol=0.1)
    np.testing.assert_allclose(alpha.mean().sel(relation="b"), [0, -0.4, 0], atol=0.1)
    long_run = fit.posterior["long_run"]
    assert long_run.dims == ("chain", "draw", "equation", "variable")
    np.testing.assert_allclose(alpha.draws.to_numpy() @ beta.draws.to_numpy(), long_run, atol=1e-10)
    lags = fit.posterior["coefs"].to_numpy()[:, :, 1:]
    np.testing.assert_allclose((lags[:, :, :3] + lags[:, :, 3:]).mT - np.eye(3), long_run, atol=1e-12)
    gap = (simulated() @ np.array([-2, 1, 0]))[2:]
    assert np.corrcoef(fit.equilibrium_errors("b").median().squeeze(), gap)[0, 1] > 0.95
    assert list(fit.relations().draws["relation"]) == ["a"]


def test_order_units_and_origin_of_the_series_do_not_matter(fit):
    units = pd.Series({"a": 100.0, "b": 1.0, "c": 0.01})
    other = bv.fit(fit.model, (simulated() * units + 1000)[["c", "b", "a"]], num_samples=1000, num_warmup=200)
    theirs = other.posterior["long_run"].sel(equation=list("abc"), variable=list("abc"))
    theirs, ours = theirs * np.outer(1 / units, units), fit.posterior["long_run"]
    size = min(each.diagnostics().tables["Convergence"].loc["long_run", "ess"] for each in (fit, other))
    error = ours.std(("chain", "draw")) * np.sqrt(2 / size)
    assert size > 500 and (abs((theirs - ours).mean(("chain", "draw"))) < 4 * error).all()


def test_it_is_saved_and_extended_as_itself(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    longer = bv.load(tmp_path / "fit.nc").extend(10)
    np.testing.assert_array_equal(longer.relations().draws[:, :1000], fit.relations().draws)


def test_mistakes_are_named(fit):
    for rank in (-1, 1.5, True):
        with pytest.raises(bv.ModelError, match="rank must be a whole number"):
            bv.priors.Cointegrated(rank)
    with pytest.raises(bv.ModelError, match="rank=4 is out of range: 3 series"):
        bv.fit(bv.BVAR(2, bv.priors.Cointegrated(4)), simulated())
    with pytest.raises(bv.ModelError, match="unit roots"):
        bv.BVAR(2, bv.priors.Cointegrated(1), stable=True)
    with pytest.raises(bv.ModelError, match="normalize must name 1 of the series"):
        fit.relations(["a", "b"])
    with pytest.raises(bv.ModelError, match="normalize names 'd'"):
        fit.relations("d")


@pytest.mark.slow
@pytest.mark.study
def test_german_interest_rate_and_inflation(shared):
    """The published means come from 5,000 draws of another sampler, so they are held to a fraction of their spread."""
    data = bv.read(shared / "data/luetkepohl_e6.csv")
    seasons = pd.DataFrame({f"q{q}": (data.index.quarter == q) - 0.25 for q in (1, 2, 3)}, data.index)
    means, sds = np.array([[-0.106, 0.382], [0.145, -0.556]]), np.array([[0.057, 0.190], [0.050, 0.200]])
    for prior, slack in (bv.priors.Cointegrated(1), 2), (FLAT, 1):
        fit = bv.fit(bv.BVAR(4, prior), data, exog=seasons)
        assert fit.relations("R").median().item(1) == pytest.approx(-3.95, abs=0.1 * slack)
        assert (abs(fit.mean("long_run") - means) < 0.2 * slack * sds).all()
        np.testing.assert_allclose(fit.draws("long_run").std(), sds, rtol=0.1)
        convergence = fit.diagnostics().tables["Convergence"]
        assert convergence["r_hat"].max() < 1.01 and convergence["ess"].min() > 1000

    # Under flat priors the space is an angle, whose posterior is known up to a constant.
    y, measured = data.to_numpy(), fit.model.prepare(observe(data, seasons)).data.calibration.coefs
    changes = np.diff(y, axis=0)
    x = np.column_stack([np.ones(len(y) - 4), seasons[4:], *(changes[3 - lag : -lag] for lag in (1, 2, 3))])
    left, levels = (each - x @ np.linalg.lstsq(x, each)[0] for each in (changes[3:], y[3:-1]))
    angles = np.linspace(0, np.pi, 4000, endpoint=False)
    beta = np.column_stack([np.cos(angles), np.sin(angles)]) / measured.own.units
    squares = np.sum((beta @ levels.T) ** 2, axis=1)
    alpha = beta @ levels.T @ left / squares[:, None]
    misfit = np.linalg.slogdet(left.T @ left - squares[:, None, None] * alpha[:, :, None] * alpha[:, None])[1]
    weights = special.softmax(-np.log(squares) - (len(x) - x.shape[1] - 1 + 1.001) / 2 * misfit)
    exact = np.einsum("a,ai,aj->ij", weights, alpha, beta)
    assert (abs(fit.mean("long_run") - exact) < 4 * sds / np.sqrt(convergence.loc["long_run", "ess"])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("volatility", "tails"),
    [(bv.volatility.Pandemic("2000Q1"), bv.tails.StudentT()), (bv.volatility.Factor(), bv.tails.Outliers())],
    ids=["pandemic", "factor"],
)
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.study
def test_other_laws_of_the_errors_find_the_same_relation(volatility, tails):
    model = bv.BVAR(2, bv.priors.Cointegrated(1), volatility, tails=tails)
    fit = bv.fit(model, simulated(), num_samples=200, num_warmup=200)
    np.testing.assert_allclose(fit.relations("b").median().sel(relation="b"), [-2, 1, 0], atol=0.1)
