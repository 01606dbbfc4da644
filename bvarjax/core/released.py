"""The paths from which a prior written against release 0.1 imports its base class and what that hands it.

Each is an alias that looks a name up in the modules that now hold it, so the classes are the very same.
"""

import importlib
import importlib.abc
import importlib.machinery
import types
from collections.abc import Sequence

_MOVED = {
    **{name: (f"core.{name}",) for name in ("errors", "hyper", "runtime")},
    "spec": ("core.errors", "core.spec"),
    "numerics.var": ("core.var",),
    "models.base": ("core.model", "core.estimate", "core.marks", "core.sampler"),
    "models.design": ("core.design", "data.regression"),
    "models.drifting": ("drift.covariance",),
    "models.groups": ("core.groups",),
    **{f"models.{name}": (f"priors.{name}",) for name in ("likelihood", "scales")},
    **{f"models.{name}": (f"inference.{name}",) for name in ("hyper_vector", "metropolis")},
}
_MOVED_FOLDERS = "models.priors", "models.volatility"
_RENAMED = {"Evidence": "Whitened"}


class Aliases(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The import hook that makes those paths."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: types.ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        old = fullname.removeprefix("bvarjax.")
        homes = (old.removeprefix("models."),) if old.startswith(_MOVED_FOLDERS) else _MOVED.get(old)
        if old == fullname or homes is None:
            return None
        return importlib.machinery.ModuleSpec(fullname, self, loader_state=homes, is_package=old in _MOVED_FOLDERS)

    def exec_module(self, module: types.ModuleType) -> None:
        assert module.__spec__ is not None
        for home in module.__spec__.loader_state:
            found = vars(importlib.import_module(f"bvarjax.{home}"))
            vars(module).update({name: value for name, value in found.items() if not name.startswith("__")})
            vars(module).update({old: found[new] for old, new in _RENAMED.items() if new in found})
