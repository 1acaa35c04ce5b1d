"""Opening text files, however they were saved."""

from __future__ import annotations

import codecs
import gzip
import io
from typing import TYPE_CHECKING, BinaryIO, TextIO, cast

if TYPE_CHECKING:
    from pathlib import Path

_SNIFFED_BYTES = 1 << 20  # a binary file shows a zero byte long before this


class UnreadableError(Exception):
    """A problem with an input file, in words for the user."""


def open_bytes(path: Path) -> BinaryIO:
    """Open a file, unzipping it if its content is gzip, whatever its name."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return cast("BinaryIO", gzip.open(path)) if zipped else path.open("rb")


def open_text(path: Path) -> TextIO:
    """Open UTF-8, UTF-16 or Windows text, with any line ends."""
    with open_bytes(path) as file:
        head = file.read(_SNIFFED_BYTES)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return io.TextIOWrapper(open_bytes(path), "utf-16")
    if b"\0" in head:
        msg = "it is not text, nor an h5ad, zarr or 10x input. Convert it to one of those."
        raise UnreadableError(msg)
    return io.TextIOWrapper(open_bytes(path), "utf-8-sig", errors="dsscanpy-windows")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("dsscanpy-windows", _as_windows)
