"""The marginal likelihood of tiny models, against the plain average of the likelihood over draws from the prior.

The priors are simulated here from their descriptions, in NumPy. Between them the cases use every part.
"""

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import bvarjax as bv

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample).*:bvarjax.ConvergenceWarning")
P, V = bv.priors, bv.volatility
T, DRAWS = 7, 60_000


class Tiny:
    """A sample, and draws from pieces of priors for it. Coefficients are (draw, equation, regressor)."""

    def __init__(self, n=2):
        self.rng, self.n = np.random.default_rng(n), n
        self.sample = self.rng.standard_normal((T + 1, n)) @ np.triu(np.ones((n, n)) + np.eye(n))
        self.sample[4, 0] += 5
        self.x, self.y = np.column_stack([np.ones(T), self.sample[:-1]]), self.sample[1:]
        self.s2 = np.array([np.linalg.lstsq(self.x[:, [0, i + 1]], self.y[:, i])[1].item() / T for i in range(n)])

    def normal(self, *shape):
        return self.rng.standard_normal((DRAWS, *shape))

    def minnesota(self, own=0.3, cross=0.1, intercept=1.0):
        lags = np.where(np.eye(self.n), np.reshape(own, (-1, 1, 1)), cross * self.s2[:, None] / self.s2)
        return np.concatenate([np.broadcast_to(intercept * self.s2[:, None], (len(lags), self.n, 1)), lags], axis=2)

    def wishart(self, df, scale):
        root = np.linalg.cholesky(scale)
        noise = self.normal(df, root.shape[-1])
        return root @ np.linalg.inv(noise.mT @ noise) @ root.mT

    def ar(self, count, sd, rho, mean=0.0):
        path = [sd / np.sqrt(1 - rho**2) * self.normal(count)]
        for _ in range(T - 1):
            path.append(rho * path[-1] + sd * self.normal(count))
        return np.stack([mean + gap.clip(-5, 5) for gap in path], axis=1)  # Beyond that, the likelihood is nothing.

    def default_ar(self, count, mean=0.0):
        return self.ar(count, 0.2 * np.abs(self.normal(count)), self.rng.beta(20, 1.5, (DRAWS, count)), mean)

    def walk(self, mean, start_cov, step_cov):
        start = mean + self.normal(len(start_cov)) @ np.linalg.cholesky(start_cov).T
        return start[:, None] + (self.normal(T, len(start_cov)) @ np.linalg.cholesky(step_cov).mT).cumsum(axis=1)

    def student(self, df, count):
        return np.sqrt(df / self.rng.chisquare(df, (DRAWS, T, count)))

    def log_densities(self, cov, var, step_cov=None, x=None, y=None):
        """Given errors' covariances (draw, T, n, n), and the coefficients' variances or stacked covariance."""
        x, y, size = self.x if x is None else x, self.y if y is None else y, T * self.n
        loadings = np.einsum("ij,...tk->...tijk", np.eye(self.n), x).reshape(*x.shape[:-2], size, -1)
        if var.shape[1] == self.n:
            var = var.reshape(len(var), -1, 1) * np.eye(loadings.shape[-1])
        whole = loadings @ var @ loadings.mT + np.einsum("ts,dtij->dtisj", np.eye(T), cov).reshape(DRAWS, size, size)
        if step_cov is not None:
            dates = np.repeat(np.arange(1, T + 1), self.n)
            whole += np.minimum.outer(dates, dates) * (loadings @ step_cov @ loadings.T)
        y = y.reshape(-1, size, 1)
        square = np.sum(y * np.linalg.solve(whole, y), axis=(1, 2))
        return -(np.linalg.slogdet(whole)[1] + square + size * np.log(2 * np.pi)) / 2


def minnesota(own=0.3, **more):
    return P.Minnesota(own, 0.1, 1.0, own_lag_mean=0.0, **more)


def from_impact(impact, log_vol):
    root = impact * np.exp(log_vol)[:, :, None]
    return root @ root.mT


def scaled(cov, scale):
    return cov * scale[..., None] * scale[:, :, None]


def dated(cov):
    return np.repeat(cov[:, None], T, axis=1)


def kronecker(cov, var):
    return np.einsum("dij,kl->dikjl", cov, np.diag(var)).reshape(DRAWS, len(var) * cov.shape[1], -1)


def cogley_sargent_and_outliers(t):
    own = stats.truncnorm(-0.2, np.inf, 0.1, 0.5).rvs(DRAWS, random_state=t.rng)
    relations = np.eye(2) + np.tri(2, k=-1) * 2 * np.sqrt(t.s2[1] / t.s2[0]) * t.normal(1, 1, 1)
    cov = from_impact(np.linalg.inv(relations), t.default_ar(2, np.log(t.s2) / 2 + 0.7 * t.normal(2)))
    outlier = t.rng.random((DRAWS, T, 2)) < t.rng.beta(2, 8, (DRAWS, 1, 2))
    scale = np.where(outlier, t.rng.choice([2, 5], outlier.shape), 1)
    tails = bv.tails.Outliers(bv.Sample(dist.Beta(2.0, 8.0)), sizes=[2, 5], robust_scales=False)
    prior = minnesota(bv.Sample(dist.Normal(0.1, 0.5)))
    model = bv.BVAR(1, prior, V.CogleySargent(stationary=True, level_sd=0.7), tails=tails)
    return model, t.log_densities(scaled(cov, scale), t.minnesota(own))


def conjugate_with_t_errors(t, common):
    cov, columns = t.wishart(5, np.diag([9.0, 14.0])), 1 if common else 2
    scale = np.exp(t.default_ar(1)) * t.student(t.rng.uniform(3, 10, (DRAWS, 1, columns)), columns)
    tails = bv.tails.StudentT(bv.Sample(dist.Uniform(3.0, 10.0)), common)
    model = bv.BVAR(1, P.NormalInverseWishart(0.0, [1, 0.1, 0.05], [9, 14], 5), V.Common(), tails=tails)
    return model, t.log_densities(scaled(dated(cov), scale), kronecker(cov, [1, 0.1, 0.05]))


def horseshoe_and_order_invariant(t):
    var = t.minnesota(0.04, 0.01)[:, :, 1:] * t.rng.standard_cauchy((DRAWS, 2, 2)).clip(-1e4, 1e4) ** 2
    var = np.concatenate([np.broadcast_to(t.s2[:, None], (DRAWS, 2, 1)), var], axis=2)
    impact = np.sqrt(t.s2)[:, None] * np.linalg.inv(np.eye(2) + np.sqrt(0.8) * t.normal(1, 2, 2))
    model = bv.BVAR(1, P.Horseshoe(0.2, 0.1, 0.0, intercept_var=1.0), V.OrderInvariant(0.8))
    return model, t.log_densities(from_impact(impact, t.default_ar(2)), var)


def selection_and_factors(t, triangular):
    loadings = np.eye(2) + np.tri(2, k=-1) * t.normal(1, 2, 2) if triangular else t.normal(1, 2, 2)
    impact = np.sqrt(t.s2)[:, None] * np.concatenate([np.eye(2) + 0 * loadings, loadings], axis=3)
    log_vol = t.ar(4, 0.3, 0.7, 0.5 * t.normal(4) * [1, 1, triangular, triangular])
    included = (t.rng.random((DRAWS, 2, 3)) < 0.4) | [True, False, False]
    prior = P.VariableSelection(inclusion_prob=0.4, keep="const", minnesota=minnesota())
    volatility = V.Factor(2, level_sd=0.5, triangular=triangular, vol_sd=0.3, vol_persistence=0.7)
    return bv.BVAR(1, prior, volatility), t.log_densities(from_impact(impact, log_vol), included * t.minnesota())


def steady_state_and_common(t):
    mean, cov = 0.5 + t.normal(1, 2), scaled(dated(t.wishart(4, np.diag(t.s2))), np.exp(t.default_ar(1)))
    x = np.concatenate([np.zeros((DRAWS, T, 1)), t.sample[:-1] - mean], axis=2)
    model = bv.BVAR(1, P.SteadyState(0.5, 1.0, minnesota=minnesota()), V.Common())
    return model, t.log_densities(cov, t.minnesota(), x=x, y=t.y - mean)


def selected_covariance(t):
    """The gamma prior of the diagonal is too wide to draw from, so it is weighted in."""
    squares = t.rng.gamma(2.0, 1.0, (DRAWS, 2))
    log_ratio = np.sum(stats.gamma(0.01, scale=100).logpdf(squares) - stats.gamma(2.0).logpdf(squares), axis=1)
    below = t.rng.choice([0.1, 2.0], (DRAWS, 1, 1)) * t.normal(1, 1) * np.tri(2, k=-1)
    impact = np.sqrt(t.s2)[:, None] * np.linalg.inv(np.sqrt(squares)[..., None] * np.eye(2) + below)
    model = bv.BVAR(1, P.SSVS(0.3, 2.0, "minnesota", True, cov_slab=2.0, minnesota=minnesota()))
    var = t.rng.choice([0.09, 4.0], (DRAWS, 2, 3)) * t.minnesota()
    return model, t.log_densities(dated(impact @ impact.mT), var) + log_ratio


def primiceri(t):
    var, k_w = t.minnesota(), 0.4 * np.abs(t.normal(1, 1))
    step_cov = t.rng.gamma(4, 0.2, (DRAWS, 1, 1)) ** 2 * t.wishart(var.size + 2, np.diag(var.ravel()))
    log_vol = t.walk(np.log(t.s2) / 2, np.eye(3), k_w**2 * t.wishart(4, 4 * np.eye(3)))
    relations = np.tile(np.eye(3), (DRAWS, T, 1, 1))
    for row in (1, 2):
        unit = np.diag(t.s2[row] / t.s2[:row])
        relations[:, :, row, :row] = t.walk(0.0, 4 * unit, t.wishart(row + 1, 0.1**2 * (row + 1) * unit))
    volatility = V.Primiceri(0.1, bv.Sample(dist.HalfNormal(0.4)))
    model = bv.TVPVAR(1, minnesota(k_q=bv.Sample(dist.Gamma(4.0, 5.0))), volatility)
    return model, t.log_densities(from_impact(np.linalg.inv(relations), log_vol.clip(-5, 6)), var, step_cov)


def data_based_with_constant_intercepts(t):
    units = np.column_stack([np.mean(t.y**2, axis=0), t.y.var(axis=0)[:, None] / t.y.var(axis=0)])
    var = units / (t.rng.gamma(1.5, 1 / 1.5, (DRAWS, 2, 3)) * t.rng.gamma(2.0, 1.0, (DRAWS, 1, 1)))
    var[:, :, 0] = 2 * units[:, 0]
    steps = (0.2 * var / t.rng.gamma(3.0, 1.0, var.shape) * [0, 1, 1]).reshape(DRAWS, -1, 1) * np.eye(6)
    model = bv.TVPVAR(1, P.DataBased("objective", k_q=0.2), None, bv.drift.RandomWalk(constant="const"))
    return model, t.log_densities(dated(t.wishart(4, np.diag(t.s2))), var, steps)


def slow(*values, id):
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


CASES = [
    slow(cogley_sargent_and_outliers, 2, id="cogley-sargent"),
    slow(lambda t: conjugate_with_t_errors(t, True), 2, id="shared-t"),
    slow(lambda t: conjugate_with_t_errors(t, False), 2, id="separate-t"),
    slow(horseshoe_and_order_invariant, 2, id="order-invariant"),
    slow(lambda t: selection_and_factors(t, False), 2, id="factors"),
    slow(lambda t: selection_and_factors(t, True), 2, id="triangular"),
    slow(steady_state_and_common, 2, id="steady-state"),
    slow(selected_covariance, 2, id="ssvs"),
    slow(primiceri, 3, id="primiceri"),
    slow(data_based_with_constant_intercepts, 2, id="data-based"),
]


@pytest.mark.parametrize(("case", "series"), CASES)
def test_the_evidence_is_the_prior_mean_of_the_likelihood(case, series):
    tiny = Tiny(series)
    models, log_densities = zip(*(case(tiny) for _ in range(4 if series > 2 else 1)), strict=True)
    assert_is_the_mean(models[0], tiny.sample, np.concatenate(log_densities))


def assert_is_the_mean(model, sample, log_densities):
    expected = special.logsumexp(log_densities) - np.log(len(log_densities))
    error = np.std(np.exp(log_densities - expected)) / np.sqrt(len(log_densities))
    found = bv.fit(model, sample, num_samples=500, thin=2, progress=False).evidence()
    assert np.hypot(error, found.standard_error) < 0.12
    assert abs(found.value - expected) < 4 * np.hypot(error, found.standard_error)
