"""The volatilities that ignore the order and the units of the variables, and what their fits report."""

import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size

import bvarjax as bv
from bvarjax.analysis.forecast import parameter_path
from bvarjax.data.observations import observe
from bvarjax.models.var.future import at_date

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
ORDER, UNITS, DATES = ["c", "a", "b"], pd.Series({"a": 1e3, "b": 1e-2, "c": 7.0}), [15, 45, 75]
PRIOR, RUN = bv.priors.Minnesota(0.2, 0.1, 10.0), {"num_samples": 2000, "num_warmup": 300, "progress": False}


def simulated():
    """Each of three shocks moves every series, and is large in its own third of the sample."""
    sd = np.where(np.repeat(np.eye(3), 30, axis=0), 4.0, 1.0)
    values = sd * np.random.default_rng(0).standard_normal(sd.shape) @ [[1, 0.6, 0.6], [-0.5, 1, 0.5], [0.7, 0.4, 1]]
    return pd.DataFrame(values, columns=list("abc"))


def distance(volatility, prior=PRIOR):
    """The fit, and how far reordering and rescaling move its Σ_t, in Monte Carlo standard errors."""
    model = bv.BVAR(1, prior, volatility)
    fit, moved = bv.fit(model, simulated(), **RUN), bv.fit(model, (simulated() * UNITS)[ORDER], seed=1, **RUN)
    first, second = (each.posterior.cov.isel(time=DATES).sel(variable=ORDER, variable2=ORDER) for each in (fit, moved))
    both = np.arcsinh([first.values, second.values / np.outer(UNITS[ORDER], UNITS[ORDER])])
    variance = sum(draws.var(axis=(0, 1)) / effective_sample_size(draws) for draws in both)
    return fit, np.max(np.abs(np.subtract(*both.mean(axis=(1, 2)))) / np.sqrt(variance))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["OrderInvariant", "Factor", "Common"])
def test_order_and_units_change_nothing(name):
    fit, z = distance(getattr(bv.volatility, name)())
    assert z < 4.5  # for 18 elements, a chance of 1e-4

    # The record holds Σ_t, and the law of motion that forecasts follow.
    estimate, future = fit._estimate, fit.model.engine().future()
    arrays = {name: estimate.pooled(name) for name in (*estimate.constants, *estimate.draws)}
    covariance, now = future.volatility.covariance, future.origin(at_date(arrays, estimate.dims, 40))
    np.testing.assert_allclose(covariance(now), estimate.pooled("cov")[:, 40], rtol=1e-6, atol=1e-9)
    last, now = estimate.pooled("log_vol")[:, -1], future.origin(at_date(arrays, estimate.dims, -1))
    mean = estimate.pooled("log_vol_mean") if "log_vol_mean" in estimate.draws else 0.0
    moved = future.volatility.transition(now, estimate.generator("future"))
    ahead = moved["log_vol"].reshape(last.shape)
    steps = (ahead - mean - estimate.pooled("vol_persistence") * (last - mean)) / estimate.pooled("vol_sd")
    assert abs(steps.mean()) < 4 / steps.size**0.5 and abs(steps.std() - 1) < 4 / (2 * steps.size) ** 0.5
    np.testing.assert_allclose(next(parameter_path(fit._reduced, 1)).cov, covariance(now | moved))


@pytest.mark.slow
def test_a_recursive_volatility_fails_that_test():
    assert distance(bv.volatility.CogleySargent())[1] > 4.5


@pytest.mark.slow
def test_a_common_volatility_that_cannot_move_gives_the_closed_form():
    prior = bv.priors.Conjugate(0.05, 2, 100, 3, 3, sum_of_coefs=1.0, initial_obs=1.0)
    exact = bv.fit(bv.BVAR(2, prior), simulated())
    fit = bv.fit(bv.BVAR(2, prior, bv.volatility.Common(vol_sd=1e-6, vol_persistence=0.5)), simulated(), **RUN)
    for ours, name in (fit.mean("coefs"), "coefs"), (fit.mean("cov").isel(time=-1), "cov"):
        assert (abs(ours - exact.mean(name)) < 4.5 * exact.draws(name).std() / np.sqrt(4000)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bv.volatility.Factor(0), "at least 1"),
        (lambda: bv.volatility.Common(vol_sd=[0.1, 0.2]), "single number"),
        (lambda: bv.volatility.OrderInvariant(vol_sd=bv.Optimize(0.1)), "bv.Sample"),
        (lambda: bv.BVAR(1, volatility=bv.volatility.OrderInvariant()), "bv.priors.Minnesota"),
        (lambda: bv.fit(bv.BVAR(1, PRIOR, bv.volatility.Factor(4)), simulated()), "more than the 3 variables"),
        (lambda: bv.fit(bv.BVAR(1, PRIOR, bv.volatility.Factor(units={"a": 1})), simulated()), "no value for 'b'"),
        (
            lambda: bv.fit(bv.BVAR(1, PRIOR, bv.volatility.Factor(units=0)), simulated()),
            "above 0",
        ),
    ],
)
def test_bad_arguments_are_refused_with_a_remedy(build, message):
    with pytest.raises(bv.ModelError, match=message):
        build()


def test_order_invariant_runs_longer_by_default_with_tails_too(x64):
    usual, longer = (
        bv.BVAR(1, PRIOR, volatility, tails=bv.tails.Outliers()).prepare(observe(simulated())).defaults
        for volatility in (bv.volatility.CogleySargent(), bv.volatility.OrderInvariant())
    )
    assert longer == usual._replace(thin=5 * usual.thin)
