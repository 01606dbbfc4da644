"""`monitor="forecast"`: on a chain whose slow parameter no forecast depends on, and on every family's saved fit."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.core.design import Labels
from bvarjax.core.estimate import Settings
from bvarjax.core.model import Model, Problem
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Sampler
from bvarjax.inference import mixing
from bvarjax.numerics import random
from bvarjax.results.monitoring import Forecasts
from tests.batch.samples import simulated
from tests.fixtures.make import MODELS

DATA = simulated(0, columns="a")
pytestmark = pytest.mark.filterwarnings("error::bvarjax.ConvergenceWarning")


class _Toy(Model):
    """An AR(1) without intercept. Its coefficient, its log variance and an idle parameter are AR(1) chains."""

    roots: tuple = (0.0, 0.0, 0.999)

    def prepare(self, observations, padding=0):
        coords = Labels.of(observations.series.columns, [], observations.series.index, 1, False).coords()
        dims = {"coefs": ("regressor", "equation"), "cov": ("variable", "variable2")}
        return Problem(_Toy(), np.array(self.roots), dims, coords, Settings(1000, 50))

    def sampler(self, context):
        def block(key, state, roots):
            return roots * state + jnp.sqrt(1 - roots**2) * random.normal(key, (3,))

        def record(state, roots):
            return {"coefs": 0.5 + 0.1 * state[None, :1], "cov": jnp.exp(state[None, 1:2]), "idle": state[2]}

        return Sampler(lambda key, roots: random.normal(key, (3,)), [block], record)

    def reduce(self, estimate):
        return ReducedForm(estimate, 1, False)


def test_the_warning_about_a_parameter_says_whether_the_forecasts_can_be_used():
    with pytest.warns(bv.ConvergenceWarning, match="for idle .* The forecasts can be used"):
        bv.fit(_Toy(), DATA)
    with pytest.warns(bv.ConvergenceWarning, match="for cov .* The forecasts cannot be used yet"):
        bv.fit(_Toy((0.0, 0.999, 0.0)), DATA)


@pytest.mark.parametrize(("roots", "name"), [((0.999, 0.0, 0.0), "means"), ((0.0, 0.999, 0.0), "variances")])
def test_slow_means_or_variances_are_named(roots, name):
    with pytest.warns(bv.ConvergenceWarning, match=f"for forecast {name} .* cannot be used yet"):
        bv.fit(_Toy(roots), DATA, monitor="forecast")


def test_min_ess_waits_for_the_forecasts_alone_and_the_fit_remembers_that(tmp_path):
    fit = bv.fit(_Toy((0.9, 0.0, 0.9999)), DATA, min_ess=300, monitor="forecast")
    r_hat, ess = mixing.r_hat_and_bulk_ess(fit.posterior["coefs"].values[None, :, :, 0, 0])
    assert ess >= 300 and r_hat < 1.01
    fit.save(tmp_path / "fit.nc")
    tables = bv.load(tmp_path / "fit.nc").extend(10).diagnostics().tables
    assert tables["Convergence"].ess["idle"] < 50 < tables["Convergence of the forecasts"].ess.min()


def test_batches_take_it_and_a_backtest_takes_it_by_model():
    (fit,) = bv.fit_many(_Toy(), [DATA], min_ess=100, monitor="forecast")
    assert fit.posterior.sizes["draw"] < 1000
    models, own = {"quick": _Toy(), "whole": _Toy(), "ols": bv.OLS(1)}, {"whole": {"monitor": "parameters"}}
    with pytest.warns(bv.ConvergenceWarning, match="2 of 6 items.*\n.*'whole at .* can be used"):
        result = bv.backtest(models, DATA, start=DATA.index[-2], monitor="forecast", settings=own)
    ess = result.convergence["ess"].unstack()
    assert list(ess.index) == ["quick", "whole"] and ess.loc["whole"].max() < 100 < 1000 < ess.loc["quick"].min()


def test_another_monitor_is_refused():
    with pytest.raises(bv.ModelError, match="Did you mean 'forecast'"):
        bv.fit(_Toy(), DATA, monitor="forecasts")


@pytest.mark.parametrize("name", MODELS)
def test_every_family_has_monitored_moments_about_its_own_forecasts(name):
    """With many copies of one draw, the simulated paths have that draw's mean and variance."""
    estimate, count = bv.load(Path(__file__).parents[1] / "fixtures" / f"{name}.nc")._estimate, 2000
    draws = {key: np.repeat(each[:1, :1], count, axis=1) for key, each in estimate.draws.items()}
    estimate = dataclasses.replace(estimate, draws=draws, settings=Settings(count, num_chains=1))
    fit, watched = bv.Fit(estimate), Forecasts((2,))(estimate).draws
    fit = fit.unit(fit.units[0]) if name == "panel" else fit
    paths = fit.forecast(2, drift=False, variables="var" if name == "trends" else None).draws.values[0, :, 1]
    means, variances = (each[0, :, : paths.shape[1]] for each in watched.values())
    assert (abs(paths.mean(0) - means.mean(0)) < 4 * paths.std(0) / np.sqrt(count)).all()
    if getattr(fit.model, "tails", None) is None:  # Their scales are in the paths, and not in the held variances.
        errors = (paths - means) ** 2 / variances
        assert (abs(errors.mean(0) - 1) < 4 * np.sqrt(2 / count)).all()
