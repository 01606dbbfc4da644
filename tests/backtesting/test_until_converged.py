"""The replications' executor, which starts an origin's chains where the last one's ended."""

import numpy as np
import pytest

import bvarjax as bv
from replications.until_converged import UntilConverged

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")


def test_an_origin_sees_its_own_sample_and_not_the_one_before():
    """The errors are 30 times as large in the dates between the two origins, whose samples share a program."""
    data = np.random.default_rng(0).standard_normal((48, 1)) * np.where(np.arange(48) < 37, 1, 30)[:, None]
    prior = bv.priors.Conjugate(lag_var=0.2, lag_decay=2, intercept_var=100, cov_df=1, cov_scale=1, own_lag_mean=0)
    models = {"kernel": bv.KernelVAR(1, prior, varying="coefs")}
    with UntilConverged(densities=True, give_up=4000) as executor:
        ours, plain = (
            bv.backtest(models, data, start=37, step=10, horizons=[1], progress=False, executor=chosen).forecasts["std"]
            for chosen in (executor, None)
        )
    assert plain.sizes["origin"] == 2
    np.testing.assert_allclose(ours, plain, rtol=0.1)


@pytest.mark.slow
def test_chains_go_on_into_a_sample_that_needs_a_longer_state():
    """The same model under a second name goes back to the shorter one."""
    data = np.random.default_rng(0).standard_normal((60, 1)) + 5.0 * (np.arange(60) >= 37)[:, None]
    models = dict.fromkeys(["first", "second"], bv.TVPVAR(1, bv.priors.Minnesota(), None))
    with UntilConverged(densities=False, give_up=4000) as executor:
        ours, plain = (
            bv.backtest(models, data, start=37, step=20, horizons=[1], progress=False, executor=chosen).forecasts
            for chosen in (executor, None)
        )
    assert plain.sizes["origin"] == 2 and np.ptp(plain["forecast"].values) > 3
    np.testing.assert_allclose(ours["forecast"], plain["forecast"], atol=0.2)
