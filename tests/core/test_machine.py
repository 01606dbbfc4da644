import os

import psutil
import pytest

from bvarjax.core import machine


@pytest.fixture
def limited(tmp_path, monkeypatch):
    def write(membership, files):
        for name, content in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return write


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/", "", ("memory.max", "memory.current", "")),
        ("0::/job/step", "job/", ("memory.max", "memory.current", "")),
        ("4:memory:/job/step\n0::/", "memory/job/", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")),
        ("4:memory:/docker/unseen", "memory/", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")),
    ],
)
def test_free_memory_is_the_tightest_limit_less_what_is_in_use(limited, membership, folder, names):
    limit, use, prefix = names
    files = {limit: 9000, use: 8000, "memory.stat": f"anon 7500\n{prefix}inactive_file 500"}
    limited(membership, {folder + name: value for name, value in files.items()} | {"job/step/memory.max": "max"})
    assert machine.available_memory() == 1500


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="this system has no such limit")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**8
    limits = {psutil.RLIMIT_AS: (limit, limit)}
    monkeypatch.setattr(psutil.Process, "rlimit", lambda _, which: limits.get(which, (psutil.RLIM_INFINITY,) * 2))
    assert machine.available_memory() == pytest.approx(10**8, rel=0.1)


@pytest.mark.parametrize(
    ("membership", "files", "count"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("2:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": 50000, "cpu/job/cpu.cfs_period_us": 100000}, 1),
        ("2:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_cores_follow_the_quota(limited, membership, files, count):
    limited(membership, files)
    assert machine.cores() == count
