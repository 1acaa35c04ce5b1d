"""Refusing a dense array that cannot fit, before it is allocated, and knowing a failed allocation.

Only arrays with two long sides are worth an estimate. Work that is linear in its input just runs.
"""

from __future__ import annotations

import errno
import re
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from dsscanpy._errors import NotEnoughMemoryError
from dsscanpy._settings import settings

if TYPE_CHECKING:
    from collections.abc import Iterator

# This file names the cgroups that the process is in.
_OWN_GROUPS = Path("/proc/self/cgroup")
# The cgroups' own files are under this folder.
_GROUPS = Path("/sys/fs/cgroup")
# A line of `_OWN_GROUPS` names controllers, or none in version 2. Each has a folder, a file with
# the limit, and the lines of `memory.stat` that count what the kernel cannot take back.
_VERSIONS = {
    "": ("", "memory.max", ("anon", "shmem")),
    "memory": ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}
# So few bytes are not worth a look at the limits.
_NEGLIGIBLE = 1 << 20
# Pandas' parser and HDF5 report a failed allocation in these words, and not as a MemoryError.
# HDF5's other failed allocations come from a damaged size in its bookkeeping.
_NO_MEMORY = re.compile(r"out of memory|allocation failed for .*(chunk|deflate|conversion)")


def available() -> int:
    """Bytes this process may still take: the least of the machine's, its own and its cgroups'."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *_in_groups(used.rss)]
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", used.rss))):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            room.append(limit - taken)
    return max(0, int(min(room)))


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse, with the estimate and `remedy`, unless `n_bytes` are available."""
    if settings.check_memory and n_bytes > _NEGLIGIBLE and n_bytes > (room := available()):
        msg = (
            f"{what} needs about {_size(n_bytes)} of memory, and {_size(room)} are available. "
            f"{remedy} If you know that it fits, set `ds.settings.check_memory = False`, or "
            "DSSCANPY_CHECK_MEMORY=0 in the environment."
        )
        raise NotEnoughMemoryError(msg)


def raise_if_out_of_memory(failure: Exception) -> None:
    """Raise a MemoryError if that is what a library's error stands for."""
    if isinstance(failure, MemoryError):
        raise failure
    if getattr(failure, "errno", None) == errno.ENOMEM or _NO_MEMORY.search(str(failure)):
        raise MemoryError(str(failure)) from failure


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.{1 if n_bytes >= 10 * 2**30 else 3}f} GiB"


def _in_groups(resident: int) -> Iterator[int]:
    """What is left in this process's cgroup and in each above it. Slurm limits a job's parent."""
    own = {"": "/", "memory": "/"}  # A container may show only its own group, as the root.
    for line in _lines(_OWN_GROUPS):
        _, controllers, path = line.split(":", 2)
        own |= dict.fromkeys(controllers.split(","), path)
    for controller, (folder, limit_file, kinds) in _VERSIONS.items():
        place = Path(own[controller].lstrip("/"))
        for group in (_GROUPS / folder / above for above in (place, *place.parents)):
            if (limit := "".join(_lines(group / limit_file))).isdigit():
                counters = dict(line.split()[:2] for line in _lines(group / "memory.stat"))
                taken = sum(int(counters.get(kind, 0)) for kind in kinds)
                yield int(limit) - (taken or resident)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().strip().splitlines()
    except OSError:
        return []
