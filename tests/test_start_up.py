"""A call imports only what it needs, and compiles only what it has not compiled before."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.core import program

HEAVY = {"jax", "numpyro", "optax", "matplotlib", "scipy.stats", "h5py"}


def run(script, folder, hash_seed=0):
    """What a new process prints, with the flags that users get, and the heavy libraries that it has imported."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"XDG_CACHE_HOME": str(folder), "PYTHONHASHSEED": str(hash_seed)}
    environment["PYTHONPATH"] = str(Path(bv.__file__).parents[1])
    script = f"import atexit, sys\natexit.register(lambda: print(*sys.modules))\nimport bvarjax as bv\n{script}"
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    *printed, modules = done.stdout.splitlines()
    return printed, HEAVY & set(modules.split())


@pytest.mark.parametrize(
    "script",
    [
        "from bvarjax.cli.main import main; main(['--help'])",
        "bv.datasets.us_macro().to_csv('y.csv'); bv.transform(bv.read('y.csv'), 'diff')",
    ],
)
def test_help_and_reading_import_nothing_heavy(script, tmp_path):
    assert not run(script, tmp_path)[1]


def test_a_second_process_compiles_nothing_and_gives_the_same_forecast_with_one_more_quarter(tmp_path):
    """numpyro orders its fields by hash, which must not matter."""
    forecast = "print(bv.fit(bv.BVAR(2), bv.datasets.us_macro().iloc[:{}, :2]).forecast(2).draws.sum().item())"
    first, used = run(f"{forecast.format(100)}\n{forecast.format(101)}", tmp_path)
    programs = sorted((tmp_path / "bvarjax").iterdir())
    assert used == {"jax", "numpyro", "optax"} and len(programs) == 5
    for hash_seed in 1, 2:
        assert run(forecast.format(101), tmp_path, hash_seed) == (first[1:], used)
    assert sorted((tmp_path / "bvarjax").iterdir()) == programs


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        bv.BVAR(1, bv.priors.Minnesota(), bv.volatility.CogleySargent(), tails=bv.tails.Outliers()),
        bv.BVAR(1, missing="estimate"),
        bv.TVPVAR(1),
        bv.KernelVAR(1),
        bv.DFM(1, 1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_one_more_quarter_needs_the_same_shapes(model, monkeypatch):
    """Compared before the compiler would be called, so that this costs only the programs that prepare the data."""

    class Prepared(Exception):
        pass

    def stop(model, observations, problem, *_, **__):
        raise Prepared(
            jax.tree.structure(pair := (problem.model, problem.data)), [*map(np.shape, jax.tree.leaves(pair))]
        )

    monkeypatch.setattr("bvarjax.verbs.fitting.estimate", stop)
    found = []
    for rows in 100, 101:
        data = bv.datasets.us_macro().iloc[:rows, :4].copy()
        if getattr(model, "missing", "") == "estimate":
            data.iloc[-1, 0] = np.nan
        with pytest.raises(Prepared) as stopped:
            bv.fit(model, data)
        found.append((stopped.value.args, program.programs_built))
    assert found[0] == found[1]
