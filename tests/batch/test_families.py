"""What a backtest relies on in every family of models: no look-ahead, and padding that changes nothing."""

import numpy as np
import pytest
import xarray as xr
from numpyro.diagnostics import effective_sample_size

import bvarjax as bv
from tests.batch.samples import TUNED, simulated

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")


def family(name, model, columns="ab", slow=True):
    return pytest.param(model, simulated(0, columns=columns), id=name, marks=[pytest.mark.slow] * slow)


FAMILIES = [
    family("conjugate", TUNED, slow=False),
    family("kernel", bv.KernelVAR(1, TUNED.prior), slow=False),
    family("ssvs", bv.BVAR(1, bv.priors.SSVS())),
    family("tvp", bv.TVPVAR(1, bv.priors.TrainingSample(size=12))),
    family("favar", bv.FAVAR(1, ["a"], TUNED), "abcde"),
    family("dfm", bv.DFM(1, 1, prior=TUNED.prior), "abcde"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "data"), FAMILIES)
def test_changing_the_data_after_an_origin_changes_nothing_forecast_from_it(model, data):
    options = {"start": "2014Q2", "horizons": 2, "num_samples": 20, "num_warmup": 20, "progress": False}
    changed = data.copy()
    changed.loc["2014Q2":] = 30 * simulated(1, columns=data.columns).loc["2014Q2":]
    before, after = (bv.backtest({"m": model}, table, **options) for table in (data, changed))
    made = [result.forecasts[["forecast", "std"]] for result in (before, after)]
    assert np.isfinite(made[0].isel(origin=0).to_dataarray("moment")).all()
    xr.testing.assert_identical(made[0].isel(origin=0), made[1].isel(origin=0))
    assert before.hyperparameters.iloc[0].equals(after.hyperparameters.iloc[0])
    assert (made[0].isel(origin=1, horizon=0) != made[1].isel(origin=1, horizon=0)).to_dataarray("moment").all()


def features(fit):
    """Forecasts and the whole posterior, paths at their two ends, over (chain, draw, feature)."""
    arrays = [fit.forecast(2).draws]
    for name, draws in fit.posterior.items():
        if not name.startswith("accept_"):
            arrays.append(draws.isel(time=[0, -1], missing_dims="ignore"))
    flat = np.concatenate([array.values.reshape(*array.shape[:2], -1) for array in arrays], axis=2)
    return flat.astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "data"), FAMILIES)
def test_padding_changes_no_posterior(model, data):
    options = {"num_samples": 2000, "progress": False}
    padded = bv.fit_many(model, [data.iloc[:30], data.iloc[:59]], **options)[0]
    alone = bv.fit(model, data.iloc[:30], **options)
    ours, theirs = features(padded), features(alone)
    for quantile in (0.25, 0.75):
        threshold = np.quantile(np.concatenate([ours, theirs]), quantile, axis=(0, 1))
        below = [1.0 * (draws <= threshold) for draws in (ours, theirs)]
        np.testing.assert_array_equal(*(np.ptp(flags, axis=(0, 1)) > 0 for flags in below))
        below = [flags[:, :, np.ptp(flags, axis=(0, 1)) > 0] for flags in below]
        error = np.sqrt(sum(flags.var(axis=(0, 1)) / effective_sample_size(flags) for flags in below))
        assert np.abs((below[0] - below[1]).mean(axis=(0, 1)) / error).max() < 4.5
