"""RegimeVAR as its users meet it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.models.regimes import labels

SHORT = {"num_samples": 1000, "num_warmup": 300}
DATES = pd.period_range("1960Q1", periods=241, freq="Q")
PATH = np.arange(len(DATES)) // 20 % 3 == 0  # It ends in the rarer regime.


def simulated(shift=3.0, sd=2.0):
    rng, y = np.random.default_rng(0), np.zeros((len(DATES), 2))
    for t in range(1, len(y)):
        y[t] = [[0.3, 0.0], [0.2, 0.5]] @ y[t - 1] + [shift * PATH[t], 0] + sd ** PATH[t] * rng.standard_normal(2)
    return pd.DataFrame(y, DATES, ["a", "b"])


def converged(fit):
    table = fit.diagnostics().tables["Convergence"]
    return table["r_hat"].max() < 1.02 and table["ess"].min() > 400


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.RegimeVAR(1), simulated(), **SHORT)


@pytest.mark.slow
def test_regimes_and_their_parameters_are_found(fit):
    chances = fit.regime_probabilities()
    assert chances.index.equals(DATES[1:]) and np.allclose(chances.sum(axis=1), 1)
    assert np.mean((chances[1] > 0.5) == PATH[1:]) > 0.97
    assert fit.posterior["regime"].dims == ("chain", "draw", "time")
    np.testing.assert_allclose(fit.mean("regime_coefs").sel(regressor="const"), [[0, 0], [3, 0]], atol=0.6)
    np.testing.assert_allclose(fit.mean("regime_cov"), [np.eye(2), 4 * np.eye(2)], rtol=0.3, atol=0.6)
    stays = np.diagonal(fit.posterior["transition"], axis1=2, axis2=3)
    np.testing.assert_allclose(fit.durations().draws, 1 / (1 - stays))
    assert np.ptp(fit.posterior["regime_coefs"].sel(regressor="a.l1").to_numpy(), axis=2).max() == 0
    assert fit.volatility(variables="a").mean()[:, 0].to_series().groupby(PATH[1:]).mean().round().tolist() == [1, 2]
    assert "Coefficients in regime 1: posterior mean" in fit.summary().tables


def test_forecasts_draw_future_regimes(fit):
    """Given a draw, the mean of y times each regime's indicator follows a linear recursion."""
    coefs, moves, path = (fit._estimate.pooled(name) for name in ("regime_coefs", "transition", "regime"))
    joint, forecast = np.eye(2)[path[:, -1], :, None] * np.r_[1, fit.data.iloc[-1]], fit.forecast(24)
    for step in range(24):
        joint = moves.mT @ joint
        joint[..., 1:] = (joint[:, :, None] @ coefs)[:, :, 0]
        gap = forecast.mean()[step] - joint[..., 1:].sum(axis=1).mean(axis=0)
        assert (abs(gap) < 4 * forecast.std()[step] / np.sqrt(len(path))).all()
    np.testing.assert_allclose(fit.regime_probabilities(24).iloc[-1], joint[..., 0].mean(axis=0))
    assert fit.regime(1).forecast(24).mean()[-1, 0] > forecast.mean()[-1, 0] + 2


def test_responses_by_regime_are_those_of_each_regimes_var(fit):
    responses, posterior = fit.regime_irf(4), fit.posterior
    assert responses.draws.dims == ("chain", "draw", "regime", "horizon", "variable", "shock")
    impact = np.linalg.cholesky(posterior["regime_cov"].values)
    np.testing.assert_allclose(responses.sel(horizon=1).draws, posterior["regime_coefs"].values[..., 1:, :].mT @ impact)
    assert len(responses.plot().axes) == 4 and len(responses.plot(regime=1, shocks="a").axes) == 2
    assert [ax.get_title() for ax in fit.plot_regimes("b").axes[:2]] == ["regime 0", "regime 1"]
    with pytest.raises(bv.ModelError, match="regime 0 of bv.RegimeVAR.*no prior of its own"):
        fit.regime(0).evidence()


def test_newer_data_inform_the_regimes(fit):
    """The sample's last spell has only begun, and these rows say that it has ended, or goes on."""
    for level, regime in ([0.0, 0.0], 0), ([5.0, 2.0], 1):
        newer = fit.update(pd.DataFrame([level] * 5, DATES[-5:] + 5, ["a", "b"]))
        chances = newer.regime_probabilities()
        assert chances.index[-1] == DATES[-1] + 5 and chances[regime].iloc[-1] > 0.9
        assert abs(chances - fit.regime_probabilities()).dropna()[:-5].max(axis=None) < 0.08
        assert abs(newer.forecast(1).median() - newer.regime(regime).forecast(1).median()).max() < 0.4
    assert newer.posterior.identical(fit.posterior)


def test_labels_agree_when_the_first_series_mean_does_not_tell_the_regimes_apart():
    fit = bv.fit(bv.RegimeVAR(1), simulated(shift=0.0, sd=4.0), **SHORT)
    variances = fit.posterior["regime_cov"].to_numpy()[..., 0, 0]
    assert len(np.unique(variances.argmax(axis=-1))) == 1
    assert (fit.regime_probabilities().max(axis=1) > 0.9).mean() > 0.9


def test_only_draws_that_divide_the_dates_as_the_others_do_are_relabelled(fit):
    estimate, swap = fit._estimate, np.where(np.arange(2000)[:, None] % 3, [0, 1], [1, 0])
    pooled = {name: estimate.pooled(name).copy() for name in estimate.draws}
    pooled["regime"][1] = np.arange(240) == 30  # One date of its own in regime 1 is another division.
    swapped = {name: each.reshape(2, 1000, *each.shape[1:]) for name, each in labels.relabelled(pooled, swap).items()}
    mended = labels.agreed(dataclasses.replace(estimate, draws=swapped))
    for name, expected in pooled.items():
        np.testing.assert_array_equal(mended.pooled(name), expected)


def test_saving_and_extending_give_the_longer_run(fit, tmp_path):
    bv.fit(bv.RegimeVAR(1), simulated(), num_samples=600, num_warmup=300).save(tmp_path / "fit.nc")
    longer = bv.load(tmp_path / "fit.nc").extend(400)
    assert longer.posterior.identical(fit.posterior) and longer.regime_probabilities().equals(
        fit.regime_probabilities()
    )
    fit.regime(1).save(tmp_path / "regime.nc")
    assert bv.load(tmp_path / "regime.nc").forecast(3).draws.identical(fit.regime(1).forecast(3).draws)


def test_rescaling_and_shifting_a_series_changes_nothing_else(fit):
    other = bv.fit(bv.RegimeVAR(1), simulated() * [100, 0.01] + [500, -7], **SHORT)
    assert other.regime_probabilities().equals(fit.regime_probabilities())
    np.testing.assert_allclose(other.forecast(4).draws, fit.forecast(4).draws * [100, 0.01] + [500, -7], rtol=1e-6)


def test_mistakes_are_named(fit):
    for arguments, message in [
        ({"regimes": 0}, "regimes must be a whole number"),
        ({"switching": "variance"}, "switching.*'variance'"),
        ({"switching": ()}, "switching is empty"),
        ({"intercept": False}, "no intercept to switch"),
        ({"lag_shift_var": bv.Optimize(0.1)}, "lag_shift_var has no closed form"),
    ]:
        with pytest.raises(bv.ModelError, match=message):
            bv.RegimeVAR(1, **arguments)
    with pytest.raises(bv.DataError, match="too few dates for regimes=3: the sample has 19 .* needs 21"):
        bv.fit(bv.RegimeVAR(1, 3), simulated()[:20])
    with pytest.raises(bv.ModelError, match="regime is limited to 1"):
        fit.regime(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.study
def test_a_spare_regime_does_no_harm_and_the_evidence_counts_against_it():
    """The sample ends within a spell: a new spell's first date could as well open a new regime."""
    fits = {count: bv.fit(bv.RegimeVAR(1, count), simulated()[:230], **SHORT) for count in (1, 2, 3)}
    evidence = bv.compare(fits, effort=0.25)["log_marginal_likelihood"]
    assert evidence.idxmax() == 2 and evidence[1] < evidence[3] - 20
    ours, spare = (fits[count].forecast(8) for count in (2, 3))
    assert np.sort((fits[3].regime_probabilities() > 0.5).sum())[0] < 5  # Two labels keep the two real regimes.
    assert (abs(ours.mean() - spare.mean()) < 0.3 * ours.std()).all()
    np.testing.assert_allclose(spare.std(), ours.std(), rtol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_it_takes_gaps_tails_regressors_scenarios_and_backtests():
    data, exog = (
        simulated(),
        pd.DataFrame({"z": np.sin(np.arange(245))}, pd.period_range("1960Q1", periods=245, freq="Q")),
    )
    holed = data.mask(np.arange(len(data))[:, None] == [50, 240])
    model = bv.RegimeVAR(1, tails=bv.tails.StudentT(), missing="estimate")
    fit = bv.fit(model, holed, exog=exog[:241], num_samples=200, num_warmup=200)
    assert np.mean((fit.regime_probabilities()[1] > 0.5) == PATH[1:]) > 0.95
    for each in fit, fit.regime(0):
        scenario = each.forecast(4, exog=exog[241:], conditions={"a": {"2020Q3": 1.0}})
        np.testing.assert_allclose(scenario.sel(time="2020Q3", variable="a").draws, 1.0)
    models = {"regimes": bv.RegimeVAR(1), "ols": bv.OLS(1)}
    # Within a spell, knowing the regime pays. The next spell starts in 2020Q1.
    result = bv.backtest(models, data, start="2010Q3", end="2019Q4", step=2, num_samples=200, num_warmup=200)
    assert result.relative("ols")["joint_log_score"].sel(model="regimes").item() > 0


@pytest.mark.slow
@pytest.mark.study
def test_hamiltons_recessions_are_found_at_the_default_settings(shared):
    fit = bv.fit(bv.RegimeVAR(4), bv.read(shared / "data/hamilton_gnp.csv"))
    recession = fit.regime_probabilities()[0]
    assert recession["1974Q1":"1975Q1"].min() > 0.75 and recession["1981Q4":"1982Q3"].min() > 0.75
    assert recession["1963":"1966"].max() < 0.5 and converged(fit)
