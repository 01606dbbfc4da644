"""One date at which two closely correlated series jump together, from the fit through an update."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")]
DATES = pd.period_range("2010-01", periods=120, freq="M")
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)) @ [[1, 0.9], [0, 0.436]], DATES, ["a", "b"])
DATA.loc["2015-01"] = [15, 13.5]
PRIOR = bv.priors.Conjugate(lag_var=0.1)


@pytest.mark.study
def test_every_chain_finds_it_from_scales_of_one():
    fit = bv.fit(bv.BVAR(1, PRIOR, tails=bv.tails.Outliers()), DATA, num_chains=4, num_samples=300, num_warmup=300)
    assert (fit.posterior["outlier_scale"].sel(time="2015-01").median("draw") > 3).all()


def test_an_update_keeps_the_estimated_scales_and_leaves_new_ones_out_of_the_covariance():
    data = DATA.copy()
    data.loc["2015-01", "b"] = np.nan
    fit = bv.fit(
        bv.BVAR(1, PRIOR, tails=bv.tails.Outliers(common=True), missing="estimate"), data[:-1], num_samples=1000
    )
    later = fit.update(data)
    before, after = (np.abs(each.imputed(at="2015-01", variables="b").draws - 13.5) for each in (fit, later))
    assert abs(after.mean() - before.mean()) < 5 * before.std() * np.sqrt(2 / before.size)
    np.testing.assert_array_equal(later.irf(0).draws, fit.irf(0).draws)
    np.testing.assert_array_equal(later.forecast(1, drift=False).draws, later.forecast(1).draws)
