import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.identify import Cholesky, Generalized, LongRun, Proxy, Signs
from tests.analysis.fits import COEFS, COV, KINDS, example, made, pooled, simulated

SIGNS = Signs({"policy": {"c": "+", "a": "-", "b": 0}})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "identification", [Cholesky(["c", "a", "b"]), LongRun(), SIGNS, Proxy(simulated(30)[1][:, 0], "a")]
)
@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_contributions_and_baseline_add_up_to_the_data_in_every_draw(kind, identification):
    fit = example(kind, exog=True)
    result = fit.historical_decomposition(identification)
    assert result.draws.shock[-1] == "baseline"
    np.testing.assert_allclose(pooled(result).sum(axis=-1) - fit.data.to_numpy()[2:], 0, atol=1e-9)


@pytest.mark.parametrize("kind", ["constant", "panel"])
@pytest.mark.parametrize("identification", [Cholesky(), SIGNS])
def test_a_contribution_is_the_sum_of_responses_to_past_shocks(kind, identification):
    fit = example(kind)
    shocks, responses = pooled(fit.shocks(identification)), pooled(fit.irf(27, identification))
    found = pooled(fit.historical_decomposition(identification, at="1997Q2"))[:, 0, :, : shocks.shape[-1]]
    np.testing.assert_allclose(found, np.einsum("dhij,dhj->dij", responses, shocks[:, ::-1]), atol=1e-9)


def test_the_true_parameters_give_back_the_true_shocks():
    data, shocks = simulated(50)
    fit = made(np.tile(COEFS, (2, 1, 1)), np.tile(COV, (2, 1, 1)), data)
    np.testing.assert_allclose(pooled(fit.shocks())[1], shocks[2:])
    np.testing.assert_allclose(pooled(fit.residuals())[1], shocks[2:] @ np.linalg.cholesky(COV).T)


def test_drifting_shocks_use_each_date_s_parameters():
    fit = example("drifting", 2)
    y, draw = fit.data.to_numpy(), fit.posterior.isel(chain=1, draw=0)
    errors = y[2:] - np.einsum("tk,tkn->tn", np.column_stack([np.ones(28), y[1:-1], y[:-2]]), draw.coefs.values)
    expected = np.linalg.solve(np.linalg.cholesky(draw.cov.values), errors[..., None])[..., 0]
    np.testing.assert_allclose(pooled(fit.shocks())[1], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_fitted_values_and_residuals_add_up_to_the_data(kind):
    fit = example(kind, exog=True)
    np.testing.assert_allclose(pooled(fit.fitted()) + pooled(fit.residuals()) - fit.data.to_numpy()[2:], 0, atol=1e-10)


def test_a_panel_s_fitted_values_predict_its_noise():
    fit = example("panel", 2)
    panel, latent = fit._reduced.panel, fit._reduced.latent[0]
    noise = fit.data.to_numpy() - panel.offset - latent @ panel.loadings[0].T
    common = panel.offset[0] + panel.loadings[0] @ pooled(fit.fitted(variables="var"))[0, -1]
    np.testing.assert_allclose(pooled(fit.fitted())[0, -1], common + (panel.noise_coefs[0] * noise[-2:-5:-1]).sum(0))


def test_missing_panel_values_leave_no_gaps():
    fit = example("panel")
    fit._estimate.observations.series.iloc[[5, -1], 0] = np.nan
    for result in (fit.historical_decomposition(), fit.residuals(), fit.fitted(), fit.forecast(2, cumulate=True)):
        assert np.isfinite(pooled(result)).all()


def test_a_draw_keeps_its_rotation_when_only_the_scale_of_the_errors_drifts():
    fit, signs = example(), Signs(SIGNS.restrictions, reweight=False)
    var, scale = fit._reduced.at(0), np.linspace(1, 3, 28)[:, None]
    scaled = made(np.repeat(var.coefs[:, None], 28, axis=1), var.cov[:, None] * scale[..., None] ** 2, fit.data)
    np.testing.assert_allclose(pooled(scaled.shocks(signs)) * scale, pooled(fit.shocks(signs)), atol=1e-9)


def test_correlated_shocks_have_no_decomposition():
    with pytest.raises(bv.ModelError, match="uncorrelated"):
        example().historical_decomposition(Generalized())


def test_a_series_called_baseline_keeps_its_shock():
    fit = made(np.tile(COEFS, (2, 1, 1)), np.tile(COV, (2, 1, 1)), simulated(9)[0].rename(columns={"b": "baseline"}))
    assert list(fit.historical_decomposition().draws.shock) == ["a", "baseline", "c", "(baseline)"]


@pytest.mark.slow
def test_a_long_decomposition_needs_little_beyond_its_output():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((7004, 5)), columns=list("abcde"))
    fit = made(0.03 * rng.standard_normal((1000, 21, 5)), np.tile(np.eye(5) + 1, (1000, 1, 1)), data, lags=4)
    tracemalloc.start()
    result = fit.historical_decomposition()
    total = result.mean().sum("shock")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"output {result.draws.nbytes / 1e6:,.0f} MB, peak {peak / 1e6:,.0f} MB")
    assert peak < result.draws.nbytes + 1e9
    np.testing.assert_allclose(total, data.iloc[4:], atol=1e-9)


@pytest.mark.parametrize("kind", ["constant", "panel"])
def test_an_exogenous_regressor_contributes_its_multipliers_times_its_past(kind):
    fit = example(kind, 4, exog=True)
    whole, split = fit.historical_decomposition(), fit.historical_decomposition(split_exog=True)
    past = fit._reduced.exog()[::-1, 0]
    expected = np.einsum("dhn,h->dn", pooled(fit.multipliers(len(past) - 1))[..., 0], past)
    assert list(split.draws.shock[-2:]) == ["z", "baseline"]
    np.testing.assert_allclose(pooled(split)[:, -1, :, -2], expected)
    np.testing.assert_allclose(pooled(split)[..., -2:].sum(axis=-1), pooled(whole)[..., -1])
    np.testing.assert_allclose(pooled(split)[..., :-2], pooled(whole)[..., :-1], atol=1e-12)
