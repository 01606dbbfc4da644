import numpy as np
import pytest
import xarray as xr

import bvarjax as bv
from tests.analysis.fits import example, pooled


def test_summaries_taken_in_pieces_equal_numpy_s(monkeypatch):
    monkeypatch.setattr(
        "bvarjax.results.labelled.chunks", lambda count, _: (slice(i, i + 5) for i in range(0, count, 5))
    )
    result = example("drifting").volatility()
    values = pooled(result)
    np.testing.assert_allclose(result.quantile([0.1, 0.7]), np.quantile(values, [0.1, 0.7], axis=0))
    np.testing.assert_allclose(result.median(), np.median(values, axis=0))
    np.testing.assert_allclose(result.std(), values.std(axis=0))
    assert result.median().coords.equals(result.mean().coords)
    assert result.to_frame().loc[("1992Q1", "b"), "84%"] == pytest.approx(np.quantile(values[:, 6, 1], 0.84))
    with pytest.raises(bv.ModelError, match="between 0 and 1"):
        result.quantile([5, 95])


def test_selection_by_label():
    result = example("drifting").irf(4, at="all")
    part = result.sel(time=slice("1991", "1992"), variable="b", shock=["c", "a"], horizon=slice(1, 2))
    assert part.draws.dims == ("chain", "draw", "time", "horizon", "shock")
    np.testing.assert_array_equal(pooled(part), pooled(result)[:, 2:10, 1:3, 1][..., [2, 0]])
    one = result.sel(time="1991-02-15", variable="b", shock="a", horizon=0)
    assert one.to_frame().shape == (1, 7) and one.median() == np.median(pooled(result)[:, 2, 0, 1, 0])
    for labels, message in (({"shocks": "a"}, "Did you mean 'shock'"), ({"time": "2020"}, "outside")):
        with pytest.raises(bv.ModelError, match=message):
            result.sel(**labels)


def test_any_posterior_variable_as_draws():
    fit = example("drifting")
    xr.testing.assert_identical(fit.draws("cov").draws, fit.posterior["cov"])
    np.testing.assert_array_equal(pooled(fit.draws("coefs", at="1992Q1"))[:, 0], fit._reduced.at(6).coefs)
    with pytest.raises(bv.ModelError, match="Did you mean 'coefs'"):
        fit.draws("coef")


def test_draws_made_on_demand_are_asked_for_only_at_the_dates_wanted(monkeypatch):
    fit, whole, asked = example("drifting"), example("drifting")._reduced, []
    del fit._estimate.draws["cov"]
    monkeypatch.setattr(fit._reduced, "at", lambda date: asked.append(date) or whole.at(date))
    np.testing.assert_array_equal(pooled(fit.draws("cov", at="1992Q1"))[:, 0], whole.at(6).cov)
    for method in (fit.volatility, fit.long_run_mean, fit.persistence):
        method(at="1992Q1")
    assert asked == [6] * 4
    np.testing.assert_array_equal(fit.posterior["cov"], whole.estimate.draws["cov"])


def test_covariances_too_large_to_hold_stay_out_of_the_posterior(monkeypatch):
    fit, whole = example("drifting"), example("drifting")._reduced
    del fit._estimate.draws["cov"]
    monkeypatch.setattr(fit._reduced, "at", whole.at)
    monkeypatch.setattr("bvarjax.results.labelling._OPTIONAL_NUMBERS", 10)
    assert list(fit.posterior) == ["coefs"] and "fit.draws" in fit.posterior.attrs["omitted"]
