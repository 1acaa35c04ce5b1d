"""Opening text files, however they were saved, and cutting their lines into fields."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
from typing import TYPE_CHECKING, Any, BinaryIO, TextIO

from dsscanpy._errors import UnreadableFileError

if TYPE_CHECKING:
    from pathlib import Path

# A binary file shows a zero byte long before this many.
_SNIFFED_BYTES = 1 << 20
# A compressed file starts with one of these marks, which tells the module that reads it.
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
# Compression adds these endings to a file's name.
_COMPRESSED_ENDING = re.compile(r"(\.(gz|bz2|xz))+$", re.IGNORECASE)


def compression(path: Path) -> Any:
    """The module that unpacks this file, judged by its content; None if it is not compressed."""
    with path.open("rb") as file:
        head = file.read(8)
    return next((module for mark, module in _COMPRESSIONS.items() if re.match(mark, head)), None)


def plain_name(path: Path) -> str:
    """The file's name without `.gz` and the like."""
    return _COMPRESSED_ENDING.sub("", path.name)


def open_bytes(path: Path) -> BinaryIO:
    """Open a file, unpacking it as it is read."""
    return (compression(path) or io).open(path, "rb")


def open_text(path: Path) -> TextIO:
    """Open UTF-8, UTF-16 or Windows text, with any line ends."""
    with open_bytes(path) as file:
        head = file.read(_SNIFFED_BYTES)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return io.TextIOWrapper(open_bytes(path), "utf-16")
    if b"\0" in head:
        msg = (
            f"{path.name} is not text, nor an h5ad, zarr or 10x input. Convert it to one of those."
        )
        raise UnreadableFileError(msg)
    return io.TextIOWrapper(open_bytes(path), "utf-8-sig", errors="dsscanpy-windows")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("dsscanpy-windows", _as_windows)
