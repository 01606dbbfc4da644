import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.flags import LOOP_OPTION

OURS = f"--xla_backend_extra_options={LOOP_OPTION}"


@pytest.mark.parametrize(
    ("given", "result"),
    [
        ("", OURS),
        ("--xla_dump_to=x", f"--xla_dump_to=x {OURS}"),
        ("--xla_backend_extra_options=a=1", "--xla_backend_extra_options=a=1"),
        ("flags.txt", "flags.txt"),
    ],
)
def test_the_users_xla_flags_are_respected(monkeypatch, given, result):
    monkeypatch.setenv("XLA_FLAGS", given)
    runtime.request_fused_loops()
    assert os.environ["XLA_FLAGS"] == result


SCRIPT = """
import jax, bvarjax as bv
from jax._src import xla_bridge
from numpyro.distributions import Gamma
bv.BVAR(1), bv.TVPVAR(1)
assert not xla_bridge.backends_are_initialized()
fit = bv.fit(bv.BVAR(1, bv.priors.Conjugate(0.1, 1, 10, 1, 1)), bv.datasets.us_macro())
bv.Sample(Gamma(2, 9))
assert not jax.config.jax_enable_x64
print(float(fit.posterior.coefs.sum()))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_the_loop_option_changes_nothing(tmp_path):
    def run(**extra):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
        environment = inherited | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONHASHSEED": "0"} | extra
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return float(done.stdout), {path.name for path in tmp_path.glob("bvarjax/*")}

    first = run()
    assert any("advance" in name for name in first[1])
    assert run(PYTHONHASHSEED="1") == first
    assert run(XLA_FLAGS="--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0")[0] == pytest.approx(
        first[0], rel=1e-12
    )


def test_a_failed_allocation_names_its_remedy():
    with pytest.raises(bv.ModelError, match="memory ran out.*num_samples"), runtime.computing():
        jnp.ones(2**55).block_until_ready()
    with pytest.raises(jax.errors.JaxRuntimeError), runtime.computing():
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")


BLAS_SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import threadpoolctl
from bvarjax import runtime

def show():
    print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"))

show()
with runtime.computing():
    show()
one, other, first, second = ThreadPoolExecutor(1), ThreadPoolExecutor(1), runtime.computing(), runtime.computing()
one.submit(first.__enter__).result()
other.submit(second.__enter__).result()
one.submit(first.__exit__, None, None, None).result()
show()
other.submit(second.__exit__, None, None, None).result()
show()
"""


@pytest.mark.skipif(runtime.cores() < 2, reason="BLAS has one thread anyway")
def test_blas_has_one_thread_until_the_last_of_any_threads_leaves():
    """In a process of its own, because the suite holds BLAS to one thread throughout."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", BLAS_SCRIPT], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["2", "1", "1", "2"], done.stderr


FORK_SCRIPT = """
import multiprocessing, sys
import jax

def work(_):
    import bvarjax as bv
    try:
        return bv.fit(bv.BVAR(1, bv.priors.Diffuse()), bv.datasets.us_macro(), num_samples=5).posterior.sizes["draw"]
    except bv.ModelError as error:
        return "refused" if "spawn" in str(error) else error

def forked():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(work, [0]).get(100))

if sys.argv[1] == "before":
    import bvarjax
    forked()
jax.numpy.ones(3).sum().block_until_ready()
forked()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
@pytest.mark.parametrize(("imported", "outcomes"), [("before", ["5", "refused"]), ("after", ["refused"])])
def test_a_forked_worker_finishes_or_refuses(imported, outcomes):
    done = subprocess.run([sys.executable, "-c", FORK_SCRIPT, imported], capture_output=True, text=True)
    assert done.stdout.split() == outcomes, done.stderr
