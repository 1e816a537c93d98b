"""The cores and memory that this process may really use, a container's limits included."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_PROC = Path("/proc")
_alone = ContextVar("alone", default=False)


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):  # no such limit, or "max"
        return []


def _field(path: Path, name: str) -> int | None:
    try:
        lines = path.read_text().splitlines()
    except OSError:
        return None
    return next((int(line.split()[1]) for line in lines if line.split()[:1] == [name]), None)


def _control_groups(controller: str = "") -> list[Path]:
    """This process's group and those above it, each of which may set a limit. Version 1 has a tree for each
    controller, and version 2 one tree with no name."""
    try:
        entries = [line.split(":", 2) for line in (_PROC / "self/cgroup").read_text().splitlines()]
    except OSError:
        entries = []
    mine = (entry[1:] for entry in entries if len(entry) == 3 and controller in entry[1].split(","))
    tree, group = next(mine, (controller, ""))
    root = _CGROUP / (tree if (_CGROUP / tree).is_dir() else controller)
    inner = Path(group.lstrip("/"))
    return [root / part for part in (inner, *inner.parents)]


@contextmanager
def one_thread() -> Iterator[None]:
    """Run kernels on one thread, for a task on a worker whose other tasks keep the other cores busy."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def threads() -> int:
    """GPUFK_THREADS if it is set, or else the cores allowed."""
    if _alone.get():
        return 1
    setting = os.environ.get("GPUFK_THREADS", "").strip()
    if not setting:
        return cores()
    if not setting.isdecimal() or not 1 <= int(setting) <= 4096:
        raise ValueError(f"GPUFK_THREADS must be a whole number from 1 to 4096, got {setting!r}")
    return int(setting)


@cache
def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [_numbers(group / "cpu.max") for group in _control_groups()]
    quotas += [_numbers(g / "cpu.cfs_quota_us") + _numbers(g / "cpu.cfs_period_us") for g in _control_groups("cpu")]
    return min([count] + [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2 and quota[0] > 0])


def free_memory() -> int:
    """Bytes that can still be allocated."""
    kilobytes = _field(_PROC / "meminfo", "MemAvailable:")
    if kilobytes is not None:
        limits = [1024 * kilobytes]
    else:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34]
    # The kernel gives up all its cache of files before it refuses memory, and throttles a group above memory.high.
    groups = [(g, limit, "memory.current", "") for g in _control_groups() for limit in ("memory.max", "memory.high")]
    groups += [(g, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_") for g in _control_groups("memory")]
    for group, limit, used, prefix in groups:
        for allowed in _numbers(group / limit):
            cached = (_field(group / "memory.stat", f"{prefix}{kind}_file") or 0 for kind in ("active", "inactive"))
            limits.append(allowed - sum(_numbers(group / used)) + sum(cached))
    if os.name == "posix":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space - 1024 * (_field(_PROC / "self/status", "VmSize:") or 0))
    return max(0, min(limits))
