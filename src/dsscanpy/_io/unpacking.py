"""Writing what a file unpacks to into a temporary folder, within the stated limits."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from pathlib import Path
from typing import IO, TYPE_CHECKING

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import limits

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from contextlib import ExitStack

# This many bytes are unpacked at a time.
BLOCK_BYTES = 1 << 20
# This share of the free disk may be filled, so that other programs can still write.
_SHARE_OF_DISK = 0.95


class Scratch:
    """The temporary files of one input. They share one limit, however deeply they were packed."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._packed_bytes = self._written_bytes = self._free_bytes = 0

    def folder_for(self, packed: Path) -> Path:
        """Make a folder for what this file holds. It lasts as long as the input is open."""
        folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="dsscanpy-")))
        if not self._packed_bytes:
            self._packed_bytes = packed.stat().st_size
            self._free_bytes = int(_SHARE_OF_DISK * shutil.disk_usage(folder).free)
        return folder

    def require(self, n_bytes: int) -> None:
        """Refuse unless so many more bytes may be written."""
        check_size(self._written_bytes + n_bytes, self._packed_bytes)
        if self._written_bytes + n_bytes > self._free_bytes > 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def save(self, blocks: Iterable[bytes], target: Path) -> None:
        """Write a file, counting what really comes and not what a header announced."""
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            for block in blocks:
                self.require(len(block))
                self._written_bytes += file.write(block)


def blocks(
    content: IO[bytes], n_packed: Callable[[], int] | None = None, size: int = BLOCK_BYTES
) -> Iterable[bytes]:
    """Read a stream, which is refused as soon as it outgrows the `n_packed()` bytes used so far."""
    n_read = 0
    while block := content.read(size):
        n_read += len(block)
        if n_packed is not None:
            check_size(n_read, n_packed())
        yield block


def check_size(n_unpacked: int, n_packed: int) -> None:
    """Refuse bytes that unpack to more than the limit."""
    if n_unpacked > limits.most_unpacked(n_packed):
        msg = (
            f"it unpacks to more than the limit of {limits.UNPACKED_TIMES} times its size (or "
            f"{limits.UNPACKED_BYTES_OF_ANY_INPUT >> 20} MiB), which real counts do not. If you "
            "trust it, unpack it yourself."
        )
        raise UnreadableFileError(msg)
