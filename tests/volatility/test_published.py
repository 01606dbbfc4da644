"""Posteriors that Joshua Chan's bvar-toolkit publishes for its five series, under its priors."""

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Beta, Gamma

import bvarjax as bv
from bvarjax.core.design import lagged
from bvarjax.priors.scales import scales
from replications.chan_forecast_record import chan_volatility

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")]
MOST_ERROR = 0.15  # As a share of the published value.
SHRINKAGE, VOLATILITY = bv.Sample(Gamma(1.0, 25.0), 0.04), chan_volatility(0.98, 0.2)


@pytest.fixture
def data(shared):
    return bv.read(shared / "data/chan_macro5.csv").iloc[4:]


def agrees(draws, published):
    """The published mean has a simulation error too, taken to be as large as ours. Poor mixing earns no more room."""
    draws = np.asarray(draws)
    error = draws.std() * np.sqrt(2 / effective_sample_size(draws))
    return abs(draws.mean() - published) < min(4 * error, MOST_ERROR * published)


@pytest.mark.study
def test_common_volatility(data):
    prior = bv.priors.Conjugate(SHRINKAGE, 2, 100, 2, 1, own_lag_mean=0)
    posterior = bv.fit(bv.BVAR(4, prior, bv.volatility.Common(**VOLATILITY)), data, progress=False).posterior
    assert agrees(posterior.lag_var, 0.354)
    assert agrees(np.exp(posterior.log_vol.sel(time="2018Q2")), 0.36)
    assert agrees(np.exp(posterior.log_vol.sel(time="2020Q2")), 10.81)


@pytest.mark.study
def test_cholesky_volatility_with_outliers(data, x64):
    s2 = np.asarray(scales(lagged(data.to_numpy(), 4, True)).residual_var)
    model = bv.BVAR(
        4,
        bv.priors.Minnesota(SHRINKAGE, SHRINKAGE, 100 / s2, 2, own_lag_mean=0),
        bv.volatility.CogleySargent(**VOLATILITY, relation_var=bv.Sample(Gamma(1.0, 1.0), 0.5), level=0, level_sd=5),
        tails=bv.tails.Outliers(bv.Sample(Beta(2.5, 37.5), 0.05), True, np.linspace(2, 20, 31), robust_scales=False),
    )
    posterior = bv.fit(model, data, progress=False).posterior
    for name, published in {
        "own_var": 0.25,
        "cross_var": 0.00119,
        "relation_var": 0.0898,
        "probability": 0.0265,
    }.items():
        assert agrees(posterior[name], published), name
    for date, published in {"2008Q4": 7.7, "2020Q1": 3.0, "2020Q2": 13.8, "2020Q3": 12.0}.items():
        assert agrees(posterior.outlier_scale.sel(time=date).isel(variable=0), published), date
