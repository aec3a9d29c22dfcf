"""Limits that control groups set, on folders laid out as Linux lays them."""

import os

import pytest

from jaxvol.batching import machine


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A function that sets up a 64-core machine with these control groups."""

    def set_up(membership, files):
        (tmp_path / "membership").write_text(membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    def forget():
        machine._cpu_quota.cache_clear()
        machine.host_memory.cache_clear()

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_TREES", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    forget()
    yield set_up
    forget()


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("", {}, 64),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "5000 50000"}, 1),
        ("0::/", {"cpu.max": "12800000 100000"}, 64),
        ("0::/pod/task", {"pod/cpu.max": "400000 100000", "pod/task/cpu.max": "max 100000"}, 4),
        ("0::/pod/task", {"pod/cpu.max": "400000 100000", "other/cpu.max": "100000 100000"}, 4),
        ("1:cpu:/", version_1("cpu", -1), 64),
        ("1:cpu:/", version_1("cpu", 300000), 3),
        ("2:cpu,cpuacct:/docker/abc", version_1("cpu,cpuacct", 200000), 2),
        ("3:cpuset:/a\n2:cpu,cpuacct:/job\n0::/", version_1("cpu,cpuacct/job", 500000), 5),
    ],
)
def test_a_cpu_quota_limits_the_cores(host, membership, files, expected):
    host(membership, files)
    assert machine.cores() == expected


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/task", {"pod/memory.max": 2**28, "pod/task/memory.max": "max"}),
        ("4:memory:/job", {"memory/memory.limit_in_bytes": 2**62, "memory/job/memory.limit_in_bytes": 2**28}),
    ],
)
def test_a_memory_limit_is_found_at_any_depth(host, membership, files):
    host(membership, files)
    assert machine.host_memory() == 2**28
