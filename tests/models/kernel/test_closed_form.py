import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.data.observations import observe
from bvarjax.inference.estimate import estimate
from tests.models.kernel import dense
from tests.models.kernel.dense import FIXED, PRIOR

DATA = dense.series()
X, Y = dense.regression(DATA)


def assert_means(fit, expected, rtol=1e-8):
    for name, values in zip(("coefs", "cov"), expected, strict=True):
        np.testing.assert_allclose(fit.mean(name), np.broadcast_to(values, fit.mean(name).shape), rtol=rtol)


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({}, dense.gaussian(np.sqrt(40))),
        ({"bandwidth": 1.5}, dense.gaussian(1.5)),
        ({"bandwidth": 5, "one_sided": True}, dense.gaussian(5)),
        ({"bandwidth": 15, "kernel": "flat"}, lambda d: d <= 15),
        ({"bandwidth": 12, "kernel": lambda u: max(1 - u**2, 0)}, lambda d: np.maximum(1 - (d / 12) ** 2, 0)),
        ({"kernel": 7 * 0.9 ** np.arange(100)}, lambda d: 0.9**d),
        ({"kernel": [0] + [1] * 9}, lambda d: (d > 0) & (d < 10)),
    ],
)
def test_means_match_the_formulas(options, kernel):
    fit = bv.fit(bv.KernelVAR(1, PRIOR, **options), DATA)
    assert_means(fit, dense.means(lambda _: dense.conjugate(X, Y), X, Y, kernel, options.get("one_sided", False)))
    assert fit.mean("coefs").dims == ("time", "regressor", "equation")


@pytest.mark.parametrize(
    "prior",
    [
        PRIOR,
        bv.priors.Diffuse(),
        bv.priors.NormalInverseWishart(),
        bv.priors.Conjugate(**FIXED, sum_of_coefs=1.0, initial_obs=1.0),
    ],
)
def test_a_flat_kernel_wider_than_the_sample_is_the_constant_var(prior):
    fit = bv.fit(bv.KernelVAR(1, prior, bandwidth=100, kernel="flat"), DATA)
    constant = bv.fit(bv.BVAR(1, prior), DATA, num_samples=4)
    assert_means(fit, [constant.mean("coefs"), constant.mean("cov")])


@pytest.mark.parametrize("bandwidth", [7, 100])
def test_many_regressors_in_levels_agree_with_the_factored_update(bandwidth):
    """The narrow kernel solves over rows and the wide one over regressors."""
    data = 1000 + dense.series(size=6).cumsum() / 20
    fit = bv.fit(bv.KernelVAR(4, PRIOR, bandwidth=bandwidth, kernel="flat"), data)
    law = fit._reduced.next_law()
    sd = np.outer(np.linalg.norm(law.var_root, axis=1), np.linalg.norm(law.scale_root, axis=1) / np.sqrt(law.df))
    assert np.abs((fit.mean("coefs")[-1] - law.mean) / sd).max() < 1e-6
    np.testing.assert_allclose(fit.mean("cov")[-1], law.scale_root @ law.scale_root.T / (law.df - 7), rtol=1e-5)


def test_draws_have_the_posteriors_moments_and_dates_are_independent():
    fit = bv.fit(bv.KernelVAR(1, PRIOR), DATA, num_samples=10_000)
    coefs, precision, scale, df = dense.update(
        dense.conjugate(X, Y), X, Y, dense.weights(dense.gaussian(np.sqrt(40)), 9, 40)
    )
    var, cov = fit._reduced.at(9), scale / (df - 3)
    gap = (var.coefs - coefs).reshape(20_000, -1)
    for draws, exact in [
        (gap, 0),
        (gap[:, :, None] * gap[:, None], np.kron(np.linalg.inv(precision), cov)),
        (var.cov, cov),
        (gap * (fit._reduced.at(10).coefs.reshape(gap.shape) - coefs.ravel()), 0),
    ]:
        assert np.abs((draws.mean(0) - exact) / draws.std(0)).max() * np.sqrt(len(draws)) < 4.5


def test_draws_are_the_same_on_every_call_and_differ_by_seed():
    model = bv.KernelVAR(1, PRIOR)
    fit = bv.fit(model, DATA, num_samples=7, num_chains=3)
    assert not fit._estimate.draws
    assert fit.hyperparameters["bandwidth"] == pytest.approx(np.sqrt(40))
    posterior = fit.posterior
    assert posterior.coefs.shape == (3, 7, 40, 3, 2)
    again = bv.fit(model, DATA, num_samples=7, num_chains=3)._reduced
    np.testing.assert_array_equal(again.at(5).cov, posterior.cov[:, :, 5].values.reshape(21, 2, 2))
    assert len(np.unique(posterior.cov[..., 0, 0])) == 3 * 7 * 40
    assert not np.allclose(bv.fit(model, DATA, num_samples=7, num_chains=3, seed=1)._reduced.at(5).cov, again.at(5).cov)


def test_priors_take_over_at_their_dates():
    tight, loose = (bv.priors.Conjugate(**FIXED | {"lag_var": value}) for value in (0.001, 9.0))
    later = {"1998Q1": loose, "1992Q1": tight, pd.Period("1995Q1"): bv.priors.Diffuse(), "2050Q1": tight}
    fit = bv.fit(bv.KernelVAR(1, PRIOR, later_priors=later), DATA)
    expected = [dense.conjugate(X, Y)] * 7 + [dense.conjugate(X, Y, lag_var=0.001)] * 12
    expected += [dense.diffuse(X, Y)] * 12 + [dense.conjugate(X, Y, lag_var=9.0)] * 9
    assert_means(fit, dense.means(expected.__getitem__, X, Y, dense.gaussian(np.sqrt(40))))
    np.testing.assert_allclose(fit._reduced.next_law().mean, fit.mean("coefs")[-1])


def test_a_diffuse_rolling_window_starts_when_it_has_enough_rows():
    fit = bv.fit(bv.KernelVAR(1, bv.priors.Diffuse(), bandwidth=11, kernel="flat", one_sided=True), DATA)
    assert fit.mean("coefs").time[0] == DATA.index[1 + 6]
    assert_means(fit, dense.means(lambda _: dense.diffuse(X, Y), X, Y, lambda d: d <= 11, True, first=6))
    np.testing.assert_allclose(fit._reduced.next_law().mean, np.linalg.lstsq(X[-12:], Y[-12:])[0])
    assert fit.forecast(2).draws.time[0] == DATA.index[-1] + 1


def test_padding_changes_nothing():
    model, observations = bv.KernelVAR(1, PRIOR), observe(DATA)
    with runtime.computing():
        problem = model.prepare(observations, padding=9)
        padded = bv.Fit(estimate(model, observations, problem, problem.defaults))
    np.testing.assert_allclose(padded.forecast(2).draws, bv.fit(model, DATA).forecast(2).draws, rtol=1e-9)


def test_one_series_with_exog_and_no_intercept():
    fit = bv.fit(bv.KernelVAR(1, bv.priors.Diffuse(), intercept=False), DATA["a"], exog=DATA[["b"]])
    x, y = np.column_stack([X[:, 1], Y[:, 1]]), Y[:, :1]
    assert_means(fit, dense.means(lambda _: dense.diffuse(x, y), x, y, dense.gaussian(np.sqrt(40))))
    assert fit.forecast(1, exog=[[3.0]]).draws.shape == (2, 1000, 1, 1)


def test_a_saved_fit_draws_the_same_and_keeps_no_function(tmp_path):
    later = {"1995Q1": bv.priors.Diffuse()}
    fit = bv.fit(bv.KernelVAR(1, PRIOR, bandwidth=9, kernel=lambda u: np.exp(-u), later_priors=later), DATA)
    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    np.testing.assert_array_equal(loaded._reduced.at(3).coefs, fit._reduced.at(3).coefs)
    np.testing.assert_array_equal(loaded.forecast(2).draws, fit.forecast(2).draws)
    with pytest.raises(bv.ModelError, match="Pass kernel= again"):
        bv.fit(loaded.model, DATA)


def test_too_many_draws_are_refused_and_the_means_need_none():
    fit = bv.fit(bv.KernelVAR(1, PRIOR), DATA, num_samples=10**12)
    assert np.isfinite(fit.mean("coefs")).all()
    for ask in (lambda: fit.posterior, lambda: fit.forecast(1)):
        with pytest.raises(bv.ModelError, match="GB.*num_samples"):
            ask()


def test_all_dates_are_refused_where_one_fits(monkeypatch):
    monkeypatch.setattr(runtime, "available_memory", lambda: 1e8)
    fit = bv.fit(bv.KernelVAR(1, PRIOR), DATA, num_samples=25_000)
    assert fit.forecast(1).draws.shape == (2, 25_000, 1, 2)
    with pytest.raises(bv.ModelError, match="GB"):
        fit.posterior  # noqa: B018


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"kernel": [1, -1]}, "none negative"),
        ({"kernel": [[1, 1]]}, "one finite weight"),
        ({"kernel": lambda u: np.nan}, "one finite weight"),
        ({"kernel": [1, 1], "bandwidth": 3}, "takes no bandwidth"),
        ({"bandwidth": 0}, "bandwidth must be"),
        ({"bandwidth": [3, 4]}, "single number"),
        ({"bandwidth": bv.Optimize(5), "kernel": "flat"}, "no gradient"),
        ({"bandwidth": bv.Optimize(5), "kernel": lambda u: np.exp(-u)}, "jax.numpy"),
        ({"varying": "all"}, "both, coefs, cov"),
        ({"prior": bv.priors.TrainingSample()}, "Conjugate"),
        ({"later_priors": [PRIOR]}, "map dates to priors"),
        ({"later_priors": {"1995Q1": 3}}, "1995Q1"),
        ({"later_priors": {"1995Q1": PRIOR, "1995": PRIOR}}, "twice"),
        ({"prior": bv.priors.Diffuse(), "later_priors": {"1995Q1": bv.priors.Conjugate()}}, "Give it a number"),
        ({"prior": bv.priors.Diffuse(), "bandwidth": 2}, "At 1990Q2 .* Raise bandwidth"),
        ({"prior": bv.priors.Diffuse(), "one_sided": True, "varying": "coefs"}, "At 1990Q2"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(bv.ModelError, match=message):
        bv.fit(dataclasses.replace(bv.KernelVAR(1, PRIOR), **options), DATA)


def test_sampled_hyperparameters_are_refused():
    with pytest.raises(bv.ModelError, match="bv.Optimize"):
        bv.KernelVAR(1, bandwidth=bv.Sample(Gamma(2, 0.1), start=9.0))


def test_a_dummy_outside_the_window_is_refused_under_a_flat_prior():
    dummy = pd.Series(np.arange(41) == 38, DATA.index, float, "strike")
    model = bv.KernelVAR(1, bv.priors.Diffuse(), bandwidth=12, kernel="flat", intercept=False)
    with pytest.raises(bv.ModelError, match="At 1990Q2 .* collinear"):
        bv.fit(model, DATA["a"], exog=dummy)


def test_analysis_reads_each_dates_own_draws():
    fit, date = bv.fit(bv.KernelVAR(1, PRIOR), DATA), "1992Q3"
    var = fit._reduced.at(9)
    np.testing.assert_allclose(fit.volatility(at=date).draws.values.reshape(-1, 2) ** 2, var.cov[:, [0, 1], [0, 1]])
    response = fit.irf(1, at=date).draws.values.reshape(-1, 2, 2, 2)[:, 1]
    np.testing.assert_allclose(response, var.coefs[:, 1:].mT @ np.linalg.cholesky(var.cov))
    long_run, stable = fit.long_run_mean(at=date), var.largest_root() < 1
    assert long_run.diagnostics["unstable draws"].item() == (~stable).sum() > 0
    exact = np.linalg.solve(np.eye(2) - var.coefs[stable, 1:].mT, var.coefs[stable, 0, :, None])[..., 0]
    np.testing.assert_allclose(long_run.draws.values.reshape(-1, 2)[stable], exact)
