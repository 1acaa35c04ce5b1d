"""Refusing work that cannot fit, before it is allocated."""

from __future__ import annotations

from pathlib import Path

import psutil

# Where a container's limit is, under cgroups version 2 and version 1.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Bytes this process may still take: the least of the machine's, its own and its cgroup's."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for name in ("RLIMIT_AS", "RLIMIT_DATA"):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            room.append(limit - (used.vms if name == "RLIMIT_AS" else used.rss))
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            room.append(int(text) - used.rss)
    return max(0, int(min(room)))


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Raise a ValueError with the estimate and `remedy` unless `n_bytes` are available."""
    if n_bytes > (room := available()):
        msg = (
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, "
            f"and {room / 2**30:,.1f} GiB are available. {remedy}"
        )
        raise ValueError(msg)
