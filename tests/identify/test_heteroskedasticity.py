import dataclasses
import warnings

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.identify import Heteroskedasticity
from tests.analysis.fits import COEFS, example, made, pooled, simulated

IMPACT = np.array([[1.0, 0.5, -0.3], [-0.6, 1.5, 0.4], [0.3, 0.4, 0.8]])
MODEL = bv.BVAR(1, bv.priors.Minnesota(0.1, 0.01, 1.0), bv.volatility.OrderInvariant())
pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample):bvarjax.ConvergenceWarning")


def log_vols(dates):
    """Two shocks with variance paths of their own, and one with a constant variance."""
    time = np.linspace(0, 2 * np.pi, dates)
    return np.column_stack([np.sin(2 * time), np.cos(3 * time), 0 * time])


def test_shocks_keep_their_names_and_signs_however_each_draw_orders_them():
    rng, count, dates = np.random.default_rng(0), 40, 28
    impacts = IMPACT + 0.03 * rng.standard_normal((count, 3, 3))
    order, signs = rng.permuted(np.tile(np.arange(3), (count, 1)), axis=1), rng.choice([-2.0, 0.5], (count, 1, 3))
    relations = np.linalg.inv(np.take_along_axis(impacts, order[:, None], axis=2) * signs)
    log_vol = log_vols(dates)[:, order].swapaxes(0, 1) - np.log(np.abs(signs))
    dated = impacts[:, None] * np.exp(log_vols(dates))[:, None]
    extra = {"relations": (("variable", "variable2"), relations), "log_vol": (("time", "variable"), log_vol)}
    fit = made(np.tile(COEFS, (count, dates, 1, 1)), dated @ dated.mT, simulated(dates + 2)[0], extra=extra)
    fit._reduced.estimate = dataclasses.replace(fit._estimate, model=bv.FAVAR(1, var=MODEL))
    np.testing.assert_allclose(pooled(fit.irf(0, Heteroskedasticity(), at="all"))[:, :, 0], dated)
    var = fit._reduced.at(0)
    bent = var._replace(cov=var.cov * np.outer([1, 5, 1], [1, 5, 1]))
    impact = Heteroskedasticity().bind(fit._reduced).solve(bent, rng, False).impact
    np.testing.assert_allclose(impact @ impact.mT, bent.cov)


def fitted(log_vol):
    shocks = np.exp(log_vol) * np.random.default_rng(0).standard_normal(log_vol.shape)
    return bv.fit(MODEL, shocks @ IMPACT.T, num_samples=500, num_warmup=300, thin=2, progress=False)


@pytest.mark.slow
def test_a_known_impact_is_recovered_with_one_constant_variance():
    fit = fitted(log_vols(600))
    with warnings.catch_warnings(action="error"):
        result = fit.irf(0, Heteroskedasticity(), scale="unit")
    found = pooled(result).reshape(-1, 3, 3)
    assert np.all(np.abs(found.mean(axis=0) - IMPACT / np.diag(IMPACT)) <= 4 * found.std(axis=0) + 1e-12)
    assert found.std(axis=0).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("shared_path", [1, 2], ids=["moving", "constant"])
def test_two_shocks_that_share_a_variance_path_are_named(shared_path):
    fit = fitted(log_vols(600)[:, [0, shared_path, shared_path]])
    with pytest.warns(bv.ConvergenceWarning, match="'y2' and 'y3' may share a variance path") as caught:
        result = fit.irf(0, Heteroskedasticity(), scale="unit")
    found = pooled(result).reshape(-1, 3, 3)[..., 0]
    assert "y1" not in str(caught[0].message)
    assert np.all(np.abs(found.mean(axis=0) - IMPACT[:, 0]) <= 4 * found.std(axis=0) + 1e-12)


def test_other_fits_are_refused():
    with pytest.raises(bv.ModelError, match="OrderInvariant"):
        example().irf(1, Heteroskedasticity())
