"""Telling a file that cannot be read from a bug of ours, and from a lack of memory.

A library may raise any class of error on damaged bytes, so `in_library` translates them all, and
encloses nothing but the library's call. Our own code runs outside it. That code checks the
structure that it relies on, and its own errors keep their class and their traceback.
"""

from __future__ import annotations

import errno
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dsscanpy._errors import UnreadableFileError

if TYPE_CHECKING:
    from collections.abc import Iterator
    from contextlib import AbstractContextManager

# Only the system, a decompressor or a decoder raises these, so they are never our own bugs.
_STREAM_ERRORS = (
    OSError,
    EOFError,
    UnicodeError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
)
# Pandas' parser and HDF5 report a failed allocation in these words, and not as a MemoryError.
# HDF5's other failed allocations come from a damaged size in its bookkeeping.
_NO_MEMORY = re.compile(r"out of memory|allocation failed for .*(chunk|deflate|conversion)")


def in_library() -> AbstractContextManager[None]:
    """Blame the file for any error of the enclosed call, which must be a library's alone."""
    return _translated((Exception,))


def in_streams() -> AbstractContextManager[None]:
    """Blame the file for the errors of a stream, which is read bit by bit amid our own code."""
    return _translated(_STREAM_ERRORS)


def error(detail: str) -> UnreadableFileError:
    """The error for a file that lacks the structure of its format."""
    return UnreadableFileError(f"it is cut off, damaged or of another kind ({detail}).")


def raise_if_out_of_memory(failure: Exception) -> None:
    """Raise a MemoryError if that is what a library's error stands for."""
    if isinstance(failure, MemoryError):
        raise failure
    if getattr(failure, "errno", None) == errno.ENOMEM or _NO_MEMORY.search(str(failure)):
        raise MemoryError(str(failure)) from failure


@contextmanager
def _translated(kinds: tuple[type[Exception], ...]) -> Iterator[None]:
    try:
        yield
    except kinds as failure:
        raise_if_out_of_memory(failure)
        if (cause := _outside_cause(failure)) is not None:
            raise UnreadableFileError(cause) from failure
        detail = " ".join(f"{type(failure).__name__}: {failure}".split())
        raise error(detail) from failure


def _outside_cause(failure: Exception) -> str | None:
    """Say what keeps a file from being read, if the fault is not in its bytes."""
    code = getattr(failure, "errno", None)
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"there is no room to unpack it in {tempfile.gettempdir()}. Unpack it yourself, or set "
            "TMPDIR to a folder with room."
        )
    if code in (errno.EACCES, errno.EPERM, errno.ENOENT):
        return f"{failure}. Check the permissions and links."
    if code == errno.EAGAIN:
        return "another program has it open for writing. Close it there."
    return None
