"""Updates and news, against statsmodels' Kalman smoother at one draw's parameters."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import bvarjax as bv
from tests.models.missing.cases import as_of, factor, mixed, one_draw, panel, pooled
from tests.models.missing.dense import WEIGHTS


def smoothed(fit, data):
    """The fit's one draw as a state-space model of five months of its variables, and of any panel's noise."""
    var, count = fit._reduced.at(-1), data.shape[1]
    size = var.size + count * (var.measurement is not None)
    transition, cov = np.eye(5 * size, k=-size), np.zeros((size, size))
    for lag, coefs in enumerate(np.split(var.lag_coefs[0], var.lags)):
        transition[: var.size, lag * size : lag * size + var.size] = coefs.T
    cov[: var.size, : var.size], loadings, offset = var.cov[0], np.eye(count), np.zeros(count)
    if (seen := var.measurement) is not None:
        noise = np.arange(var.size, size)
        transition[noise, noise], cov[noise, noise] = seen.noise_coefs[0, 0], seen.noise_var[0]
        loadings, offset = np.hstack([seen.loadings[0], np.eye(count)]), seen.offset[0]
    weights = np.array([WEIGHTS["growth"] if name == "gdp" else np.eye(5)[0] for name in data])
    model = MLEModel(data.copy(), k_states=5 * size, k_posdef=size, initialization="approximate_diffuse")
    model["design"] = (weights[:, :, None] * loadings[:, None]).reshape(count, -1)
    model["obs_intercept"] = offset * weights.sum(axis=1)
    model["state_intercept"] = np.pad(var.constant[0], (0, 5 * size - var.size))
    model["transition"], model["selection"], model["state_cov"] = transition, np.eye(5 * size, size), cov
    return model.smooth([])


def blank_until(data, month):
    return data.reindex(pd.period_range(data.index[0], month))


def revised(data):
    data = data.copy()
    data.loc["2008-09", "gdp"] -= 0.4
    data.loc["2008-10", "consumption"] += 1.0
    return data


CASES = [
    pytest.param(mixed, lambda: revised(as_of("2009-01")), id="VAR"),
    pytest.param(factor, lambda: revised(panel("2009-01")), id="DFM", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("fit", "new"), CASES)
def test_news_is_that_of_statsmodels(fit, new):
    fit, new = one_draw(fit()), new()
    ours = fit.news(new, "gdp", "2009Q1", frequency="Q")
    old, later = (smoothed(fit, blank_until(data, "2009-03")) for data in (fit.data, new))
    theirs = later.news(old, impact_date="2009-03", impacted_variable="gdp", comparison_type="previous")
    table, details = ours.to_frame(), theirs.details_by_impact.droplevel([0, 1]).swaplevel()
    releases = table[table["kind"] == "release"]
    assert len(releases) == len(details) and len(table) == len(details) + 2
    for own, other in (
        ("impact", "impact"),
        ("weight", "weight"),
        ("expected", "forecast (prev)"),
        ("actual", "observed"),
    ):
        np.testing.assert_allclose(releases[own], details.loc[releases.index, other], atol=1e-5)
    total = theirs.impacts.iloc[0]
    np.testing.assert_allclose([ours.before, ours.after], total[["estimate (prev)", "estimate (new)"]], atol=1e-5)
    assert table.query("kind == 'revision'")["impact"].sum() == pytest.approx(total["impact of revisions"], abs=1e-5)


@pytest.mark.parametrize(("fit", "new"), CASES)
def test_an_update_draws_from_the_smoothed_distribution(fit, new):
    fit, new, count = one_draw(fit(), 3000), new().iloc[:-1], 3000
    new.loc["2008-12", "gdp"] = np.nan
    right = smoothed(fit, blank_until(new, "2009-03")).get_prediction(information_set="smoothed")
    draws = pooled(fit.update(new).forecast(3, frequency="Q", variables="gdp"))[..., 0]
    mean, sd = (
        values["gdp"].loc[["2008-12", "2009-03"]].to_numpy() for values in (right.predicted_mean, right.se_mean)
    )
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * sd / count**0.5).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=4 / (2 * count) ** 0.5)


def test_an_update_of_complete_data_continues_from_their_end(tmp_path):
    data = bv.datasets.us_macro()
    fit = bv.fit(bv.BVAR(2, bv.priors.Diffuse()), data.iloc[:-3, :3], exog=data["tbill"], num_samples=500)
    later = fit.update(data[-3:-1], exog=data[["tbill"]]).update(data, exog=data[["tbill"]])
    assert later.posterior.equals(fit.posterior) and later.data.equals(data.iloc[:, :3])
    x = np.r_[1, data.iloc[-1, :3], data.iloc[-2, :3], 0.5]
    errors = pooled(later.forecast(1, exog=[0.5]))[:, 0] - x @ pooled(fit.draws("coefs"))
    same_shocks = pooled(fit.forecast(1, exog=[0.5]))[:, 0]
    np.testing.assert_allclose(
        errors, same_shocks - np.r_[1, data.iloc[-4, :3], data.iloc[-5, :3], 0.5] @ pooled(fit.draws("coefs"))
    )
    later.save(tmp_path / "later.nc")
    assert bv.load(tmp_path / "later.nc").residuals().draws.equals(later.residuals().draws)
    for refused in (
        lambda: later.extend(10),
        later.evidence,
        later.sensitivity,
        lambda: later.forecast(1, exog=[0.5], method="direct"),
    ):
        with pytest.raises(bv.ModelError, match="before update"):
            refused()


def test_the_waterfall_runs_from_the_old_forecast_to_the_new():
    news = one_draw(mixed()).news(revised(as_of("2009-01")), "gdp", "2009Q1")
    [ax] = news.plot().axes
    assert [label.get_text() for label in ax.get_yticklabels()][:2] == ["old forecast", "revisions"]
    assert ax.patches[0].get_x() == pytest.approx(news.before)
    assert ax.patches[-1].get_x() + ax.patches[-1].get_width() == pytest.approx(news.after)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.drop(columns="gdp"), "lack the fit's series 'gdp'"),
        (lambda data: data.loc[:"2008-06"], "must reach that date"),
        (lambda data: data.loc["2009-01":], "must reach that date"),
        (lambda data: data.reset_index(drop=True), "not the fit's"),
        (lambda data: bv.transform(data, {"unemployed": "diff"}), "'unemployed' is .* in the new data"),
        (lambda data: data.assign(gdp=data["gdp"].ffill()), "'gdp' was changed .* quarterly values"),
        (lambda data: data.drop("2008-05").reindex(data.index), "lack the fit's value of 'consumption' at 2008-05"),
    ],
)
def test_data_that_do_not_continue_the_fits_are_refused(change, message):
    with pytest.raises(bv.DataError, match=message):
        mixed().news(change(as_of("2009-01")), "gdp", "2009Q1")
