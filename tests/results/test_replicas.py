"""`Fit.simulate`: replicas of the sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvarjax as bv
from replications import horizon_loss
from tests.fixtures.make import FOLDER

DATA = bv.datasets.us_macro()[["inflation", "unemployment", "tbill"]][:60]


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.BVAR(2), DATA, num_samples=200)


def test_each_replica_follows_its_own_draw_from_the_initial_lags(fit):
    replicas = fit.simulate()
    assert replicas.draws.dims == ("chain", "draw", "time", "variable")
    pd.testing.assert_frame_equal(replicas.history, DATA[2:], check_names=False)
    y = np.hstack([np.broadcast_to(DATA[:2], (400, 2, 3)), replicas.draws.to_numpy().reshape(400, 58, 3)])
    coefs, cov = (fit.posterior[name].to_numpy().reshape(400, -1, 3) for name in ("coefs", "cov"))
    errors = y[:, 2:] - np.dstack([np.ones((400, 58)), y[:, 1:-1], y[:, :-2]]) @ coefs
    shocks = np.linalg.solve(np.linalg.cholesky(cov), errors.mT)
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 1e-4 and stats.kstest(shocks[:, 0, 0], "norm").pvalue > 1e-4


def test_the_seed_decides_the_shocks_and_the_selection_does_not(fit):
    whole = fit.simulate().draws
    assert whole.sel(variable=["tbill"]).equals(fit.simulate(variables="tbill").draws)
    assert not np.allclose(whole, fit.simulate(seed=1).draws)


def test_the_plot_has_the_data_and_three_replicas_on_one_scale(fit):
    axes = fit.simulate().plot(variables=["tbill"]).axes
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), DATA["tbill"][2:])
    assert len(axes) == 4 and len({ax.get_ylim() for ax in axes}) == 1


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_every_family_has_replicas(path):
    fit = bv.load(path)
    replicas = (fit.unit("late") if path.stem == "panel" else fit).simulate()
    assert np.isfinite(replicas.draws).all() and replicas.history.shape == replicas.draws.shape[2:]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_series_of_lower_frequency_is_replicated_as_it_is_observed():
    dates = pd.period_range("2000-01", periods=150, freq="M")
    months = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2)), dates, ["a", "b"])
    months["b"] = (10 + months["b"]).rolling(3).sum().where(months.index.month % 3 == 0)
    replicas = bv.fit(bv.BVAR(1, aggregation={"b": "sum"}), months, num_samples=200, num_warmup=200).simulate()
    assert np.abs(replicas.median().sel(variable="b")[2:] - 30).max() < 1.5


@pytest.mark.slow
@pytest.mark.study
def test_the_loss_at_four_quarters_falls_below_that_of_the_marginal_likelihood_s_choice(x64):
    table = horizon_loss.compared(bv.datasets.us_macro()[list(DATA)])
    assert table.loc["RMSE at 4, to 1999"].is_monotonic_decreasing
