import numpy as np
import pytest
from numpyro.distributions import Gamma
from scipy import optimize

import bvarjax as bv
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA, FIXED


def evidence(lags, **changes):
    x, y = (part[-58:] for part in dense.regression(DATA, lags))
    return dense.log_evidence(dense.minnesota(dense.ar_variances(x, y), lags, **FIXED | changes), x, y)


def test_all_lags_are_compared_on_the_same_dates():
    table = bv.select_lags(bv.BVAR(7, bv.priors.Conjugate(**FIXED), stable=True), DATA, 2)
    expected = [evidence(1), evidence(2)]
    assert list(table.index) == [1, 2]
    np.testing.assert_allclose(table["log_marginal_likelihood"], expected, atol=1e-8)
    np.testing.assert_allclose(table["probability"], np.exp(expected - np.logaddexp(*expected)))


def test_hyperparameters_are_at_their_mode():
    prior = bv.priors.Conjugate(**FIXED | {"lag_var": bv.Sample(Gamma(2.0, 5.0), start=1.0)})
    row = bv.select_lags(bv.BVAR(1, prior), DATA.iloc[1:]).loc[1]
    mode = optimize.minimize_scalar(lambda u: -evidence(1, lag_var=np.exp(u)) - u + 5 * np.exp(u), (-3, -2)).x
    assert row["lag_var"] == pytest.approx(np.exp(mode), rel=1e-4)
    assert row["log_marginal_likelihood"] == pytest.approx(evidence(1, lag_var=row["lag_var"]), abs=1e-8)


@pytest.mark.parametrize(
    ("model", "max_lags", "message"),
    [
        (bv.BVAR(2, bv.priors.Diffuse()), None, "no closed-form marginal likelihood"),
        (bv.TVPVAR(2, drift=bv.drift.MeanReverting()), None, "only a random walk"),
        (bv.KernelVAR(2), None, "BVAR"),
        (bv.BVAR(2), 0, "max_lags must be"),
        (bv.BVAR(2), 40, "lags=40 needs 83"),
    ],
)
def test_what_cannot_be_compared_is_refused(model, max_lags, message):
    with pytest.raises(ValueError, match=message):
        bv.select_lags(model, DATA, max_lags)
