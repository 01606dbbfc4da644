"""JAX's threads do not survive a fork, and a child process that uses JAX waits for them for ever. This refuses instead.

The watch begins when the package is imported, so nothing here may import JAX.
"""

import os
import sys
import threading

from bvarjax.core.errors import ModelError

REMEDY = "Start the workers with multiprocessing.get_context('spawn'), or use bv.fit_many."
_stranded = False


def _jax_has_started() -> bool:
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _note_fork() -> None:
    global _stranded
    _stranded = _jax_has_started()


def watch() -> None:
    """Note every later fork, and an earlier one if it has left JAX without a thread of its own."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
    if os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) <= threading.active_count():
        _note_fork()


def refuse_if_stranded() -> None:
    """Raise a ModelError if this process was forked from one in which JAX had started."""
    if _stranded:
        raise ModelError(
            "This process was forked after JAX had started in its parent, where building a model can be enough to "
            f"start it. JAX would hang here. {REMEDY}"
        )
