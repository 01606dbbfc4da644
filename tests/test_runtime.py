import os
import subprocess
import sys

import pytest

from bvarjax import runtime

OURS = f"--xla_backend_extra_options={runtime._LOOP_OPTION}"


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
bv.BVAR(1), bv.TVPVAR(1)
assert not xla_bridge.backends_are_initialized()
fit = bv.fit(bv.BVAR(1, bv.priors.Conjugate(0.1, 1, 10, 1, 1)), bv.datasets.us_macro())
assert not jax.config.jax_enable_x64
print(float(fit.posterior.coefs.sum()))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_the_loop_option_changes_nothing(tmp_path):
    def run(**extra):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
        environment = inherited | {"XDG_CACHE_HOME": str(tmp_path)} | extra
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return float(done.stdout), {path.name for path in tmp_path.glob("bvarjax/*")}

    first = run()
    assert any("advance" in name for name in first[1])
    assert run() == first
    assert run(XLA_FLAGS="--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0")[0] == pytest.approx(
        first[0], rel=1e-12
    )
