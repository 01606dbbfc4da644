"""Korobilis's six priors: the joint distribution, units, and extreme scales of drift."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Gamma

import bvarjax as bv
from bvarjax.core.design import Anchor, Columns, Design
from bvarjax.priors import data_based
from bvarjax.priors.base import Calibration
from tests.joint import check_joint, inverse_wishart, normal, replicated
from tests.models.tvp.flat import State, sweep_of
from tests.volatility.primiceri_prior import scale_state

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")

DATA = bv.datasets.us_macro()[["inflation", "unemployment"]].iloc[:90]
COUNT, DATES, LENGTH, N = 4000, 6, 7, 2
LAG = np.array([0, 1, 1, 2])
UNIT = np.array([[1.5, 1.0, 0.5, 1.0], [0.7, 2.0, 1.0, 2.0]])
M = UNIT.size


def draw_variances(rng, hyperprior):
    """τ and δ as the paper's equations (11) and (12) define them, and the inverse gamma's shape and rate."""
    size, delta = (COUNT, *UNIT.shape), np.ones((COUNT, 2))
    if hyperprior == "objective":
        delta = rng.gamma([2.0, 3.0], size=(COUNT, 2))
        zeta = np.cumprod(delta, axis=1)[:, None, np.maximum(LAG - 1, 0)]
        var, shape, rate = 1 / (rng.gamma(1.5, 1 / 1.5, size) * zeta), 1.5, np.full(4, 1.5)
    else:
        shape, rate = 2.0, 1.0 / np.maximum(LAG, 1) ** 2
        var = rate / rng.gamma(shape, size=size)
    return np.where(LAG > 0, var, 2.0), delta, shape, rate


@pytest.mark.parametrize(
    ("hyperprior", "threshold"),
    [
        ("objective", "hard"),
        ("subjective", "soft"),
        ("objective", "soft"),
        ("subjective", "hard"),
    ],
)
@pytest.mark.slow
def test_joint_distribution(hyperprior, threshold):
    """The noninformative prior is the subjective one's code with two constants that are too vague to simulate."""
    rng = np.random.default_rng(0)
    var, delta, shape, rate = draw_variances(rng, hyperprior)
    k_q, cov = rng.gamma(3, 1 / 10, COUNT), (var * UNIT**2).reshape(COUNT, M, 1) * np.eye(M)
    if threshold == "soft":
        step_cov = inverse_wishart(rng, k_q[:, None, None] * cov, M + 2)
    else:
        step_cov = k_q[:, None, None] * cov / rng.gamma(3.0, size=(COUNT, M, 1))
    path = np.cumsum(np.concatenate([normal(rng, cov, 1), normal(rng, step_cov, LENGTH)], axis=1), axis=1)
    error_root = np.linalg.cholesky(inverse_wishart(rng, replicated(4 * np.eye(N), COUNT), N + 2))
    own = data_based.PriorVariances(np.log(var), np.log(delta))
    states = State(path, np.linalg.cholesky(step_cov), scale_state(k_q), own, error_root)

    def fitted(state, x):
        return np.einsum("rtnk,rtk->rtn", state.path[:, 1:].reshape(COUNT, LENGTH, N, -1), x)

    mask = replicated(1.0 * (np.arange(LENGTH) < DATES), COUNT)
    x = rng.standard_normal((COUNT, LENGTH, len(LAG))) * mask[..., None]
    y = fitted(states, x) + normal(rng, error_root @ error_root.mT, LENGTH) * mask[..., None]
    model = bv.TVPVAR(2, bv.priors.DataBased(hyperprior, threshold, bv.Sample(Gamma(3, 10), 0.3)), None)
    sampler = sweep_of(model)

    def sweep(key, state, design, fault):
        reached = jnp.asarray(np.array([[1], [2]]) <= LAG, float)
        calibrated = data_based.Calibrated(jnp.asarray(UNIT), LAG > 0, reached, shape + 0.5 * fault, rate)
        return sampler(key, state, design, Calibration(calibrated, Anchor(4 * np.eye(N), 1.0)))

    def statistics(state, design):
        log_var = state.prior.log_var
        sd = (UNIT * np.exp(log_var / 2)).reshape(COUNT, M)
        steps = np.linalg.solve(state.step_root, np.diff(state.path[:, : DATES + 1], axis=1).mT)
        return ({"δ": state.prior.log_delta} if hyperprior == "objective" else {}) | {
            "τ": log_var[:, :, 1:],
            "k_q": state.scale.value,
            "start": state.path[:, 0] / sd,
            "last": state.path[:, DATES],
            "Q / k_q τ": (state.step_root**2).sum(-1) / sd**2 / state.scale.value[:, None],
            "steps": (steps**2).sum(axis=(1, 2)),
            "shocks": (np.linalg.solve(state.volatility, (design.y - fitted(state, design.x)).mT) ** 2).sum(axis=2),
        }

    check_joint(sweep, states, Design(y, x, mask, Columns(N, 0, False, len(LAG))), statistics)


@pytest.mark.parametrize(
    ("hyperprior", "shape", "rates"), [("noninformative", 1e-4, [1e-4] * 4), ("subjective", 2, [1, 1, 0.25, 0.25])]
)
def test_calibration(x64, hyperprior, shape, rates):
    design = bv.core.design.lagged(DATA.to_numpy(), 2, True).padded(3)
    calibrated = bv.priors.DataBased(hyperprior).calibrate(design).coefs
    sd = DATA[2:].std(ddof=0).to_numpy()
    np.testing.assert_allclose(calibrated.unit[:, 1:], sd[:, None] / np.tile(sd, 2))
    np.testing.assert_allclose(calibrated.unit[:, 0] ** 2, (DATA[2:] ** 2).mean())
    np.testing.assert_allclose(calibrated.rate[1:], rates)
    assert calibrated.shape == shape
    assert calibrated.lag.tolist() == [[0, 1, 1, 1, 1], [0, 0, 0, 1, 1]]


def fit(data, k_q):
    model = bv.TVPVAR(1, bv.priors.DataBased("noninformative", "hard", k_q), volatility=None)
    return bv.fit(model, data, num_samples=50, num_warmup=200)


@pytest.mark.slow
def test_hard_thresholding_is_finite_over_ten_orders_of_drift():
    moves = [float(fit(DATA, k_q).posterior.coefs.std("time").mean()) for k_q in (1e-6, 1e-2, 1e4)]
    assert 0 < moves[0] < moves[1] < moves[2] < np.inf


def test_no_rows_are_lost_and_units_do_not_matter():
    plain, scaled = fit(DATA, 0.01).posterior, fit(DATA * [100, 0.01], 0.01).posterior
    assert plain.sizes["time"] == len(DATA) - 1
    np.testing.assert_allclose(scaled.prior_var, plain.prior_var, rtol=1e-5)
    assert not plain.drift_cov[..., 0, 1].any()
