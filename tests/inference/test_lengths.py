"""Running to an effective sample size or a deadline, resuming, and extending: on a toy chain, then on real models."""

import dataclasses
import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.core.model import Model, Problem
from bvarjax.core.sampler import Sampler
from bvarjax.data.observations import observe
from bvarjax.inference import chains, convergence, lengths, mixing
from bvarjax.numerics import random
from tests.batch.samples import DIFFUSE, TUNED, simulated

DATA = simulated(0)
pytestmark = pytest.mark.filterwarnings("ignore:.*Run longer")


class _Autoregression(Model):
    """A chain with a known autocorrelation, whose draws carry the number of their sweep."""

    root: float = 0.98
    apart: float = 0.0  # the spread of the chains' levels, which they never leave

    def prepare(self, observations, padding=0):
        return Problem(_Autoregression(), np.array([self.root, self.apart]), {}, {}, Settings(200, 50))

    def sampler(self, context):
        def block(key, state, data):
            return state[0] + 1, data[0] * state[1] + random.normal(key, (3,)), state[2]

        def record(state, data):
            return {"accept_sweep": state[0], "x": state[1] + data[1] * state[2]}

        return Sampler(lambda key, data: (0, jnp.zeros(3), random.normal(key)), [block], record)


SLOW = _Autoregression()


def fitted(model=SLOW, **options):
    return bv.fit(model, DATA, progress=False, **options)._estimate


def assert_same(one, other):
    assert one.settings == other.settings and one.status == other.status
    np.testing.assert_equal(one.draws, other.draws)


@pytest.fixture
def interrupt(monkeypatch):
    """Has a run saved after every short round, and fail once it is past a given sweep."""

    def after(sweeps):
        run = chains.Chains.run

        def failing(self, position, until, count):
            if position.sweeps > sweeps:
                monkeypatch.setattr(chains.Chains, "run", run)
                raise RuntimeError("killed")
            return run(self, position, min(until, position.sweeps + sweeps // 3), count)

        monkeypatch.setattr(lengths, "_SAVE_SECONDS", 0.0)
        monkeypatch.setattr(lengths, "_SAVE_SHARE", 1e9)
        monkeypatch.setattr(chains.Chains, "run", failing)

    return after


def test_min_ess_is_reached_in_bounded_memory_by_the_draws_of_a_plain_run():
    result = fitted(min_ess=300)
    r_hat, bulk = mixing.r_hat_and_bulk_ess(result.draws["x"].transpose(2, 0, 1))
    assert bulk.min() >= 300 and r_hat.max() < 1.01
    assert result.settings.thin >= 8 and result.settings.num_samples < 2000  # A draw is worth 1/99 of an exact one.
    assert_same(result, fitted(**result.settings._asdict()))


def test_a_run_that_is_good_enough_is_not_lengthened():
    assert fitted(_Autoregression(0.0), num_samples=2000, min_ess=100).settings == Settings(2000, 50)


def test_chains_in_separate_modes_end_the_run_with_a_warning():
    with pytest.warns(bv.ConvergenceWarning, match="out of reach.*separate modes"):
        result = fitted(_Autoregression(0.0, 100.0), min_ess=100)
    assert result.status["stopped early"] == "the chains do not mix"


def test_at_max_seconds_the_draws_so_far_are_returned_and_can_be_extended():
    fitted(num_samples=1)
    with pytest.warns(bv.ConvergenceWarning, match=r"max_seconds=0.5.* of 1,000,000 draws"):
        cut = fitted(num_samples=10**6, thin=100, max_seconds=0.5)
    count = cut.settings.num_samples
    assert cut.draws["accept_sweep"].tolist() == [list(50 + 100 * np.arange(1, count + 1))] * 2
    assert_same(bv.Fit(cut).extend(3)._estimate, fitted(num_samples=count + 3, thin=100))


def test_time_that_ends_in_warm_up_still_gives_draws_and_says_so(tmp_path):
    with pytest.warns(bv.ConvergenceWarning, match="during warm-up"):
        assert fitted(max_seconds=1e-9, checkpoint=tmp_path).draws["x"].shape == (2, 10, 3)
    assert_same(fitted(checkpoint=tmp_path), fitted())


@pytest.mark.parametrize("sweeps", [30, 200, 3000], ids=["in warm-up", "in the first stage", "after thinning"])
def test_a_killed_fit_resumes_with_the_draws_of_an_uninterrupted_one(sweeps, interrupt, tmp_path, monkeypatch):
    whole = fitted(min_ess=200)
    interrupt(sweeps)
    with pytest.raises(RuntimeError, match="killed"):
        fitted(min_ess=200, checkpoint=tmp_path)
    monkeypatch.setattr(chains.Chains, "begin", None)
    assert_same(fitted(min_ess=200, checkpoint=tmp_path), whole)
    monkeypatch.setattr(chains.Chains, "run", None)
    assert_same(fitted(min_ess=200, checkpoint=tmp_path), whole)


def test_a_checkpoint_of_another_fit_or_a_damaged_one_is_refused(tmp_path):
    fitted(checkpoint=tmp_path)
    for change, message in ({"seed": 1}, "seed"), ({"thin": 2}, "thin"), ({"model": _Autoregression(0.5)}, "model"):
        with pytest.raises(bv.ModelError, match=f"different {message}"):
            fitted(checkpoint=tmp_path, **change)
    with pytest.raises(bv.DataError, match="different data"):
        bv.fit(SLOW, DATA + 1, checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(bv.DataError, match="damaged. Delete"):
        fitted(checkpoint=tmp_path)


def test_an_item_of_a_batch_resumes_from_the_middle_of_its_chains(interrupt, tmp_path, monkeypatch):
    (whole,) = bv.fit_many(SLOW, [DATA], min_ess=200)
    assert convergence.table(whole._estimate).ess.min() >= 200
    interrupt(1000)
    with pytest.raises(bv.BatchError, match="killed"):
        bv.fit_many(SLOW, [DATA], min_ess=200, checkpoint=tmp_path)
    with pytest.warns(bv.ConvergenceWarning, match="goes on from the checkpoint"):
        bv.fit_many(SLOW, [DATA], min_ess=200, max_seconds=1e-9, checkpoint=tmp_path)
    monkeypatch.setattr(chains.Chains, "begin", None)
    assert_same(bv.fit_many(SLOW, [DATA], min_ess=200, checkpoint=tmp_path)[0]._estimate, whole._estimate)
    assert not list(tmp_path.glob("*.npz"))


def test_the_bar_shows_the_least_ess(capsys, monkeypatch):
    clock = itertools.count(step=100)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    bv.fit(SLOW, DATA, min_ess=50)
    assert "least ESS" in capsys.readouterr().err


@pytest.mark.parametrize("value", [0, -1, "400", True, float("nan")])
@pytest.mark.parametrize("name", ["min_ess", "max_seconds"])
def test_a_goal_must_be_a_positive_number(name, value):
    with pytest.raises(bv.ModelError, match=f"{name} must be a positive number"):
        fitted(**{name: value})


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [TUNED, dataclasses.replace(DIFFUSE, stable=True), bv.KernelVAR(1, bv.priors.Diffuse())],
    ids=["optimised", "draws dropped", "drawn on demand"],
)
def test_a_saved_fit_of_a_padded_sample_extends_to_the_longer_run(model, tmp_path):
    samples = [DATA.cumsum().iloc[:50], DATA]
    short, long = (bv.fit_many(model, samples, num_samples=count)[0] for count in (40, 70))
    short.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bv.load(tmp_path / "fit.nc").extend(10).extend(20).posterior, long.posterior)
    assert short.posterior.sizes["draw"] <= 40


def test_min_ess_counts_the_draws_that_are_left_as_stable():
    rising = (DATA + 1).cumsum()  # A trend puts the largest root at one, so about half the draws are explosive.
    fit = bv.fit(dataclasses.replace(DIFFUSE, stable=True), rising, num_samples=20, min_ess=500)
    assert fit.diagnostics().facts["share of draws dropped as unstable"] > 0.05  # So the first 500 are too few.
    assert fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] >= 500


def test_a_fit_without_its_chains_ends_says_what_to_do():
    result = fitted()
    for changed in {"ends": None}, {"observations": observe(DATA + 1, None)}:
        with pytest.raises(bv.ModelError, match="Fit the model again"):
            bv.Fit(dataclasses.replace(result, **changed)).extend(5)


def test_a_large_model_thins_and_runs_as_long_as_a_small_one():
    def defaults(columns):
        with runtime.computing(), warnings.catch_warnings(action="ignore"):
            return bv.TVPVAR(4, bv.priors.DataBased()).prepare(observe(simulated(0, 200, columns), None)).defaults

    small, large = defaults("a"), defaults("abcdefg")
    assert large.num_samples < small.num_samples and large.sweeps >= small.sweeps
