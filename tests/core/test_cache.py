import os

import jax
import numpy as np
import pytest
from numpyro import distributions as dist

import bvarjax as bv
from bvarjax.core import cache, runtime
from bvarjax.core.hyper import Hyperprior

X, Y = np.float32([1, 2]), np.float32([3, 4])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = {name: jax.config.values[name] for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache")}
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_enable_compilation_cache", True)
    yield tmp_path / "bvarjax"
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def compilations(monkeypatch):
    made, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *args: made.append(1) or compile(*args))
    return made


def test_a_program_is_compiled_once_and_a_damaged_entry_is_replaced(folder, compilations):
    def run():
        return runtime.call(lambda x, y: {"sum": x + y}, X, Y)["sum"].tolist()

    assert run() == run() == [4, 6] and len(compilations) == 1
    [entry] = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert run() == run() == [4, 6] and len(compilations) == 2


def test_programs_that_differ_only_in_the_argument_they_ignore_stay_apart(folder):
    assert runtime.call(lambda x, y: 2 * x, X, Y).tolist() == [2, 4]
    assert runtime.call(lambda x, y: 2 * y, X, Y).tolist() == [6, 8]


def test_the_users_options_and_programs_are_left_alone(folder):
    before = dict(jax.config.values)
    runtime.call(lambda x: x + 1, X)
    jax.jit(lambda x: x + 2)(X)
    assert dict(jax.config.values) == before and len(list(folder.iterdir())) == 1
    jax.config.update("jax_enable_compilation_cache", False)
    runtime.call(lambda x: x + 3, X)
    assert len(list(folder.iterdir())) == 1
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(folder.parent / "theirs"))
    assert cache._folder() is None


def test_the_entry_unused_for_longest_goes_first(folder, monkeypatch):
    runtime.call(lambda x: x + 1, X)
    [used] = folder.iterdir()
    runtime.call(lambda x: x + 2, X)
    [unused] = set(folder.iterdir()) - {used}
    os.utime(used, (1, 1))
    os.utime(unused, (2, 2))
    runtime.call(lambda x: x + 1, X)
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * used.stat().st_size)
    runtime.call(lambda x: x + 3, X)
    assert used.exists() and not unused.exists() and len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("prior", [dist.Gamma(2.0, 3.0), dist.InverseGamma(2.0, 3.0), dist.LogNormal(2.0, 3.0)])
def test_a_program_does_not_depend_on_the_order_of_numpyros_sets(prior, monkeypatch):
    def text():
        hyperprior = Hyperprior.of(bv.Sample(prior, 1.0), (0.0, np.inf))
        assert hyperprior.log_density(1.5) == pytest.approx(prior.log_prob(1.5))
        return jax.jit(lambda hyperprior: hyperprior.log_free(0.5)).lower(hyperprior).as_text()

    first, gather = text(), dist.Distribution.gather_pytree_data_fields.__func__
    monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", classmethod(lambda cls: gather(cls)[::-1]))
    assert text() == first
