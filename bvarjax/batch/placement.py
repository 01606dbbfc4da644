"""Which devices a fit or a batch runs on.

Unless the user chooses, an accelerator is taken only where it should be faster. It makes a sweep of all its chains in
about the time that it takes to launch the kernels, while the CPU's time grows with the chains and their arithmetic.
The constants are orders of magnitude, inferred from counts of kernels and from times on the CPU.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax

from bvarjax.batch.job import Job, Outcome
from bvarjax.core import runtime
from bvarjax.core.errors import ModelError, check_choice, muted
from bvarjax.core.runtime import Caller

Device: TypeAlias = str | jax.Device | Sequence[jax.Device] | None
"""The argument `device` of the verbs."""

_PLATFORMS = "cpu", "gpu", "tpu"
_LAUNCH_SECONDS = 1e-3  # of the kernels of one sweep on an accelerator, for each equation
_LEAST_CPU_SECONDS = 3e-4  # of one chain's sweep on a core
_CPU_OPERATIONS = 1e10  # of a core, in a second


def is_accelerator(device: jax.Device) -> bool:
    """Whether items run under vmap there. On a CPU that gains nothing, and batched factorisations can deadlock."""
    return device.platform != "cpu"


def _local(platform: str | None) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


def host() -> jax.Device:
    """The CPU, unless `JAX_PLATFORMS` leaves it out."""
    return (_local("cpu") or jax.local_devices())[0]


def check(device: Any) -> None:
    """Refuse what names no devices. Whether they exist is left to `named`, since an executor's may be elsewhere."""
    if isinstance(device, str):
        check_choice("device", device, _PLATFORMS)
    elif device is not None:
        given = list(device) if isinstance(device, Sequence) else [device]
        if not given or not all(isinstance(each, jax.Device) for each in given):
            raise ModelError(f'device must be "cpu", "gpu", or one or more of jax.devices(); got {device!r}.')
        if len({each.platform for each in given}) > 1 or len(set(given)) < len(given):
            raise ModelError(f"device must list different devices of one kind; got {device!r}.")


def named(device: Device) -> list[jax.Device] | None:
    """The devices that the user chose, by this argument or else by `jax.default_device`; None if by neither."""
    check(device)
    if device is None:
        return None if Caller.current().device is None else [runtime.device()]
    if not isinstance(device, str):
        return list(device) if isinstance(device, Sequence) else [device]
    if not (found := _local(device)):
        remedy = 'Install JAX with CUDA, as by pip install "bvarjax[cuda]", check' if device == "gpu" else "Check"
        raise ModelError(f"device={device!r}, and JAX finds none here. {remedy} JAX_PLATFORMS, or leave device out.")
    return found


def fastest(job: Job, together: int) -> list[jax.Device]:
    """The devices that should be faster for so many jobs like this one, were they to run at once."""
    if not is_accelerator((accelerators := jax.local_devices())[0]):
        return accelerators[:1]
    with (trial := Outcome()).recording(), muted(), runtime.computing(job.caller.on(host())):
        trial.value = job.prepare()
    if trial.error is not None or trial.value[0].independent:  # Exact draws leave most of the work to the host.
        return [host()]
    problem, settings, _ = trial.value
    dates, regressors, series, units = (
        len(problem.coords.get(dim, "?")) for dim in ("time", "regressor", "equation", "unit")
    )
    chains = together * settings.num_chains
    sweep = _LEAST_CPU_SECONDS + 2 * dates * regressors**2 * series / _CPU_OPERATIONS
    on_cpu = units * sweep * max(chains / runtime.cores(), 1)
    return accelerators if on_cpu > _LAUNCH_SECONDS * series else [host()]


def alone(job: Job, device: Device) -> Caller:
    """The caller under which a job runs by itself, on one device."""
    with job.caller.adopted():
        return job.caller.on((named(device) or fastest(job, 1))[0])
