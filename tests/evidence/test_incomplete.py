"""The marginal likelihood of incomplete data. Given a draw from the prior, the whole table is one dense normal."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.data.observations import observe
from bvarjax.inference.evidence.importance import check_integrand
from bvarjax.verbs import lag_choice
from bvarjax.verbs.comparison import check_samples, explained_by
from tests.evidence.test_brute_force import DRAWS, T, Tiny, assert_is_the_mean, dated, scaled, slow
from tests.results.test_sensitivity import agree

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample).*:bvarjax.ConvergenceWarning")
P, V = bv.priors, bv.volatility
LAGS, RULE, NAN = 3, {"slow": "mean"}, np.nan
ROWS = LAGS + T
# One mean lies within the first rows, and one reaches into them. The other series has two gaps, and ends early.
TABLE = pd.DataFrame(
    {
        "fast": [0.4, NAN, -1.1, 0.3, 3.9, NAN, -0.7, 1.2, 0.1, NAN],
        "slow": [NAN, 1.0, NAN, -0.6, NAN, 1.9, NAN, 0.2, NAN, -1.3],
    }
)
VARIANCES = [0.5, 0.1, 0.1, 0.03, 0.03, 0.01, 0.01]


def given(model):
    """What the model reads off the data: the prior of the first rows, and its VAR's own."""
    with runtime.computing():
        data = model.prepare(observe(TABLE, None, allow_missing=True)).data
    return data.observation.gaps.initial, data


def log_densities(model, coefs, cov):
    """Of the later values given the first rows', from coefficients (draw, T, n, k) and covariances (draw, T, n, n)."""
    (first_mean, first_sd), first = given(model)[0], TABLE.to_numpy()[:LAGS]
    known = ~np.isnan(first) & [True, False]
    table = np.zeros((DRAWS, ROWS, 2, 1 + 2 * ROWS))  # The mean, and then the loadings on standard normals.
    table[:, :LAGS, :, 0] = np.where(known, first, first_mean)
    table[:, :LAGS, :, 1 : 1 + 2 * LAGS] = np.diag((~known * first_sd).ravel()).reshape(LAGS, 2, -1)
    for date, row in enumerate(range(LAGS, ROWS)):
        table[:, row] = coefs[:, date, :, 1:] @ table[:, date:row][:, ::-1].reshape(DRAWS, 2 * LAGS, -1)
        table[:, row, :, 0] += coefs[:, date, :, 0]
        table[:, row, :, 1 + 2 * row : 3 + 2 * row] = np.linalg.cholesky(cov[:, date])
    fast, means = TABLE["fast"][LAGS:].dropna(), TABLE["slow"].dropna()
    seen = np.concatenate([(table[:, 0::2, 1] + table[:, 1::2, 1]) / 2, table[:, fast.index, 0]], axis=1)
    root = np.linalg.cholesky(seen[..., 1:] @ seen[..., 1:].mT)
    surprises = np.linalg.solve(root, np.r_[means, fast][:, None] - seen[..., :1])[..., 0]
    return np.sum((stats.norm.logpdf(surprises) - np.log(np.diagonal(root, axis1=1, axis2=2)))[:, 1:], axis=1)


def minnesota_sd(s2, own=0.1):
    first = np.where(np.eye(2), np.reshape(own, (-1, 1, 1)), 0.05 * s2[:, None] / s2)
    intercept = np.broadcast_to(0.5 * s2[:, None], (len(first), 2, 1))
    return np.sqrt(np.concatenate([intercept, first, first / 4, first / 9], axis=2))


def conjugate(t):
    cov = t.wishart(8, np.diag([15.0, 10.0]))
    coefs = np.linalg.cholesky(cov) @ t.normal(2, 7) * np.sqrt(VARIANCES)
    prior = P.NormalInverseWishart(0.0, VARIANCES, [15, 10], 8)
    volatility, scale = V.Common(vol_sd=0.2, vol_persistence=0.7), np.exp(t.ar(1, 0.2, 0.7)) * t.student(5, 2)
    model = bv.BVAR(LAGS, prior, volatility, tails=bv.tails.StudentT(5.0), aggregation=RULE)
    return model, dated(coefs), scaled(dated(cov), scale)


def steady_state_and_outliers(t):
    minnesota = P.Minnesota(bv.Sample(dist.Gamma(2.0, 20.0)), 0.05, 0.5, 2.0, own_lag_mean=0.0)
    tails = bv.tails.Outliers(0.1, sizes=[2, 5], robust_scales=False)
    model = bv.BVAR(LAGS, P.SteadyState(1.5, 1.0, minnesota=minnesota), tails=tails, aggregation=RULE)
    s2 = np.diag(given(model)[1].calibration.anchor.cov)
    coefs, mean = minnesota_sd(s2, t.rng.gamma(2, 1 / 20, DRAWS)) * t.normal(2, 7), 1.5 + t.normal(2)
    coefs[:, :, 0] = mean - np.sum(coefs[:, :, 1:] * np.tile(mean, LAGS)[:, None], axis=2)
    scale = t.rng.choice([1, 2, 5], (DRAWS, T, 2), p=[0.9, 0.05, 0.05])
    return model, dated(coefs), scaled(dated(t.wishart(4, np.diag(s2))), scale)


def drifting(t):
    model = bv.TVPVAR(LAGS, P.Minnesota(0.1, 0.05, 0.5, 2.0, 1.0, 0.0, k_q=0.3), None, aggregation=RULE)
    s2 = np.diag(given(model)[1].calibration.anchor.cov)
    var = np.diag(minnesota_sd(s2).ravel() ** 2)
    coefs = t.walk(0.0, var, t.wishart(16, 0.3**2 * var)).reshape(DRAWS, T, 2, 7)
    return model, coefs, dated(t.wishart(4, np.diag(s2)))


@pytest.mark.parametrize(
    "case",
    [
        slow(conjugate, id="conjugate"),
        slow(steady_state_and_outliers, id="steady-state"),
        slow(drifting, id="drifting"),
    ],
)
def test_the_evidence_is_the_prior_mean_of_the_observed_values_density(case):
    model, coefs, cov = case(Tiny())
    assert_is_the_mean(model, TABLE, log_densities(model, coefs, cov))


def one_gap(table, s2, own_var):
    """The log marginal likelihood and the mean coefficients of Minnesota's VAR(1), by quadrature over the gap."""
    grid = np.linspace(-15, 15, 601)
    tables = np.where(np.isnan(table), grid[:, None, None], table)
    x, log_density, means = np.insert(tables[:, :-1], 0, 1.0, axis=2), 0.0, []
    for y, var, error_var in zip(tables[:, 1:].transpose(2, 0, 1), minnesota_sd(s2, own_var)[0] ** 2, s2, strict=True):
        cov = x * var[:3] @ x.mT + error_var * np.eye(y.shape[1])
        weighted = np.linalg.solve(cov, y[..., None])
        log_density -= (np.linalg.slogdet(2 * np.pi * cov)[1] + np.sum(y * weighted[..., 0], axis=1)) / 2
        means.append(var[:3] * (x.mT @ weighted)[..., 0])
    value = special.logsumexp(log_density) + np.log(grid[1] - grid[0])
    return value, (special.softmax(log_density) @ np.array(means)).T


@pytest.mark.slow
def test_the_evidence_and_the_sensitivity_with_one_gap_are_those_of_quadrature():
    table = Tiny().sample
    table[5, 0] = NAN
    model = bv.BVAR(1, P.Minnesota(0.1, 0.05, 0.5, own_lag_mean=0.0), missing="estimate")
    fit = bv.fit(model, table, num_samples=10_000, progress=False)
    s2, evidence, sensitivity = np.diag(fit.mean("cov")), fit.evidence(effort=0.1), fit.sensitivity(1)
    assert abs(evidence.value - one_gap(table, s2, 0.1)[0]) < 4 * evidence.standard_error < 0.05
    up, down = (one_gap(table, s2, 0.1 + step) for step in (1e-5, -1e-5))
    slope, of_coefs = ((high - low) / 2e-5 for high, low in zip(up, down, strict=True))
    assert abs(evidence.gradient["own_var"] - slope) < 4 * evidence.gradient_standard_error["own_var"] < abs(slope)
    for name, expected in ("log_marginal_likelihood", slope), ("coefs", of_coefs):
        agree(sensitivity, name, expected, "own_var")


def test_models_must_explain_the_same_sums():
    """With one lag before row 3, a sum over five rows that ends at row 5 reaches too far back."""
    rows = np.random.default_rng(0).standard_normal((30, 2))
    rows[np.arange(30) % 3 != 2, 1] = NAN
    table = pd.DataFrame(rows, pd.period_range("2000-01", periods=30, freq="M"), ["fast", "slow"])
    one, three = (bv.BVAR(lags, aggregation={"slow": "growth"}) for lags in (1, 3))
    with pytest.raises(bv.DataError, match="Only one of 1 and 3 explains 'slow' at 2000-06"):
        check_samples({1: explained_by(one, table[2:], 27), 3: explained_by(three, table, 27)})
    with runtime.computing():
        shared = lag_choice._shared(three, observe(table, None, allow_missing=True)).series
    assert shared.compare(table).index.tolist() == [pd.Period("2000-06")]


def test_drifting_coefficients_with_tails_and_gaps_are_refused():
    model = bv.TVPVAR(LAGS, P.Minnesota(0.1, 0.05, 0.5, 2.0, 1.0), None, tails=bv.tails.StudentT(), aggregation=RULE)
    with runtime.computing(), pytest.raises(bv.ModelError, match="in an incomplete TVPVAR.*Use bv.BVAR"):
        check_integrand(model.prepare(observe(TABLE, None, allow_missing=True)))
