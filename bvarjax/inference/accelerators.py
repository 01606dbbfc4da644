"""Whether chains should be faster on an accelerator than on the CPU.

An accelerator makes a sweep of all its chains in about the time that it takes to launch the kernels, while the CPU's
time grows with the chains and their arithmetic. The constants are orders of magnitude, inferred from counts of kernels
and from times on the CPU.
"""

from collections.abc import Mapping

import jax
import pandas as pd

from bvarjax.core import runtime
from bvarjax.core.estimate import Estimate

_LAUNCH_SECONDS = 1e-3  # of the kernels of one sweep on an accelerator, for each equation
_LEAST_CPU_SECONDS = 3e-4  # of one chain's sweep on a core
_CPU_OPERATIONS = 1e10  # of a core, in a second


def local(platform: str) -> list[jax.Device]:
    """This machine's devices of one kind, which may be none."""
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


def host() -> jax.Device:
    """The CPU, unless `JAX_PLATFORMS` leaves it out."""
    return (local("cpu") or jax.local_devices())[0]


def faster(coords: Mapping[str, pd.Index], chains: int, exact: bool) -> list[jax.Device]:
    """The devices for so many chains of a model with these dimensions. `exact` draws are mostly work for the host."""
    dims = "time", "regressor", "equation", "unit"
    dates, regressors, series, units = (len(coords[dim]) if dim in coords else 1 for dim in dims)
    sweep = _LEAST_CPU_SECONDS + 2 * dates * regressors**2 * series / _CPU_OPERATIONS
    on_cpu = units * sweep * max(chains / runtime.cores(), 1)
    return jax.local_devices() if not exact and on_cpu > _LAUNCH_SECONDS * series else [host()]


def going_on(estimate: Estimate) -> runtime.Caller:
    """The present call, on the device where a fit's chains should go on, unless the user has chosen one."""
    if (caller := runtime.Caller.current()).device is not None:
        return caller
    return caller.on(faster(estimate.coords, estimate.settings.num_chains, estimate.status["independent draws"])[0])
