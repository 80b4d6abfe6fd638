"""How much memory and how many cores this process may use, which can be less than the host has."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the usage, and the line in memory.stat of the cache that would be given up first.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def free_host_memory() -> int:
    """Return the bytes that are free within the host's, the process's and a container's limits."""
    available = int(psutil.virtual_memory().available)
    return max(min([available, *_process_room(), *_container_room()]), 0)


def usable_cores() -> int:
    """Return the cores that this process may run on, and that a container's quota pays for."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _groups("cpu"):
        old_style = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        match _words(group / "cpu.max") or old_style:
            case [quota, period] if quota.isdigit():
                cores = min(cores, math.ceil(int(quota) / int(period)))
    return max(cores, 1)


def _process_room() -> Iterator[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    import resource

    for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), used)


def _container_room() -> Iterator[int]:
    for group, (limit, usage, cache_line) in _memory_limits():
        most, used, stat = (_words(group / name) for name in (limit, usage, "memory.stat"))
        if most and used and most[0].isdigit():
            spare = int(stat[stat.index(cache_line) + 1]) if cache_line in stat else 0
            yield int(most[0]) - int(used[0]) + spare


@cache
def _memory_limits() -> list[tuple[Path, tuple[str, str, str]]]:
    """Find, once, the control groups whose limit is below the host's memory."""
    found, total = [], psutil.virtual_memory().total
    for group in _groups("memory"):
        for files in _MEMORY_FILES:
            if (limit := "".join(_words(group / files[0]))).isdigit() and int(limit) < total:
                found.append((group, files))
    return found


def _groups(controller: str) -> Iterator[Path]:
    """Yield this process's control groups, of either version, and all those above them."""
    for line in _words(_MEMBERSHIP):
        if len(parts := line.split(":", 2)) == 3 and {"", controller} & {*parts[1].split(",")}:
            root, own = _CGROUPS / (parts[1] and controller), Path(parts[2].lstrip("/"))
            yield from (root / each for each in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
