"""The paper's results, through the replication scripts."""

import numpy as np
import pytest

from replications import petrova_inflation, petrova_monte_carlo


def test_the_simulated_errors_have_the_stated_covariances():
    data, coefs, cov = petrova_monte_carlo.simulate("IV", 5000, 0)
    errors = data[1:] - np.einsum("ti,tij->tj", data[:-1], coefs)
    whitened = np.linalg.solve(np.linalg.cholesky(cov), errors[..., None])[..., 0]
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(2), atol=4 * np.sqrt(2 / 5000))


@pytest.mark.slow
@pytest.mark.study
def test_dgp_one_has_the_papers_error_and_coverage():
    _, rmse, coverage, _, _, cov_coverage = petrova_monte_carlo.scores("I", "QBLL-TV", 500, 200)
    assert 0.10 < rmse < 0.115
    assert 0.93 < coverage < 0.96
    assert 0.93 < cov_coverage < 0.97


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.study
def test_the_optimised_bandwidth_is_wide_only_when_the_truth_is_constant():
    constant, drifting = (np.median(petrova_monte_carlo.bandwidths(dgp, 500, 5)) for dgp in ("I", "IV"))
    assert drifting < 125 < 250 < constant


@pytest.mark.slow
@pytest.mark.study
def test_core_inflation_and_volatility_peak_in_the_great_inflation(shared):
    data = petrova_inflation.series(shared / "data" / "fred_qd_2025.csv")
    table = petrova_inflation.medians(petrova_inflation.results(data))
    for name in ("core inflation", "inflation volatility", "T-bill volatility"):
        assert 1970 <= table[name].idxmax().year <= 1982
        assert table[name].max() > 2 * table[name]["1995Q1"]
