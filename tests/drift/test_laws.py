"""The laws of motion as a user meets them: likelihoods, fits, forecasts and refusals."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal
from scipy import stats

import bvarjax as bv
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.marks import marked
from bvarjax.core.sampler import Context
from bvarjax.core.spec import at_start
from bvarjax.data.observations import observe

FIXED = bv.priors.TrainingSample(size=20, k_q=0.3)
SHORT = {"num_samples": 200, "num_warmup": 100, "progress": False}
quiet = pytest.mark.filterwarnings("ignore:R-hat")


def simulated(length, own_lag=0.5, shift=0.0, seed=0):
    """Two AR(1) series; the first one's intercept jumps by `shift` in 1990Q1, at row 120."""
    y = np.random.default_rng(seed).standard_normal((length, 2))
    y[120:, 0] += shift
    for t in range(1, length):
        y[t] += own_lag * y[t - 1]
    return pd.DataFrame(y, pd.period_range("1960Q1", periods=length, freq="Q"), ["a", "b"])


def dense_log_likelihood(y, cov_between):
    """Of a VAR(1) under FIXED, where `cov_between(s, t, V)` is the covariance of the coefficients at two dates."""

    def least_squares(x, y, lost):
        coefs = np.linalg.lstsq(x, y)[0]
        return coefs, (y - x @ coefs).T @ (y - x @ coefs) / (len(y) - lost)

    x, y = np.column_stack([np.ones(len(y) - 1), y[:-1]]), y[1:]
    coefs, cov = least_squares(x[:20], y[:20], 0)
    var, x, y = np.kron(cov, np.linalg.inv(x[:20].T @ x[:20])), x[20:], y[20:]
    z, dates = [np.kron(np.eye(2), row) for row in x], range(len(y))
    total = np.block([[z[s] @ cov_between(s + 1, t + 1, var) @ z[t].T for t in dates] for s in dates])
    total += np.kron(np.eye(len(y)), least_squares(x, y, 3)[1])
    return stats.multivariate_normal.logpdf(y.ravel(), (x @ coefs).ravel(), total)


def reverting(s, t):
    return sum(0.7 ** (s + t - 2 * date) for date in range(1, min(s, t) + 1))


LOADINGS = np.arange(12.0).reshape(6, 2) / 10 - 0.5
LAGS_ONLY = np.outer(*[[0, 1, 1] * 2] * 2)


@pytest.mark.parametrize(
    ("drift", "cov_between"),
    [
        (bv.drift.RandomWalk(constant="const"), lambda s, t, v: (4 + 0.09 * min(s, t) * LAGS_ONLY) * v),
        (bv.drift.MeanReverting(0.7), lambda s, t, v: (4 + 0.09 * reverting(s, t)) * v),
        (bv.drift.MeanReverting(0.7, "prior"), lambda s, t, v: (4 * 0.7 ** (s + t) + 0.09 * reverting(s, t)) * v),
        (
            bv.drift.Hierarchical(LOADINGS, 0.2),
            lambda s, t, v: (4 + 0.09 * (s == t)) * v + 0.04 * min(s, t) * LOADINGS @ LOADINGS.T,
        ),
    ],
    ids=["constant intercepts", "estimated mean", "prior mean", "hierarchical"],
)
def test_likelihood_is_that_of_one_dense_gaussian(x64, drift, cov_between):
    y = simulated(35).to_numpy()
    ours = jax.jit(bv.log_marginal_likelihood)(bv.TVPVAR(1, FIXED, None, drift), y)
    np.testing.assert_allclose(ours, dense_log_likelihood(y, cov_between), rtol=1e-9)


def test_named_loadings_follow_the_units_of_the_data(x64):
    model, y, units = bv.TVPVAR(1, FIXED, None, bv.drift.Hierarchical()), simulated(35).to_numpy(), [1e3, 0.02]
    likelihood = jax.jit(bv.log_marginal_likelihood)
    np.testing.assert_allclose(likelihood(model, y * units) + 14 * np.log(units).sum(), likelihood(model, y))


def test_a_dummy_that_ends_in_the_training_sample_follows_no_trend(x64):
    data, model = simulated(35), bv.TVPVAR(1, FIXED, None, bv.drift.Hierarchical())
    dummy = pd.Series(1.0 * (np.arange(35) == 5), data.index, name="strike")
    loadings = model.prepare(observe(data, dummy)).constants["trend_loadings"]
    np.testing.assert_array_equal(loadings != 0, np.tile(np.diag([True, True, True, False]), (2, 1)))


@pytest.mark.parametrize(
    ("drift", "stable"),
    [
        (bv.drift.RandomWalk(), "single-move"),
        (bv.drift.MeanReverting(ssvs=True), True),
        (bv.drift.Hierarchical(), False),
        (bv.drift.MixtureInnovation(groups="equation"), False),
    ],
    ids=repr,
)
def test_one_coefficient_keeps_its_shapes(x64, drift, stable):
    problem = bv.TVPVAR(1, FIXED, None, drift, stable, False).prepare(observe(simulated(35)[["a"]], None))
    sampler, key = at_start(problem.model).sampler(Context(marked(problem.model, bv.Sample))), jax.random.key(0)
    draws = jax.eval_shape(
        lambda data: sampler.record(sampler.sweep(key, sampler.init(key, data), data), data), problem.data
    )
    for name, draw in (draws | problem.constants).items():
        assert draw.shape == tuple(len(problem.coords[dim]) for dim in problem.dims.get(name, ())), name


def futures(drift, draws, constants, stable=False, count=20_000):
    """Two dates ahead of identical draws of an AR(1) with intercept, at (1, 0.9) and with Q = diag(0.04, 0.01)."""
    model = bv.TVPVAR(1, volatility=None, drift=drift, stable=stable)
    draws = {"coefs": [[[1.0], [0.9]]], "cov": [[1.0]], "drift_cov": np.diag([0.04, 0.01])} | draws
    draws = {name: np.broadcast_to(value, (1, count, *np.shape(value))) for name, value in draws.items()}
    constants = {name: np.asarray(value) for name, value in constants.items()}
    dims = {"coefs": ("time", "regressor", "equation"), "cov": ("variable", "variable2"), "trends": ("time", "trend")}
    estimate = Estimate(model, None, Settings(), draws, constants, dims, {}, {})
    ahead = itertools.islice(model.reduce(estimate).future(np.random.default_rng(0)), 2)
    return np.stack([var.coefs[..., 0] for var in ahead])


@pytest.mark.parametrize(
    ("drift", "draws", "constants", "mean", "var"),
    [
        (bv.drift.RandomWalk(), {"drift_cov": np.diag([0.0, 0.01])}, {}, [1, 0.9], [0, 0.02]),
        (bv.drift.MeanReverting(), {"coefs_centre": [[3], [0.5]]}, {"persistence": 0.5}, [2.5, 0.6], [0.05, 0.0125]),
        (
            bv.drift.Hierarchical(),
            {"coefs_start": [[0], [0.5]], "trends": [[0.1]], "trend_cov": [[0.01]]},
            {"trend_loadings": [[2], [-1]]},
            [0.2, 0.4],
            [0.12, 0.03],
        ),
        (bv.drift.MixtureInnovation(), {"break_prob": [0.1, 0.5]}, {"break_group_of": [1, 0]}, [1, 0.9], [0.04, 0.002]),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, bv.core.spec.Spec) else "",
)
def test_coefficients_follow_their_law_after_the_sample(drift, draws, constants, mean, var):
    gaps = futures(drift, draws, constants)[1] - mean
    for values, expected in (gaps, 0), (gaps**2, var):
        assert (np.abs(values.mean(axis=0) - expected) <= 4 * stats.sem(values, axis=0)).all()


def test_stable_forecasts_take_truncated_steps_and_give_up_in_time():
    slopes = futures(bv.drift.RandomWalk(), {}, {}, stable=True)[..., 1]
    assert np.abs(slopes).max() < 1
    assert stats.kstest(slopes[0], stats.truncnorm(-19, 1, 0.9, 0.1).cdf).pvalue > 1e-4
    hopeless = futures(bv.drift.RandomWalk(), {"drift_cov": 1e20 * np.eye(2)}, {}, stable=True, count=10)
    assert (hopeless == [1.0, 0.9]).all()


@pytest.mark.slow
@quiet
def test_a_stable_chain_stays_stable_and_warns_when_it_is_stuck():
    model = bv.TVPVAR(1, volatility=None, drift=bv.drift.RandomWalk(constant="const"), stable=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Chain . is stuck")
        ordinary = bv.fit(model, simulated(100, 0.97), **SHORT)
    assert 0.05 < ordinary.posterior["accept_multi_move"].mean() < 1
    assert "acceptance rate, multi_move" in str(ordinary.diagnostics())
    with pytest.warns(bv.ConvergenceWarning, match="stuck"):
        explosive = bv.fit(model, simulated(100, 1.08), **SHORT)
    for fit in ordinary, explosive:
        coefs = fit.posterior["coefs"].to_numpy()
        assert np.abs(np.linalg.eigvals(coefs[..., 1:, :])).max() < 1
        assert np.ptp(coefs[..., 0, :], axis=2).max() < 1e-9 < np.ptp(coefs[..., 1, :], axis=2).min()
        assert np.isfinite(fit.forecast(4).draws).all()


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, "equation"])
@pytest.mark.study
def test_a_simulated_break_is_located_at_default_settings(groups):
    fit = bv.fit(bv.TVPVAR(1, drift=bv.drift.MixtureInnovation(groups=groups)), simulated(200, shift=4), progress=False)
    chances = fit.mean("breaks")
    if groups:
        assert chances.sel(equation="b").max() < 0.5
        chances = chances.sel(equation="a")
    chances = chances.to_series()
    assert chances.idxmax() == pd.Period("1990Q1")
    assert chances["1989Q4":"1990Q2"].sum() > 0.9
    assert chances.drop(chances["1989Q3":"1990Q3"].index).max() < 0.5


@quiet
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (
            bv.TVPVAR(1, bv.priors.Minnesota(), None, bv.drift.MeanReverting(ssvs=True), stable=True),
            {"persistence": ("coef",), "persistence_inclusion": ("coef",)},
        ),
        (
            bv.TVPVAR(1, volatility=bv.volatility.CogleySargent(), drift=bv.drift.Hierarchical("equation")),
            {"trends": ("time", "trend"), "k_r": ()},
        ),
        (
            bv.TVPVAR(1, bv.priors.Minnesota(cross_var=0), None, bv.drift.MixtureInnovation(groups="intercept")),
            {"breaks": ("time", "break_group"), "break_prob": ("break_group",)},
        ),
    ],
    ids=["mean reverting", "hierarchical", "breaks"],
)
def test_laws_combine_with_priors_volatilities_and_exog_and_survive_saving(model, names, tmp_path):
    data = simulated(80)
    fit = bv.fit(model, data, exog=simulated(80, seed=1)["a"].rename("z"), **SHORT)
    assert {name: fit.posterior[name].dims[2:] for name in names} == names
    assert "k_q" in str(fit.summary())
    fit.save(tmp_path / "fit.nc")
    forecasts = [one.forecast(3, exog=np.zeros((3, 1))).draws for one in (fit, bv.load(tmp_path / "fit.nc"))]
    assert np.isfinite(forecasts[0]).all()
    np.testing.assert_array_equal(*forecasts)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bv.TVPVAR(1, stable="yes"), "stable cannot be 'yes'"),
        (lambda: bv.TVPVAR(1, drift=bv.drift.MixtureInnovation(), stable=True), r"one with: .*RandomWalk\(\)"),
        (lambda: bv.TVPVAR(1, drift=bv.drift.Hierarchical(), stable="single-move"), r"with: bv.drift.RandomWalk\(\)\."),
        (lambda: bv.TVPVAR(1, drift=bv.drift.MeanReverting(bv.Optimize(0.9))), "persistence=bv.Optimize"),
        (lambda: bv.TVPVAR(1, bv.priors.TrainingSample(k_q=bv.Optimize(0.1)), None, stable=True), "stable=False"),
        (lambda: bv.drift.MeanReverting(1.1), "persistence must be"),
        (lambda: bv.drift.MeanReverting(0.9, ssvs=True), "slab"),
        (lambda: bv.drift.MeanReverting(bv.Sample(Normal(1, 1), 0.9), ssvs=True), "slab"),
        (lambda: bv.drift.Hierarchical([1.0, 2.0]), "matrix"),
        (lambda: bv.drift.MixtureInnovation([0.1, 0.2]), "single number"),
        (lambda: bv.drift.RandomWalk(constant=True), "constant must name"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(bv.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (bv.drift.RandomWalk(constant="cnost"), "constant names 'cnost'"),
        (bv.drift.RandomWalk(constant=["a", "b"]), "bv.BVAR"),
        (bv.drift.Hierarchical(np.ones((5, 2))), "5 rows; it needs one for each of 6"),
        (bv.drift.MeanReverting([0.9, 0.8]), "one value or 6"),
        (bv.drift.MixtureInnovation([0.1] * 3, "equation"), "one value or 2"),
    ],
)
def test_arguments_that_do_not_fit_the_data_are_refused(x64, drift, message):
    with pytest.raises(bv.ModelError, match=message):
        bv.TVPVAR(1, drift=drift).prepare(observe(simulated(100), None))
