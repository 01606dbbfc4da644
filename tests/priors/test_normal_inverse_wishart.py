import numpy as np
import pytest

import bvarjax as bv
from bvarjax.priors import NormalInverseWishart
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA

X, Y = dense.regression(DATA)


def check(prior, law):
    fit, posterior = bv.fit(bv.BVAR(2, prior), DATA), dense.update(law, X, Y)
    assert fit.log_marginal_likelihood == pytest.approx(dense.log_evidence(law, X, Y), abs=1e-7)
    np.testing.assert_allclose(fit.mean("coefs"), posterior.mean, atol=1e-9)
    np.testing.assert_allclose(fit.mean("cov"), posterior.mean_cov, rtol=1e-9)


def test_whole_matrices():
    rng = np.random.default_rng(0)
    mean, var, scale = rng.normal(size=(7, 3)), np.cov(rng.normal(size=(7, 10))), np.cov(rng.normal(size=(3, 5)))
    check(NormalInverseWishart(mean, var, scale, 2.5, tightness=0.3), dense.Law(mean, 0.3 * var, scale, 2.5))


def test_a_number_and_a_diagonal():
    law = dense.Law(np.full((7, 3), 0.1), 10 * np.eye(7), np.diag([1.0, 2, 3]), 5)
    check(NormalInverseWishart(0.1, 10, [1, 2, 3]), law)


def test_defaults_are_in_the_units_of_the_data():
    settings = {"lag_var": 1, "lag_decay": 0, "intercept_var": 100, "cov_df": 1, "cov_scale": 1, "own_lag_mean": 0}
    check(NormalInverseWishart(), dense.minnesota(dense.ar_variances(X, Y), **settings))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"var": -1}, "var must be a positive"),
        ({"scale": [[1, 2], [2, 1]]}, "scale must be .* positive definite"),
        ({"scale": [[1, 0.5], [0, 1]]}, "scale must be .* symmetric"),
        ({"mean": "auto"}, "mean must be a number"),
        ({"mean": np.zeros((3, 7))}, r"mean must .* \(7, 3\)"),
        ({"var": np.ones(6)}, r"var must .* \(7,\) or \(7, 7\)"),
        ({"df": 2}, "df must be above 2"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(bv.ModelError, match=message):
        bv.fit(bv.BVAR(2, NormalInverseWishart(**arguments)), DATA)
