import dataclasses
import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.batch import runner
from bvarjax.core import program, runtime
from tests.batch.samples import DIFFUSE, FEW, TUNED, assert_same_fits, simulated


def test_samples_of_any_length_get_the_posterior_of_a_single_fit_from_one_compilation():
    bv.fit_many(TUNED, [simulated(0)], **FEW)
    compilations = program.programs_built
    datasets = [simulated(seed, rows) for seed, rows in enumerate([31, 60, 45, 52])]
    fits = bv.fit_many(TUNED, datasets, seed=3, **FEW)
    assert program.programs_built == compilations
    alone = bv.fit(TUNED, datasets[0], seed=runner.item_seed(3, "0"), **FEW)
    np.testing.assert_allclose(fits[0].posterior["coefs"], alone.posterior["coefs"], atol=1e-6)
    assert fits[0].log_marginal_likelihood == pytest.approx(alone.log_marginal_likelihood)
    assert all(fit.data.equals(data) for fit, data in zip(fits, datasets, strict=True))


def test_settings_of_a_hyperparameter_share_one_compilation():
    models = {v: bv.BVAR(1, dataclasses.replace(TUNED.prior, lag_var=v)) for v in (0.001, 0.1, 10)}
    bv.fit(models[0.1], simulated(0), **FEW)
    compilations = program.programs_built
    fits = bv.fit_many(models, simulated(0), **FEW)
    assert program.programs_built == compilations
    assert [fit.hyperparameters["lag_var"] for fit in fits.values()] == list(fits) == list(models)


def test_draws_depend_on_the_item_and_not_on_its_order_or_thread():
    data = simulated(0)
    first = bv.fit_many(DIFFUSE, {"us": data, "uk": data}, **FEW)
    with ThreadPoolExecutor(1) as pool:
        second = bv.fit_many(DIFFUSE, {"de": data, "uk": data, "us": data}, executor=pool, **FEW)
    assert_same_fits([first["us"], first["uk"]], [second["us"], second["uk"]])
    reseeded = bv.fit_many(DIFFUSE, {"us": data}, seed=1, **FEW)
    assert not first["us"].posterior.equals(first["uk"].posterior)
    assert not first["us"].posterior.equals(reseeded["us"].posterior)


def test_arrays_generators_and_exogenous_regressors():
    stack = np.stack([simulated(seed).to_numpy() for seed in range(2)])
    assert_same_fits(bv.fit_many(DIFFUSE, stack, **FEW), bv.fit_many([DIFFUSE] * 2, (y for y in stack), **FEW))
    exog = [simulated(5, columns="x"), simulated(6, columns="z")]
    own = bv.fit_many(DIFFUSE, [simulated(0), simulated(1)], exog=exog, **FEW)
    shared = bv.fit_many(DIFFUSE, [simulated(0), simulated(1)], exog=exog[0], **FEW)
    assert [fit.posterior["regressor"][-1] for fit in own + shared] == ["x", "z", "x", "x"]
    assert bv.fit_many(DIFFUSE, []) == []


def test_a_failing_item_is_named_and_the_others_are_kept():
    datasets = {"good": simulated(0), "flat": simulated(1).assign(b=1.0), "short": simulated(2, 5)}
    with pytest.raises(bv.BatchError, match=r"(?s)2 of 3.*'flat'.*'b' is constant.*'short'.*Diffuse needs") as caught:
        bv.fit_many(DIFFUSE, datasets, **FEW)
    assert list(caught.value.failures) == ["flat", "short"]
    with pytest.warns(bv.DataWarning, match="'flat'"):
        fits = bv.fit_many(DIFFUSE, datasets, on_error="warn", **FEW)
    assert fits["flat"] is None and fits["short"] is None
    assert_same_fits([fits["good"]], [caught.value.results["good"]])
    with pytest.raises(bv.DataError, match="1 of 1"):
        bv.fit_many(DIFFUSE, [datasets["flat"]], on_error="warn")


def test_warnings_come_once_from_the_calling_thread_and_name_their_items(monkeypatch):
    def doubt(estimate):
        if len(estimate.observations.series) == 50:
            warnings.warn("Doubtful.", bv.ConvergenceWarning, stacklevel=1)

    monkeypatch.setattr("bvarjax.batch.many.warn_if_unconverged", doubt)
    ragged = simulated(1)
    ragged.iloc[0, 0] = np.nan
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        bv.fit_many(DIFFUSE, {"us": simulated(0), "uk": simulated(0, 50), "de": ragged}, **FEW)
        assert warnings.filters == filters
    texts = {warning.category: str(warning.message) for warning in seen}
    assert len(seen) == 2 and {warning.filename for warning in seen} == {__file__}
    assert "item 'uk': Doubtful." in texts[bv.ConvergenceWarning]
    assert "item 'de': The sample is trimmed" in texts[bv.DataWarning]


def test_items_run_side_by_side(monkeypatch):
    meeting = threading.Barrier(2, timeout=60)
    monkeypatch.setattr(runtime, "cores", lambda: 2)
    monkeypatch.setattr("bvarjax.batch.many.warn_if_unconverged", lambda _: meeting.wait())
    assert len(bv.fit_many(DIFFUSE, [simulated(0), simulated(1)], **FEW)) == 2


def test_padding_stays_within_a_shape_and_a_multiple_of_the_length():
    """The lengths are those of the longest in each group, 100, 90 and 24, rounded up to 112, 96 and 32."""
    assert runner.paddings([(100, 2), (90, 2), (90, 3), (24, 2), (20, 2), (25, 2)]) == [12, 22, 6, 8, 12, 87]


@pytest.mark.parametrize(
    ("model", "datasets", "options", "message"),
    [
        (DIFFUSE, simulated(0), {}, "use bv.fit"),
        ([DIFFUSE], [simulated(0)] * 2, {}, "lists of one length"),
        (DIFFUSE, {1: simulated(0), "1": simulated(1)}, {}, "read the same"),
        ("BVAR", [simulated(0)], {}, "model cannot be"),
        (DIFFUSE, [simulated(0)], {"executor": 4}, "executor must be"),
        (DIFFUSE, [simulated(0)], {"num_samples": 0}, "num_samples"),
        (DIFFUSE, [simulated(0)], {"on_error": "ignore"}, "on_error"),
        (DIFFUSE, [simulated(0)], {"optimizer": "adam"}, "optax"),
        (DIFFUSE, [simulated(0)], {"checkpoint": True}, "path of a folder"),
    ],
)
def test_bad_arguments_are_refused(model, datasets, options, message):
    with pytest.raises((bv.ModelError, bv.DataError), match=message):
        bv.fit_many(model, datasets, **options)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_forked_workers_are_refused_before_they_can_hang():
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(bv.ModelError, match="spawn"):
        bv.fit_many(DIFFUSE, [simulated(0)], executor=pool)
