"""Reading text files, however they were saved, within the stated limits."""

from __future__ import annotations

import io
import math
import re
from collections import Counter
from typing import TYPE_CHECKING, Any, BinaryIO

import charset_normalizer

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import limits, signatures, unpacking

if TYPE_CHECKING:
    from collections.abc import Generator, Iterator
    from pathlib import Path

# This many bytes are decoded at a time. The number is even, for UTF-16.
BLOCK_BYTES = 1 << 23
# A piece goes on to two plain bytes, which come before this many in any table.
_WORD_BYTES = 1 << 16
# These are what Unix, Windows and their spreadsheets write. Digits tell no others apart.
_ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]
# Spreadsheets write an empty row as its separators, and may name those in a first line.
_EMPTY = re.compile(r'(sep=)?[\s,;|"]*')
# Compression adds these endings to a file's name.
_COMPRESSED_ENDING = re.compile(r"(\.(gz|bz2|xz))+$", re.IGNORECASE)


def compression(path: Path) -> Any:
    """The module that unpacks this file, judged by its content; None if it is not compressed."""
    with path.open("rb") as file:
        return signatures.compression(file.read(8))


def plain_name(path: Path) -> str:
    """The file's name without `.gz` and the like."""
    return _COMPRESSED_ENDING.sub("", path.name)


def open_bytes(path: Path) -> BinaryIO:
    """Open a file, unpacking it as it is read."""
    return (compression(path) or io).open(path, "rb")


def lines(path: Path) -> Generator[tuple[int, str]]:
    """The lines of a table or a list that are not empty, each with its number."""
    n_read = n_empty = n_repeated = 0
    for block in blocks(path):
        numbered = enumerate(every := block.split("\n"), n_read + 1)
        filled = [(number, line) for number, line in numbered if not _EMPTY.fullmatch(line)]
        n_read += len(every)
        n_empty += len(every) - len(filled)
        n_repeated += max(Counter(line for _, line in filled).values(), default=1) - 1
        if n_empty > limits.EMPTY_LINES:
            raise past_limit(path, f"has over {limits.EMPTY_LINES:,} empty lines")
        if n_repeated > limits.REPEATED_LINES:
            raise past_limit(path, f"repeats a line over {limits.REPEATED_LINES:,} times")
        yield from filled


def blocks(path: Path) -> Generator[str]:
    """A few MB of whole lines at a time, with a newline between them whatever the file has."""
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    unended: list[str] = []
    for piece in _decoded(path):
        ended, end, rest = line_ends.decode(piece).rpartition("\n")
        if end:
            block, unended = "".join([*unended, ended]), []
            yield block
        unended.append(rest)
        if sum(map(len, unended)) > limits.LINE_CHARACTERS:
            unended.clear()  # A notebook keeps the last error's frames.
            raise past_limit(path, f"has a line of over {limits.LINE_CHARACTERS:,} characters")
    if any(unended):
        yield "".join(unended)


def past_limit(path: Path, fault: str) -> UnreadableFileError:
    """The error for a file that goes past one of the limits."""
    return UnreadableFileError(f"{path.name} {fault}, which is the limit. Check the file.")


def _decoded(path: Path) -> Iterator[str]:
    """Decode each piece by itself, since a file's first accent may come anywhere."""
    mark = b""
    for piece in _pieces(path):
        # Counts are no prose, so the library is told not to judge their language.
        match = charset_normalizer.from_bytes(
            mark + piece,
            cp_isolation=_ENCODINGS,
            steps=1,
            chunk_size=1,
            threshold=math.inf,
            preemptive_behaviour=False,
        ).best()
        if match is None or "\0" in str(match):
            msg = f"{path.name} is not text, nor an h5ad, zarr or 10x input. Convert it to one."
            raise UnreadableFileError(msg)
        # The later pieces of UTF-16 need the byte-order mark of the first.
        mark = bytes(match.raw[:2]) if match.encoding == "utf_16" else b""
        yield str(match)


def _pieces(path: Path) -> Iterator[bytes]:
    """Unpack a file into pieces that end between two characters."""
    module = compression(path)
    with path.open("rb") as packed, module.open(packed) if module else packed as file:
        while piece := file.read(BLOCK_BYTES):
            rest = bytearray(piece[-2:])
            while not rest[-2:].isascii() and len(rest) < _WORD_BYTES and (more := file.read(2)):
                rest += more
            unpacking.check_size(file.tell(), packed.tell())
            yield piece + bytes(rest[2:])
