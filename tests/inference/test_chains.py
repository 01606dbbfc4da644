"""The chain runner, on a toy model whose draws show what the runner did."""

import _thread
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.core.model import Model, Problem
from bvarjax.core.sampler import Sampler
from bvarjax.data.observations import observe
from bvarjax.inference import chains, progress
from bvarjax.inference.estimate import estimate
from bvarjax.numerics import random

OBSERVED = observe(bv.datasets.us_macro(), None)


class _Counter(Model):
    """Counts its sweeps and those that adapt. Its path fails at the second date once the count reaches `data`."""

    def sampler(self, context):
        def block(key, state, data):
            return state[0] + 1, state[1] + (context.gain > 0), state[2] + random.normal(key)

        def record(state, data):
            path = jnp.zeros(4).at[1].set(jnp.where(state[0] < data, 0.0, jnp.nan))
            return {"sweeps": state[0], "adapted": state[1], "walk": state[2], "path": path}

        return Sampler(lambda key, data: (0, 0, 0.0), [block], record)


def run(fails_at=np.inf, progress=False, **settings):
    dates = {"time": pd.period_range("2000Q1", periods=3, freq="Q")}
    problem = Problem(_Counter(), np.float64(fails_at), {"path": ("time",)}, dates, Settings())
    with runtime.computing():
        return estimate(problem.model, OBSERVED, problem, Settings(**settings), progress=progress).draws


@pytest.mark.parametrize(
    ("num_samples", "num_warmup", "thin", "num_chains"), [(1, 0, 1, 1), (601, 13, 7, 3), (3, 1000, 5000, 2)]
)
def test_any_mix_of_settings_keeps_the_right_sweeps(num_samples, num_warmup, thin, num_chains):
    draws = run(num_samples=num_samples, num_warmup=num_warmup, thin=thin, num_chains=num_chains)
    assert draws["sweeps"].tolist() == [[num_warmup + thin * (i + 1) for i in range(num_samples)]] * num_chains
    assert (draws["adapted"] == num_warmup).all()
    assert draws["path"].shape == (num_chains, num_samples, 3)


def test_chunks_and_thinning_do_not_show_in_the_draws(monkeypatch):
    every = run(num_samples=60)["walk"]
    monkeypatch.setattr(chains, "_CHUNK_SECONDS", 1e-5)
    np.testing.assert_array_equal(run(num_samples=10, num_warmup=10, thin=5)["walk"], every[:, 14::5])


def test_chains_under_vmap_equal_chains_on_threads(x64):
    def whole(number):
        chain = chains.Chain(_Counter(), np.inf, {}, 0, number, 0)
        return chains.advance(chain, chains.start(chain), 0, 5, 1)[1]["walk"][:5]

    np.testing.assert_allclose(jax.jit(jax.vmap(whole))(jnp.arange(2)), run(num_samples=5)["walk"])


def test_a_chain_that_fails_says_where_and_when():
    with pytest.raises(bv.ModelError, match=r"Chain 0 became non-finite by sweep 17, in path at time 2000Q2"):
        run(fails_at=17, num_chains=1)


def test_draws_that_cannot_fit_are_refused_with_their_size_before_compiling(monkeypatch):
    monkeypatch.setattr(runtime, "compiled", None)
    with pytest.raises(bv.ModelError, match=r"96,000.0 GB.*num_samples"):
        run(num_samples=10**12)


def test_ctrl_c_stops_an_endless_run_that_shows_progress(capsys):
    run(num_samples=1)
    threads = threading.active_count()
    timer = threading.Timer(2.0, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        run(num_warmup=10**15, progress=True)
    timer.join()
    assert "sweeps" in capsys.readouterr().err
    assert threading.active_count() <= threads + 1  # tqdm keeps one monitor thread


@pytest.mark.parametrize(("terminal", "fewest", "most"), [(False, 5, 20), (True, 1000, 5000)])
def test_a_bar_writes_a_few_lines_to_a_file(capsys, monkeypatch, terminal, fewest, most):
    now = [time.time()]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.delitem(progress.sys.modules, "ipykernel", raising=False)
    with progress.Bar("fit", " sweeps", 3600) as bar:
        for _ in range(3600):
            now[0] += 1
            bar.update()
    assert fewest < capsys.readouterr().err.count("fit:") < most
