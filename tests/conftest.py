import gc
import os
import signal
from pathlib import Path

import jax
import matplotlib
import pytest
import threadpoolctl

from bvarjax import BVAR  # noqa: F401  (sets the XLA flag before the back end starts, and imports the models first)

# The suite's time is mostly compilation. These are the options that the package gives its own programs, for the tests'
# as well, but with one thread to a worker. XLA aborts on a flag that it does not know.
if jax.__version__.startswith(("0.10.", "0.12.")) and not os.environ.get("BVARJAX_DEFAULT_XLA"):
    os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10.")
gc.set_threshold(20_000, 20, 50)  # Tracing makes many small objects, and the default spends 6% of the time on them.
matplotlib.use("Agg")
threadpoolctl.threadpool_limits(1)


@pytest.fixture(autouse=True, scope="session")
def _interruptible():
    """A process started in the background ignores Ctrl-C, which some tests send."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def x64():
    """Float64 for tests that call traceable functions. Verbs must work without it."""
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with the papers' data and the agencies' files."""
    folder = os.environ.get("BVARJAX_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BVARJAX_SHARED to the folder with data/, files/ and reference/")
    return Path(folder)
