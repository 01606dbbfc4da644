"""`KernelVAR(stable=True)`, and the warning about forecasts that explosive draws dominate."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.core.var import VAR
from bvarjax.models.kernel.stable import stable_only
from tests.batch.samples import simulated

PRIOR = bv.priors.Conjugate(1.0, 2.0, 100.0, 3.0, 3.0, own_lag_mean=0.0)
WALKS = (simulated(0) + 1).cumsum()
BOOM = simulated(0)
BOOM.iloc[-5:, 0] = 2.0 * 1.6 ** np.arange(5)

pytestmark = pytest.mark.filterwarnings("ignore:.*Run longer")


@pytest.mark.slow
@pytest.mark.parametrize("varying", ["both", "coefs", "cov"])
def test_stable_draws_are_the_free_ones_that_are_stable(varying, tmp_path):
    model = bv.KernelVAR(1, PRIOR, 8.0, varying=varying)
    free = bv.fit(model, WALKS, num_samples=2000)._reduced.at(-1)
    fit = bv.fit(dataclasses.replace(model, stable=True), WALKS, num_samples=1000, seed=1)
    roots, kept = free.largest_root(), fit._reduced.at(-1)
    assert 0.1 < np.mean(roots < 1) < 0.95 and kept.largest_root().max() < 1
    assert stats.ks_2samp(roots[roots < 1], kept.largest_root()).pvalue > 1e-4
    assert stats.ks_2samp(free.cov[roots < 1, 0, 0], kept.cov[:, 0, 0]).pvalue > 1e-4
    fit.save(tmp_path / "fit.nc")
    assert bv.load(tmp_path / "fit.nc").forecast(3).draws.equals(fit.forecast(3).draws)


def test_means_are_those_of_the_stable_draws():
    fit = bv.fit(bv.KernelVAR(1, PRIOR, 8.0, stable=True), WALKS, num_samples=250)
    np.testing.assert_allclose(fit.mean("coefs"), fit.posterior["coefs"].mean(["chain", "draw"]))
    assert fit._reduced.next_law() is None


def test_rare_stable_draws_are_repeated_with_a_warning_and_none_is_an_error():
    rng = np.random.default_rng(0)

    def around(mean):
        return lambda numbers: VAR(rng.normal(mean, 0.1, (len(numbers), 1, 1)), np.ones((len(numbers), 1, 1)), 1, False)

    with pytest.warns(bv.ConvergenceWarning, match=r"only \d+ of 100,000 draws at 2020Q2"):
        assert stable_only(around(1.35), 2000, "2020Q2").coefs.max() < 1
    with pytest.raises(bv.ModelError, match="none of 100,000 draws at 2020Q2 is stable. Raise bandwidth"):
        stable_only(around(3.0), 2000, "2020Q2")


@pytest.mark.parametrize("model", [bv.KernelVAR(1, PRIOR, 8.0), bv.BVAR(1, PRIOR)], ids=["kernel", "constant"])
def test_a_forecast_warns_when_explosive_draws_dominate_it(model):
    fit = bv.fit(model, BOOM)
    for options in {}, {"conditions": {"b": {"2015Q1": 0.0}}}:
        with pytest.warns(bv.ConvergenceWarning, match="Explosive draws dominate.*stable=True"):
            fit.forecast(8, **options)
    with warnings.catch_warnings(action="error"):
        bv.fit(dataclasses.replace(model, stable=True), BOOM.iloc[:-1]).forecast(8)


def test_a_backtest_warns_too():
    data = BOOM.reindex(BOOM.index.union(BOOM.index + 8), fill_value=1.0)
    with pytest.warns(bv.ConvergenceWarning, match="'BVAR at 2014Q4': Explosive draws"):
        bv.backtest(bv.BVAR(1, PRIOR), data, start="2015Q1", horizons=[8])


def test_roots_just_above_one_give_no_warning():
    fit = bv.fit(bv.BVAR(1, PRIOR), simulated(0) + 100 * 1.01 ** np.arange(60)[:, None])
    assert np.mean(fit._reduced.at(-1).largest_root() > 1) > 0.5
    with warnings.catch_warnings(action="error"):
        fit.forecast(12)
