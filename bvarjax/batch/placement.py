"""Which devices a fit or a batch runs on: those that the user names, or else those that should be faster."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax

from bvarjax.batch.job import Job, Outcome
from bvarjax.core import runtime
from bvarjax.core.errors import ModelError, check_choice, muted
from bvarjax.core.runtime import Caller
from bvarjax.inference.accelerators import faster, host, local

Device: TypeAlias = str | jax.Device | Sequence[jax.Device] | None
"""The argument `device` of the verbs."""

_PLATFORMS = "cpu", "gpu", "tpu"


def is_accelerator(device: jax.Device) -> bool:
    """Whether items run under vmap there. On a CPU that gains nothing, and batched factorisations can deadlock."""
    return device.platform != "cpu"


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
    if not (found := local(device)):
        remedy = 'Install JAX with CUDA, as by pip install "bvarjax[cuda]", check' if device == "gpu" else "Check"
        raise ModelError(f"device={device!r}, and JAX finds none here. {remedy} JAX_PLATFORMS, or leave device out.")
    return found


def fastest(job: Job, together: int) -> list[jax.Device]:
    """The devices that should be faster for so many jobs like this one, were they to run at once."""
    if not is_accelerator(usual := jax.local_devices()[0]):
        return [usual]
    with (trial := Outcome()).recording(), muted(), runtime.computing(job.caller.on(host())):
        trial.value = job.prepare()
    if trial.error is not None:
        return [host()]
    problem, settings, _ = trial.value
    return faster(problem.coords, together * settings.num_chains, problem.independent)


def alone(job: Job, device: Device) -> Caller:
    """The caller under which a job runs by itself, on one device."""
    with job.caller.adopted():
        return job.caller.on((named(device) or fastest(job, 1))[0])
