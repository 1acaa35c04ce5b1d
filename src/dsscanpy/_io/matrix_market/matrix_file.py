"""Matrix Market files, read a few MB at a time."""

from __future__ import annotations

import re
from dataclasses import dataclass
from inspect import signature
from io import BytesIO
from typing import IO, TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import io, sparse

from dsscanpy._core.runtime import memory, progress
from dsscanpy._errors import UnreadableFileError

if TYPE_CHECKING:
    from dsscanpy._core.types import Array

_BLOCK_CHARACTERS = 1 << 23
_BYTES_PER_ENTRY = 24  # three numbers as read, and two in the finished matrix, with some room
_BANNER = re.compile(
    r"%%matrixmarket matrix (coordinate|array) ((unsigned-)?integer|real|double|pattern) "
    r"(general|symmetric)"
)
_AGAIN = "It is cut off or damaged: fetch it again."


@dataclass(frozen=True)
class MatrixFile:
    """An open file, read as far as the line with its size."""

    file: IO[str]
    name: str
    banner: list[str]
    shape: tuple[int, int]
    n_entries: int

    @classmethod
    def open(cls, file: IO[str], name: str) -> MatrixFile:
        """Read the banner and the size."""
        lines = (line.strip() for line in file if line.strip())
        banner = next(lines, "").lower().split()
        size = next((line for line in lines if not line.startswith("%")), "").split()
        known = _BANNER.fullmatch(" ".join(banner))
        if not known or not all(map(str.isdecimal, size)) or len(size) != 3 - ("array" in banner):
            msg = f"{name} does not start as a Matrix Market file of counts does. {_AGAIN}"
            raise UnreadableFileError(msg)
        n, m, *stored = map(int, size)
        return cls(file, name, banner, (n, m), stored[0] if stored else n * m)

    def read(self) -> sparse.coo_matrix:
        """The values, as the file orients them."""
        what = f"{self.name}, with {self.n_entries:,} entries,"
        memory.require(_BYTES_PER_ENTRY * self.n_entries, what, "Use a larger machine.")
        if self.banner[2::2] != ["coordinate", "general"]:  # dense or symmetric, and so small
            size = (*self.shape, self.n_entries)[: 3 - ("array" in self.banner)]
            lines = self.file.read().strip().encode()
            return _by_scipy(" ".join(self.banner[2:]), size, lines).astype(np.float32)
        places, values = np.empty((2, self.n_entries), np.int32), np.empty(self.n_entries, "f4")
        done = 0
        blocks = iter(lambda: self.file.read(_BLOCK_CHARACTERS) + self.file.readline(), "")
        for block in progress.counted(blocks):
            rows, columns, data = self._parsed(block.strip().encode())
            new, done = slice(done, done + len(data)), done + len(data)
            if done <= self.n_entries:
                places[0, new], places[1, new], values[new] = rows, columns, data
        if done != self.n_entries:
            msg = (
                f"{self.name} has {done:,} entries where it announces {self.n_entries:,}. {_AGAIN}"
            )
            raise UnreadableFileError(msg)
        return sparse.coo_matrix((values, tuple(places)), self.shape)

    def _parsed(self, block: bytes) -> tuple[Array, Array, Array]:
        # SciPy is five times as fast as pandas, but overlooks whatever follows a line's third
        # number, and can crash on it. So it gets only lines of three plain numbers.
        n_lines, rest = block.count(b"\n") + 1, block.translate(None, b"0123456789")
        try:
            if not block:
                return np.empty(0), np.empty(0), np.empty(0)
            if rest + b"\n" == b"  \n" * n_lines and "pattern" not in self.banner:
                found = _by_scipy("coordinate real general", (*self.shape, n_lines), block)
                return found.row, found.col, found.data
            return self._by_pandas(block)
        except (ValueError, OverflowError) as error:
            msg = f"{self.name} has a line that is not a row, a column and a count. {_AGAIN}"
            raise UnreadableFileError(msg) from error

    def _by_pandas(self, block: bytes) -> tuple[Array, Array, Array]:
        table = pd.read_csv(BytesIO(block), sep=r"\s+", header=None, dtype=float).to_numpy()
        if "pattern" in self.banner:
            table = np.column_stack([table, np.ones(len(table))])
        places, sound = table[:, :2], table.shape[1] == 3 and b"\0" not in block
        if not (sound and np.isfinite(table).all() and (places % 1 == 0).all()):
            raise ValueError
        if not ((places >= 1) & (places <= self.shape)).all():
            raise ValueError
        return places[:, 0] - 1, places[:, 1] - 1, table[:, 2]


def _by_scipy(kind: str, size: tuple[int, ...], lines: bytes) -> sparse.coo_matrix:
    """From bytes: SciPy's parser can hang on a stream that fails."""
    head = f"%%MatrixMarket matrix {kind}\n{' '.join(map(str, size))}\n".encode()
    options = {"spmatrix": False} if "spmatrix" in signature(io.mmread).parameters else {}
    return sparse.coo_matrix(io.mmread(BytesIO(head + lines + b"\n"), **options))
