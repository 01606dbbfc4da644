"""Runs that are cut short, or whose checkpoints cannot be written."""

import errno
import os

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.batch.checkpoint import Checkpoint
from bvarjax.core.program import Program
from bvarjax.models.missing import incomplete as missing

PRIOR = bv.priors.Conjugate(0.05, 2, 100, 3, 3)
DATA = bv.datasets.us_macro()[["inflation", "tbill"]]
MIXED = bv.datasets.us_mixed().loc["2002":"2008-10", ["consumption", "gdp"]]
NOWCAST = bv.BVAR(2, PRIOR, aggregation={"gdp": "growth"})

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")


def test_a_full_disk_costs_a_warning_and_no_fit(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    model = bv.BVAR(1, PRIOR)
    right = bv.fit(model, DATA)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(bv.DataWarning, match="could not be written"):
        assert bv.fit(model, DATA, checkpoint=tmp_path / "one").posterior.equals(right.posterior)
    with pytest.warns(bv.DataWarning, match="could not be written") as told:
        assert all(bv.fit_many(model, [DATA, DATA[1:]], checkpoint=tmp_path / "many"))
    assert len(told) == 1 and not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.slow
def test_the_limits_come_before_the_pilot(monkeypatch):
    calls, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda self, *args: calls.append(self._flat.__name__) or call(self, *args))
    cut = bv.fit(NOWCAST, MIXED, transform="growth", max_seconds=1e-6)
    assert calls.count("pilot") == 1
    with pytest.warns(bv.ConvergenceWarning, match="during warm-up"):
        assert "during warm-up" in str(cut.extend(5).diagnostics())
    monkeypatch.setattr(missing, "stand_ins", None)
    with pytest.raises(bv.ModelError, match="GB of memory"):
        bv.fit(NOWCAST, MIXED, transform="growth", num_samples=10**11)


@pytest.mark.slow
def test_chains_go_on_after_the_other_samples_of_a_batch_have_grown(tmp_path, monkeypatch):
    """New dates take the longest window past a multiple of 16, so that every window is padded otherwise."""
    model = bv.BVAR(1, PRIOR, tails=bv.tails.StudentT(5.0, common=True))

    def run(rows, folder=None):
        more = {"num_samples": 20, "num_warmup": 5, "checkpoint": folder}
        return bv.backtest(model, DATA[:rows], start=DATA.index[48], **more).forecasts["forecast"]

    with monkeypatch.context() as patch:
        chains = Checkpoint.chains
        patch.setattr(Checkpoint, "chains", lambda self, job, alone: chains(self, job, True))
        patch.setattr(Checkpoint, "store", lambda *_: None)
        first = run(49, tmp_path)
    assert len(list(tmp_path.glob("*.chains.npz"))) == 1
    np.testing.assert_array_equal(run(50, tmp_path).isel(origin=[0]), first)


def test_a_resumed_fit_has_the_levels_that_it_was_given(tmp_path):
    levels = bv.datasets.us_mixed().loc["2002":"2008", ["consumption"]]
    first, second = (
        bv.fit_many(bv.BVAR(1, PRIOR), [each], transform="pct_change", checkpoint=tmp_path)[0].forecast(
            1, units="level"
        )
        for each in (levels, 2 * levels)
    )
    np.testing.assert_allclose(second.draws, 2 * first.draws)
