"""Collects a namespace's members from its folder."""

import importlib
import pkgutil
from typing import Any

from bvarjax.spec import REGISTRY


def discover(package: str) -> dict[str, Any]:
    """Import every module of the package and return the specifications that they define."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
    return {name: cls for name, cls in REGISTRY.items() if cls.__module__.startswith(package + ".")}
