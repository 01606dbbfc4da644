"""The libraries that many calls do without. Each is imported when one of its names is first looked up.

A module that names one of their types in an annotation needs `from __future__ import annotations`.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["chex", "dist", "fft", "h5py", "hmc", "is_imported", "optax", "optimize", "special", "stats"]


class _OnDemand:
    """Stands for a module."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # Tools that inspect a module's contents ask for such names.
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def is_imported(library: str) -> bool:
    """Whether a value could be of one of the library's types."""
    return library in sys.modules


if TYPE_CHECKING:
    import chex
    import h5py
    import optax
    from numpyro import distributions as dist
    from numpyro.infer import hmc_util as hmc
    from scipy import fft, optimize, special, stats
else:
    chex, h5py, optax = _OnDemand("chex"), _OnDemand("h5py"), _OnDemand("optax")
    dist, hmc = _OnDemand("numpyro.distributions"), _OnDemand("numpyro.infer.hmc_util")
    fft, optimize, special, stats = (_OnDemand(f"scipy.{name}") for name in ("fft", "optimize", "special", "stats"))
