"""The cores and the memory that this process may use, within the limits of a container, a scheduler or a shell."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEMORY_FILES = (  # The limit, the use, and the prefix of the counts that include child groups: version 2, then 1.
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def cores() -> int:
    """The number of cores this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            count = min(count, math.ceil(int(words[0]) / int(words[1])))
    return count


def available_memory() -> float:
    """Bytes that can be allocated now."""
    return float(max(min(psutil.virtual_memory().available, *_room_in_groups(), *_room_in_process(), math.inf), 0))


def _room_in_groups() -> Iterator[int]:
    """What each control group's limit leaves. Cached files count as free, since the kernel drops them first."""
    for group in _groups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            limit, use, stat = (_words(group / name) for name in (limit_file, use_file, "memory.stat"))
            if limit and limit[0].isdecimal():
                counts = dict(zip(stat[::2], stat[1::2], strict=False))
                cached = sum(int(counts.get(prefix + kind, 0)) for kind in ("active_file", "inactive_file"))
                yield int(limit[0]) - max(int(use[0] if use else 0) - cached, 0)


def _room_in_process() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for resource, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control groups and of all their ancestors, whose limits hold too."""
    yield _CGROUPS
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount, own = _CGROUPS / (controller if controllers else ""), Path(name.lstrip("/"))
                yield from (mount / part for part in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
