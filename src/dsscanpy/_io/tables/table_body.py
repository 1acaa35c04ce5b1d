"""The rows under a table's header, read a few at a time into a sparse matrix."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from io import BytesIO
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, text_fields
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._io.tables import sniffing
from dsscanpy._io.text_fields import NUMBER, is_text

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._io.tables.sniffing import Layout

# This many values are parsed at a time, which takes some tens of MB.
_BLOCK_VALUES = 1_000_000
# A number whose digits are grouped in threes has this form.
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’ \xa0\u202f])\d{3}(\1\d{3})*")
# A point or a comma before exactly three digits may mark a fraction or thousands.
_MAYBE_GROUPED = {mark: re.compile(rf"(?m)^ *[1-9]\d{{0,2}}\{mark}\d{{3}} *$") for mark in ".,"}
# Anywhere else it marks a fraction.
_FRACTION = {
    mark: re.compile(rf"(?m)\{mark}(\d\d?|\d{{4,}})(?!\d)|(^ *-?0|\d{{4}})\{mark}\d")
    for mark in ".,"
}


class _Line(NamedTuple):
    """A line's number in the file, and its counts with a line end between them."""

    number: int
    values: str


class _Parsed(NamedTuple):
    """A block's counts, the marks that it shows to be decimal, and a complaint about each other."""

    counts: Csr
    decimal: set[str]
    doubts: dict[str, str]


@dataclass
class Body:
    """Each row's fields of text, and the rows that hold no counts at all."""

    layout: Layout
    options: ReadOptions
    labels: list[list[str]] = field(default_factory=list)
    other_rows: list[list[str]] = field(default_factory=list)

    def read(self, lines: Iterable[tuple[int, str]]) -> Csr:
        """Read the counts, and note the text beside them."""
        layout = self.layout
        if not (width := len(layout.count_columns)):
            msg = "it is not a table of counts: all its columns hold text or are set aside."
            raise UnreadableFileError(msg)
        tasks = _in_blocks(self._lines(lines), max(1, _BLOCK_VALUES // width))
        empty = sparse.csr_matrix((0, width), dtype=np.float32)
        blocks = list(workers.map_local(_parsed, tasks, layout))
        decimal = set().union(*(block.decimal for block in blocks))
        for block in blocks:
            for mark in block.doubts.keys() - decimal:
                raise UnreadableFileError(block.doubts[mark])
        return sparse.vstack([empty, *(block.counts for block in blocks)], format="csr")

    def _lines(self, lines: Iterable[tuple[int, str]]) -> Iterator[_Line]:
        layout, remark = self.layout, None
        width, separator = len(layout.header), layout.separator
        counts = layout.count_columns
        splitter, name = _QuickSplitter(layout, counts), layout.text_columns.index(layout.names)
        for number, line in lines:
            parts = splitter.split(line)
            if parts is None or sniffing.is_set_aside(parts[0][name].strip(), self.options):
                fields = text_fields.split_line(line, separator)
                if 2 * len(fields) <= width and _is_remark(fields):
                    remark = remark or (None if line.startswith("#") else number)
                    continue
                if len(fields) == 1 and not self.labels and axis_names.is_index_heading(fields[0]):
                    # Pandas gives the heading of the names a line of its own.
                    continue
                fields += [""] * (width - len(fields)) * (len(fields) > counts[-1])
                if len(fields) != width:
                    raise UnreadableFileError(_ragged(number, len(fields), width))
                if self._is_other(number, fields):
                    continue
                parts = (
                    [fields[k] for k in layout.text_columns],
                    "\n".join(fields[k] for k in counts),
                )
            if remark:
                raise UnreadableFileError(_ragged(remark, 1, width))
            self.labels.append([label.strip() for label in parts[0]])
            yield _Line(number, parts[1])

    def _is_other(self, number: int, fields: list[str]) -> bool:
        """Keep a row of annotation, drop a repeat of the header, and refuse another header."""
        layout, name = self.layout, fields[self.layout.names].strip()
        values = [fields[k].strip() for k in layout.count_columns]
        if [x.strip().strip("\ufeff") for x in fields] == layout.header:
            return True
        if not sniffing.is_set_aside(name, self.options):
            if any(map(NUMBER.fullmatch, values)) or not any(map(is_text, values)):
                return False
            if self.labels and 2 * len(set(values)) > len(values):
                msg = f"line {number} is a second header. Split there, or use `set_aside={name!r}`."
                raise UnreadableFileError(msg)
        self.other_rows.append(fields)
        return True


class _QuickSplitter:
    """Cuts the text from a line whose counts stand side by side, without splitting those."""

    def __init__(self, layout: Layout, counts: list[int]) -> None:
        self.separator, self.n_counts = layout.separator, len(counts)
        self.n_before, self.n_after = counts[0], len(layout.header) - 1 - counts[-1]
        mark = re.escape(layout.separator)
        self.start = re.compile(rf'(?:(?:"[^"]*"|[^{mark}"]*){mark}){{{self.n_before}}}(?=\d)')
        self.applies = counts[-1] - counts[0] + 1 == len(counts)

    def split(self, line: str) -> tuple[list[str], str] | None:
        if not (self.applies and (start := self.start.match(line))):
            return None
        before = text_fields.split_line(start[0] + "0", self.separator)[:-1]
        values, *after = line[start.end() :].rstrip().rsplit(self.separator, self.n_after)
        whole = (len(before), len(after)) == (self.n_before, self.n_after)
        if not whole or values.count(self.separator) + 1 != self.n_counts or '"' in values:
            return None
        first = values[:40].partition(self.separator)[0]
        if not (values[-1].isdigit() and (first.isdigit() or NUMBER.fullmatch(first))):
            return None
        labels = before + [text_fields.split_line(label, self.separator)[0] for label in after]
        return labels, values.replace(self.separator, "\n")


def _is_remark(fields: list[str]) -> bool:
    """Whether it is a comment or a closing sentence. One word alone is what is left of a row."""
    worded = fields[0].startswith("#") or " " in fields[0].strip()
    return worded and not sniffing.is_data(fields)


def _ragged(number: int, n_fields: int, width: int) -> str:
    remedy = (
        "Put a name that holds the separator in quotes."
        if n_fields > width
        else "The file may be cut off; write 0 for an unseen gene."
    )
    return f"line {number} has {n_fields - 1} values where the header names {width - 1}. {remedy}"


def _in_blocks(lines: Iterator[_Line], size: int) -> Iterator[list[_Line]]:
    block = []
    for line in lines:
        block.append(line)
        if len(block) == size:
            yield block
            block = []
    if block:
        yield block


def _parsed(block: list[_Line], layout: Layout) -> _Parsed:
    width, column = len(layout.count_columns), "\n".join(line.values for line in block)
    values = _by_pandas(column)
    if values is None or len(values) != len(block) * width:
        values = np.concatenate([_by_line(line, layout) for line in block])
    values = values.reshape(len(block), width)
    places = np.flatnonzero(values != 0)
    indptr = np.searchsorted(places, np.arange(len(block) + 1) * width)
    counts = sparse.csr_matrix((values.ravel()[places], places % width, indptr), values.shape)
    # Where commas separate the fields, points do not group digits.
    marks = {mark for mark in ("," if layout.separator == "," else ".,") if mark in column}
    decimal, doubts = {mark for mark in marks if _FRACTION[mark].search(column)}, {}
    for mark in marks - decimal:
        if found := _MAYBE_GROUPED[mark].search(column):
            row, place = divmod(column.count("\n", 0, found.start()), width)
            fault = "which is a fraction or thousands. Save it without digit grouping"
            doubts[mark] = _complaint(block[row], place, layout, fault)
    return _Parsed(counts, decimal, doubts)


def _by_pandas(column: str) -> Array | None:
    """Parse one long column, which pandas does six times as fast as a wide table."""
    content = BytesIO(column.replace(",", ".").encode())
    try:
        table = pd.read_csv(content, header=None, dtype=np.float32, na_filter=False)
    except ValueError:
        return None
    values = table[0].to_numpy()
    return values if np.isfinite(values).all() else None


def _by_line(line: _Line, layout: Layout) -> Array:
    """Parse slowly, accepting each spelling of a number, and naming the place of a bad value."""
    places, spellings = pd.factorize(np.array(line.values.split("\n"), dtype=object))
    numbers = np.array([_number(spelling.strip()) for spelling in spellings])[places]
    if (is_bad := ~(np.abs(numbers) <= np.finfo(np.float32).max)).any():
        fault = (
            "where a count should be. Write 0 for a gene that was not seen, or name a row or "
            "column of annotation with `set_aside=`"
        )
        raise UnreadableFileError(_complaint(line, int(is_bad.argmax()), layout, fault))
    return numbers.astype(np.float32)


def _complaint(line: _Line, place: int, layout: Layout, fault: str) -> str:
    spelling = line.values.split("\n")[place].strip()
    heading = layout.header[layout.count_columns[place]]
    return f"line {line.number} has {spelling!r} under {heading!r}, {fault}."


def _number(spelling: str) -> float:
    """The value, or NaN. A single point or comma is taken for a decimal one."""
    grouped = _GROUPED.fullmatch(spelling)
    is_whole = grouped and (grouped[2] or grouped[1] not in ".,")
    try:
        return float(re.sub(r"\D", "", spelling) if is_whole else spelling.replace(",", "."))
    except ValueError:
        return np.nan
