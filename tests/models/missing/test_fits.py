import jax
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.design import Columns, Design
from bvarjax.data.frequencies import spacings
from bvarjax.data.observations import observe
from bvarjax.models.missing.stand_in import own_lags
from bvarjax.priors.scales import scales
from tests.models.missing import dense
from tests.models.missing.cases import MODEL, RULES, as_of, factor, fitted, mixed, panel, pooled


def assert_meets_the_data(fit, rules=RULES):
    imputed = fit.imputed()
    data, draws = fit.data.loc[imputed.draws.get_index("time")], pooled(imputed)
    for place, name in enumerate(data):
        seen = dense.aggregated(draws[..., place], rules.get(name, "last"))
        known = data[name].notna().to_numpy() & ~np.isnan(seen[0])
        assert known.sum() >= data[name].count() - 1
        np.testing.assert_allclose(seen[:, known] - data[name].to_numpy()[known], 0, atol=1e-10)
        assert (draws[:, data[name].isna(), place].std(axis=0) > 0).all()


def test_every_draw_meets_the_data_and_every_analysis_uses_it(tmp_path):
    fit = mixed()
    assert_meets_the_data(fit)
    assert fit.log_marginal_likelihood is None and fit.data.index[-1] == pd.Period("2008-11", "M")
    np.testing.assert_allclose(pooled(fit.historical_decomposition()).sum(-1), pooled(fit.imputed())[:, 3:], atol=1e-7)
    assert np.isfinite(pooled(fit.irf(4, bv.identify.Signs({"s": {"gdp": 1, "consumption": 1}})))).all()
    scenario = fit.forecast(3, conditions={"unemployed": {"2009-01": 930.0}})
    assert (scenario.sel(time="2009-01", variable="unemployed").draws == 930).all()
    fit.save(tmp_path / "fit.nc")
    asked = {"horizon": 4, "frequency": "Q", "units": "level"}
    assert bv.load(tmp_path / "fit.nc").forecast(**asked).draws.equals(fit.forecast(**asked).draws)
    with pytest.raises(bv.ModelError, match="complete data"):
        fit.forecast(2, method="direct")


def test_scales_come_from_the_observed_values(x64):
    data = as_of("2008-11")
    data.iloc[50:60, 0] = np.nan
    rows = own_lags(data, spacings(data, RULES), 2)[2:]
    noise = np.random.default_rng(0).normal(size=(len(rows), 9))
    design = Design(noise[:, :3], noise[:, 3:], np.ones(len(rows)), Columns(3, 2, False, 0), rows)
    measured = jax.jit(scales)(design)

    def residual_var(values, lags):
        windows = pd.DataFrame(np.lib.stride_tricks.sliding_window_view(values, lags + 1)).dropna().to_numpy()
        return np.linalg.lstsq(np.c_[windows[:, :-1], np.ones(len(windows))], windows[:, -1])[1][0] / len(windows)

    right = residual_var(data["consumption"], 2), residual_var(data["unemployed"], 2)
    np.testing.assert_allclose(measured.residual_var, [*right, 9 / 19 * residual_var(data["gdp"].dropna(), 4)])
    assert measured.persistent.tolist() == [0, 1, 0]


def test_complete_data_keep_their_closed_form():
    with runtime.computing():
        assert bv.BVAR(2, missing="estimate").prepare(observe(bv.datasets.us_macro())).independent


def _moved(data):
    return data.assign(gdp=data["gdp"].shift(-2))


def _unrecorded(data):
    return pd.DataFrame(data.to_numpy(), data.index, data.columns)


@pytest.mark.filterwarnings("ignore::bvarjax.DataWarning")
@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (bv.BVAR(2), lambda data: data, "'gdp' is missing at .*missing=\"estimate\".*aggregation"),
        (MODEL, lambda data: data.assign(gdp=np.nan), "'gdp' has no values"),
        (MODEL, _moved, "'gdp' is quarterly and has a value at 1985-04.*1985-06"),
        (MODEL, lambda data: _unrecorded(_moved(data)), "'gdp' is quarterly and has a value at 1985-04"),
        (MODEL, lambda data: _unrecorded(data).assign(gdp=data["unemployed"][::5] ** 2), "'gdp' has a value every 5"),
        (MODEL, lambda d: _unrecorded(d).set_axis(pd.period_range("2000", periods=len(d), freq="W")), "'gdp'.*divide"),
        (MODEL, lambda data: data.rename(columns={"gdp": "GDP"}), "aggregation names 'gdp'.*'GDP'"),
        (MODEL, lambda data: data.iloc[-14:], "'gdp' has only .* too few"),
        (bv.BVAR(2, missing="estimate"), lambda data: data, "'gdp' is quarterly.*aggregation="),
        (bv.DFM(1, 1), lambda data: data, "'gdp' is quarterly.*aggregation="),
    ],
)
def test_bad_data_are_named(model, change, message):
    with pytest.raises((bv.DataError, bv.ModelError), match=message):
        bv.fit(model, change(as_of("2008-11")))


def test_bad_arguments_and_the_trimming_name_the_options():
    with pytest.raises(bv.ModelError, match="'estimate'"):
        bv.TVPVAR(2, missing="estimated")
    with pytest.raises(bv.ModelError, match=r"aggregation\['gdp'\] cannot be 'average'"):
        bv.BVAR(2, aggregation={"gdp": "average"})
    with pytest.raises(bv.ModelError, match="FAVAR itself"):
        bv.FAVAR(1, var=MODEL)
    with pytest.warns(bv.DataWarning, match='missing="estimate"'):
        observe(as_of("2008-11").iloc[:, :2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_padding_and_units_do_not_change_the_draws():
    data = as_of("2008-11")
    fits = bv.fit_many(MODEL, {"long": as_of("2009-08"), "short": data}, num_samples=4, num_warmup=0, progress=False)
    alone = fitted(MODEL, 100 * data, num_samples=4, num_warmup=0, seed=fits["short"]._estimate.settings.seed)
    np.testing.assert_allclose(pooled(alone.imputed()), 100 * pooled(fits["short"].imputed()), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        bv.BVAR(2, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), tails=bv.tails.Outliers(), aggregation=RULES),
        bv.TVPVAR(1, bv.priors.TrainingSample(60, k_q=0.01), None, aggregation=RULES),
    ],
    ids=["volatility and tails", "drift"],
)
def test_other_parts_take_incomplete_data(model):
    data = as_of("2008-11")
    data.loc["2001-09":"2001-10", ["consumption", "unemployed"]] = np.nan
    fit = fitted(model, data, num_samples=100)
    assert_meets_the_data(fit)
    data = data.reindex(as_of("2009-01").index).fillna(as_of("2009-01").loc["2008":])
    assert_meets_the_data(later := fit.update(data))
    assert later.volatility().draws.get_index("time")[-1] == data.index[-1]
    assert np.isfinite(pooled(later.forecast(3, frequency="Q"))).all()


@pytest.mark.slow
def test_a_factor_model_meets_its_data_before_and_after_an_update():
    assert_meets_the_data(factor())
    assert_meets_the_data(later := factor().update(panel("2009-02")))
    last = pooled(later.imputed(at="2009-02"))
    np.testing.assert_array_equal(last, pooled(later.imputed())[:, -1:])
    # The forecast continues the imputed noise.
    posterior, common = later.posterior.stack(all=("chain", "draw")), pooled(later.imputed(variables="var"))[:, -1]
    noise = last[:, 0] - posterior["offset"].T.to_numpy() - posterior["loadings"][:, 0].T.to_numpy() * common
    np.testing.assert_allclose(later._reduced.last_noise()[:, 0], noise, atol=1e-10)
