"""Telling a file that cannot be read from a bug of ours, and from a lack of memory.

A library may raise any class of error on damaged bytes, so `in_library` translates them all, and
encloses nothing but the library's call. Our own code runs outside it. That code checks the
structure that it relies on, and its own errors keep their class and their traceback.
"""

from __future__ import annotations

import errno
import lzma
import tarfile
import tempfile
import zipfile
import zlib
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dsscanpy._core.runtime import memory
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


def in_library() -> AbstractContextManager[None]:
    """Blame the file for any error of the enclosed call, which must be a library's alone."""
    return _translated((Exception,))


def in_streams() -> AbstractContextManager[None]:
    """Blame the file for the errors of a stream, which is read bit by bit amid our own code."""
    return _translated(_STREAM_ERRORS)


def error(detail: str) -> UnreadableFileError:
    """The error for a file that lacks the structure of its format."""
    return UnreadableFileError(f"it is cut off, damaged or of another kind ({detail}).")


@contextmanager
def _translated(kinds: tuple[type[Exception], ...]) -> Iterator[None]:
    try:
        yield
    except UnreadableFileError:
        raise  # A limit of ours, met in a stream that the library reads.
    except kinds as failure:
        memory.raise_if_out_of_memory(failure)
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
    if type(failure).__name__ == "UnknownCodecError":  # of numcodecs, and of zarr 3
        return f"it is compressed with a codec that is not installed ({failure}). Install that."
    if code == errno.EAGAIN:
        return "another program has it open for writing. Close it there."
    return None
