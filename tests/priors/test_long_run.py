"""The prior for the long run: against its definition in error-correction form, and against its authors' optimum."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma, TransformedDistribution, transforms
from scipy import stats

import bvarjax as bv
from bvarjax.core.design import Columns
from bvarjax.priors.scales import Scales

DATA = bv.datasets.us_macro()[["inflation", "unemployment", "tbill"]]
H = np.array([[1.0, 0, 1], [-1, 0, 1], [0, 1, 0]])
FIXED = {"lag_var": 0.05, "lag_decay": 2.0, "intercept_var": 100.0, "cov_df": 3.0, "cov_scale": 3.0}


def evidence(**arguments):
    return float(bv.log_marginal_likelihood(bv.BVAR(2, bv.priors.Conjugate(**FIXED, **arguments)), DATA))


def test_each_combinations_effect_on_the_changes_has_the_papers_variance(x64):
    level, sd = np.array([2.0, 5.0, 3.0]), np.array([0.5, 1.0, 2.0])
    prior = bv.priors.Conjugate(**FIXED | {"lag_var": 1e8}, own_lag_mean=1.0, long_run=H, long_run_sd=sd)
    root = prior.distribution(Scales(np.ones(3), np.ones(3), level, np.ones(0), np.ones(0)), Columns(3, 2, True, 0))[0]
    effects = np.linalg.inv(H).T @ np.hstack([np.zeros((3, 1)), np.eye(3), np.eye(3)])
    cov = effects @ np.linalg.inv(root.T @ root) @ effects.T
    np.testing.assert_allclose(cov, np.diag((sd / (H @ level)) ** 2), atol=1e-6)


def test_the_identity_is_the_sum_of_coefficients_and_rows_have_no_scale(x64):
    assert evidence(long_run=np.eye(3), long_run_sd=0.7) == pytest.approx(evidence(sum_of_coefs=0.7), abs=1e-8)
    assert evidence(long_run=H * [[3.0], [-0.1], [1.0]]) == pytest.approx(evidence(long_run=H), abs=1e-8)
    table = pd.DataFrame(H, columns=DATA.columns).iloc[:, ::-1]
    assert evidence(long_run=table) == pytest.approx(evidence(long_run=H), abs=1e-8)
    assert abs(evidence(long_run=H) - evidence(long_run=np.eye(3))) > 0.01


def test_the_tightnesses_are_optimised_by_default_and_saved(tmp_path):
    fit = bv.fit(bv.BVAR(2, bv.priors.Conjugate(**FIXED, long_run=H)), DATA, num_samples=10)
    best = fit.hyperparameters.filter(like="long_run_sd").to_numpy()

    def density(sd):
        return evidence(long_run=H, long_run_sd=sd) + stats.gamma.logpdf(sd, 2.618034, scale=0.618034).sum()

    with jax.enable_x64():
        assert all(density(best) > density(best + step) for step in 0.02 * np.vstack([np.eye(3), -np.eye(3)]))
    fit.save(tmp_path / "fit.nc")
    assert bv.load(tmp_path / "fit.nc").model == fit.model


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"long_run": H[:2]}, "long_run needs 3 rows"),
        ({"long_run": [[1, 0, 1], [0, 1, 0], [2, 1, 2]]}, "Row 2 of long_run"),
        ({"long_run": {"a": {"tbil": 1}}}, "'tbil', not a variable"),
        ({"long_run": H, "long_run_sd": [1.0, 2.0]}, "long_run_sd needs one value or 3"),
        ({"long_run_sd": 1.0}, "Give long_run too"),
    ],
)
def test_bad_arguments_are_named(arguments, message, x64):
    with pytest.raises(bv.ModelError, match=message):
        evidence(**arguments)


@pytest.mark.parametrize("end", ["1990Q1", "2013Q1"])
def test_the_authors_optimum(shared, end):
    data = bv.read(shared / "data/long_run_prior_data.csv").loc[:end, ["output", "consumption", "investment"]]

    def residual_var(y, lags, skip, lost):
        x = np.column_stack([np.ones(len(y) - skip), *(y[skip - lag : -lag] for lag in range(1, lags + 1))])
        return np.linalg.lstsq(x, y[skip:])[1][0] / (len(x) - lost)

    # Their hyperprior is a gamma on λ with mode 0.2 and sd 0.4. Their ψ is an AR(1)'s, and our s² an AR(5)'s.
    rate = (0.2 + np.sqrt(0.2**2 + 4 * 0.4**2)) / (2 * 0.4**2)
    of_square = TransformedDistribution(Gamma(2 + 0.2 * rate, rate), transforms.PowerTransform(2.0))
    ratios = [residual_var(y, 1, 6, 2) / residual_var(y, 5, 5, 0) for y in data.to_numpy().T]
    rows = [[1, 1, 1], [-1, 1, 0], [-1, 0, 1]]
    prior = bv.priors.Conjugate(bv.Optimize(0.04, of_square), 2, 1e7, 1, 1, 1, variable_scale=ratios, long_run=rows)
    found = bv.fit(bv.BVAR(5, prior), data, num_samples=10).hyperparameters
    ours = [found["lag_var"] ** 0.5, *found.filter(like="long_run_sd")]
    theirs = pd.read_csv(shared / "reference/long_run_prior_published.csv", index_col=0).loc[end].to_numpy()[:4]
    print(end, np.round(ours, 3), theirs)
    np.testing.assert_allclose(ours, theirs, atol=0.01)
