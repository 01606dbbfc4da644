import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import bvarjax as bv
from bvarjax.core import cache, program, runtime
from bvarjax.core.hyper import Hyperprior
from bvarjax.priors.base import NIWPrior

X, Y = np.float32([1, 2]), np.float32([3, 4])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = {name: jax.config.values[name] for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache")}
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_enable_compilation_cache", True)
    program.forget()
    yield tmp_path / "bvarjax"
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def compilations(monkeypatch):
    made, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *args: (compile(*args), made.append(1))[0])
    return made


def test_a_program_is_compiled_once_and_a_damaged_entry_is_replaced(folder, compilations):
    def run():
        program.forget()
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
    program.forget()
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


@pytest.mark.parametrize("size", [2, 5000])
@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
def test_programs_that_differ_only_in_a_constant_stay_apart(folder, compilations, size, kind):
    """Some versions of JAX keep a large constant out of the program's module."""

    def total(last):
        constant = kind(np.float32([*np.arange(size - 1) % 2, last]))
        return runtime.call(lambda x: jax.lax.scan(lambda s, _: (s + x @ constant, None), 0.0, length=1)[0], ones)

    ones = np.ones(size, np.float32)
    for _ in "in memory", "from the disk":
        assert [total(last) - (size - 1) // 2 for last in (3, 4, 3)] == [3, 4, 3]
        program.forget()
    assert len(compilations) == 2


def test_programs_that_differ_only_in_a_callback_stay_apart(folder):
    def times(factor):
        return runtime.call(lambda x: jax.pure_callback(lambda v: factor * np.asarray(v), x, x), X).tolist()

    assert (times(2), times(3)) == ([2, 4], [3, 6])


def test_a_fit_sees_what_has_changed_since_the_last(folder, monkeypatch):
    data, settings = bv.datasets.us_macro().iloc[:60, :2], {"lag_var": 0.05}

    def conjugate():
        return bv.priors.Conjugate(settings["lag_var"], 2.0, 100.0, 3.0, 3.0, own_lag_mean=1.0)

    class Reading(NIWPrior):
        def distribution(self, measured, columns):
            return conjugate().distribution(measured, columns)

    def value(prior):
        alone, [batched] = bv.fit(bv.BVAR(1, prior), data), bv.fit_many(bv.BVAR(1, prior), [data])
        assert batched.log_marginal_likelihood == alone.log_marginal_likelihood
        return alone.log_marginal_likelihood

    first, ours = value(Reading()), bv.priors.Conjugate._minnesota
    settings["lag_var"] = 5e-6
    tight = conjugate()
    assert value(Reading()) == pytest.approx(value(tight)) != pytest.approx(first)
    settings["lag_var"] = 0.05
    monkeypatch.setattr(bv.priors.Conjugate, "_minnesota", lambda _, *rest: ours(conjugate(), *rest))
    assert value(tight) == pytest.approx(first)


def test_one_call_traces_a_function_once():
    traces = []

    def double(x):
        traces.append(1)
        return 2 * x

    with runtime.computing():
        runtime.call(double, X), runtime.call(double, Y)
    assert len(traces) == 1


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_to_is_not_used(folder, mode):
    folder.mkdir()
    folder.chmod(mode)
    assert runtime.call(lambda x: x + 1, X).tolist() == [2, 3] and not list(folder.iterdir())


def test_an_unknown_compiler_option_costs_only_itself(folder, monkeypatch):
    given, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *args: given.append(args[1]) or compile(*args))
    monkeypatch.setenv("BVARJAX_XLA_OPTIONS", "xla_no_such_option=true xla_backend_optimization_level=2")
    assert runtime.call(lambda x: x + 1, X).tolist() == [2, 3]
    assert "xla_no_such_option" in given[0].keys() - given[-1].keys()
    assert given[-1]["xla_backend_optimization_level"] == 2


def test_without_jit_a_prior_sees_numbers_and_the_draws_are_the_same():
    data, seen = bv.datasets.us_macro().iloc[:40, :2], []
    conjugate = bv.priors.Conjugate(0.05, 2.0, 100.0, 3.0, 3.0, own_lag_mean=1.0)

    class Watching(NIWPrior):
        def distribution(self, measured, columns):
            seen.append(not isinstance(jnp.ones(1), jax.core.Tracer))
            return conjugate.distribution(measured, columns)

    compiled = bv.fit(bv.BVAR(1, Watching()), data, num_samples=3)
    assert not any(seen)
    with jax.disable_jit():
        eager = bv.fit(bv.BVAR(1, Watching()), data, num_samples=3)
    assert any(seen)
    np.testing.assert_allclose(eager.posterior["coefs"], compiled.posterior["coefs"], rtol=1e-7)


DEVICES = """
import jax, bvarjax as bv
from bvarjax.core.program import Program
jax.config.update("jax_num_cpu_devices", 2)
used, call = set(), Program.__call__
def watched(*args):
    results = call(*args)
    used.update(device.id for leaf in jax.tree.leaves(results) for device in leaf.devices())
    return results
Program.__call__ = watched
model, data = bv.BVAR(1, bv.priors.Conjugate(0.1, 1, 10, 1, 1)), bv.datasets.us_macro()
for device in *jax.devices(), jax.devices()[0]:
    with jax.default_device(device):
        bv.fit(model, data, num_samples=5), bv.fit_many(model, [data], num_samples=5)
    print(*used)
    used.clear()
"""


def test_the_default_device_is_followed_in_every_thread_and_the_old_generator_switch_does_no_harm(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=true"}
    done = subprocess.run([sys.executable, "-c", DEVICES], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["0", "1", "0"], done.stderr
