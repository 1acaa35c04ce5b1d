"""Matrix Market files, read a few MB at a time."""

from __future__ import annotations

import re
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import io, sparse

from dsscanpy._core.runtime import memory, progress
from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import limits, text

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from dsscanpy._core.types import Array

# The banner, the comments and the size stand at the start, within the first block of text.
_HEAD = re.compile(r"\s*(.*)(?:\s*%.*)*+\s*(.*)")
# An entry takes this many bytes, as it is read and in the final matrix.
_ENTRY_BYTES = 20
# The first line of a matrix of counts has this form.
_BANNER = re.compile(
    r"%%matrixmarket matrix (coordinate|array) ((unsigned-)?integer|real|double|pattern) "
    r"(general|symmetric)"
)
# A number of rows, columns or entries has this form, and so fits in 64 bits.
_SIZE = re.compile(r"[0-9]{1,18}")
# This is the remedy for any flaw in the file.
_AGAIN = "It is cut off or damaged: fetch it again."


@dataclass(frozen=True)
class MatrixFile:
    """An open file, read as far as the line with its size."""

    blocks: Iterator[str]
    path: Path
    banner: list[str]
    shape: tuple[int, int]
    n_entries: int

    @classmethod
    def open(cls, blocks: Iterator[str], path: Path) -> MatrixFile:
        """Read the banner and the size, and refuse a size that no counts have."""
        name, (*head, body) = path.name, _HEAD.split(next(blocks, ""), maxsplit=1)
        banner, size = head[1].lower().split(), head[2].split()
        known = _BANNER.fullmatch(" ".join(banner))
        is_size = all(map(_SIZE.fullmatch, size)) and len(size) == 3 - ("array" in banner)
        if not (known and is_size):
            msg = f"{name} does not start as a Matrix Market file of counts does. {_AGAIN}"
            raise UnreadableFileError(msg)
        n, m, *stored = map(int, size)
        if not (n and m):
            msg = f"{name} has {n} rows and {m} columns, so it holds no counts."
            raise UnreadableFileError(msg)
        if max(n, m) > limits.MOST_NAMES:
            raise text.past_limit(path, f"announces over {limits.MOST_NAMES:,} rows or columns")
        if (n_entries := stored[0] if stored else n * m) > n * m:
            msg = f"{name} announces {n_entries:,} entries in {n} rows and {m} columns. {_AGAIN}"
            raise UnreadableFileError(msg)
        return cls(chain([body], blocks), path, banner, (n, m), n_entries)

    def read(self) -> sparse.coo_matrix:
        """Read the values, as the file orients them."""
        what = f"{self.path.name}, with {self.n_entries:,} entries,"
        memory.require(_ENTRY_BYTES * self.n_entries, what, "Take a filtered matrix.")
        if self.banner[2::2] != ["coordinate", "general"]:
            return self._read_whole()
        # The arrays grow with what the file holds, since its header may announce any number.
        arrays = [np.empty(0, dtype) for dtype in (np.int32, np.int32, np.float32)]
        n_read = 0
        for block in progress.counted(self._body()):
            parsed = self._parsed(block)
            start, n_read = n_read, n_read + len(parsed[0])
            if n_read > self.n_entries:
                raise self._miscounted(n_read, "at least ")
            for array, part in zip(arrays, parsed, strict=True):
                array.resize(n_read, refcheck=False)
                array[start:] = part
        if n_read < self.n_entries:
            raise self._miscounted(n_read)
        rows, columns, values = arrays
        return sparse.coo_matrix((values, (rows, columns)), self.shape)

    def _body(self) -> Iterator[bytes]:
        """The blocks of entries, as far as the announced number can reach."""
        room = limits.ENTRY_CHARACTERS * (self.n_entries + 1)
        for block in self.blocks:
            yield block.strip().encode()
            if (room := room - len(block)) < 0:
                fault = f"takes over {limits.ENTRY_CHARACTERS:,} characters for each entry"
                raise text.past_limit(self.path, fault)

    def _read_whole(self) -> sparse.coo_matrix:
        """Read a dense or a symmetric matrix, which is small in practice."""
        lines = b"\n".join(self._body()).strip()
        # SciPy allocates all that is announced, though each entry takes a byte at least.
        if self.n_entries > len(lines) + 1:
            raise self._miscounted(len(lines), "at most ")
        size = (*self.shape, self.n_entries)[: 3 - ("array" in self.banner)]
        return self._by_scipy(" ".join(self.banner[2:]), size, lines).astype(np.float32)

    def _parsed(self, block: bytes) -> tuple[Array, Array, Array]:
        if not block:
            return np.empty(0), np.empty(0), np.empty(0)
        # SciPy is five times as fast as pandas, but overlooks whatever follows a line's third
        # number, and can crash on it. So it gets only lines of three plain numbers.
        rest = block.translate(None, b"0123456789")
        n_lines = len(rest) // 3 + 1
        if rest + b"\n" == b"  \n" * n_lines and "pattern" not in self.banner:
            entries = self._by_scipy("coordinate integer general", (*self.shape, n_lines), block)
            return entries.row, entries.col, entries.data
        return self._by_pandas(block)

    def _by_scipy(self, kind: str, size: tuple[int, ...], lines: bytes) -> sparse.coo_matrix:
        """Parse bytes and not the file, because SciPy's parser can hang on a stream that fails."""
        head = f"%%MatrixMarket matrix {kind}\n{' '.join(map(str, size))}\n".encode()
        content = BytesIO(b"".join([head, lines, b"\n"]))
        # SciPy warns that it will return a sparse array, which serves as well as a matrix here.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning), self._parsing():
            return sparse.coo_matrix(io.mmread(content))

    def _by_pandas(self, block: bytes) -> tuple[Array, Array, Array]:
        with self._parsing():
            table = pd.read_csv(BytesIO(block), sep=r"\s+", header=None, dtype=float).to_numpy()
        if "pattern" in self.banner:
            table = np.column_stack([table, np.ones(len(table))])
        places = table[:, :2]
        is_sound = table.shape[1] == 3 and np.isfinite(table).all()
        if not (is_sound and ((places % 1 == 0) & (places >= 1) & (places <= self.shape)).all()):
            raise self._bad_line()
        return places[:, 0] - 1, places[:, 1] - 1, table[:, 2]

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        """Blame a line of the file if the enclosed call of a parser refuses it."""
        try:
            yield
        except (ValueError, OverflowError) as error:
            memory.raise_if_out_of_memory(error)
            raise self._bad_line() from error

    def _bad_line(self) -> UnreadableFileError:
        return UnreadableFileError(
            f"{self.path.name} has a line that is not a row, a column and a count. {_AGAIN}"
        )

    def _miscounted(self, n_held: int, bound: str = "") -> UnreadableFileError:
        return UnreadableFileError(
            f"{self.path.name} has {bound}{n_held:,} entries where it announces "
            f"{self.n_entries:,}. {_AGAIN}"
        )
