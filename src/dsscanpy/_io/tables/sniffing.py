"""Sniffing a table's separator, its header and its columns of text from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, limits, text_fields
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._io.text_fields import NUMBER, is_text
from dsscanpy._store.counts import features

# No title and header take as many lines as this.
SNIFFED_LINES = 60
# CosMx names a cell by its field of view and its number there.
COSMX = ("fov", "cell_ID")
# Counting tools start their header with these columns of annotation, and have such rows.
_KNOWN_HEADERS = {
    ("Geneid", "Chr", "Start", "End", "Strand", "Length"): axis_names.GENES,  # featureCounts
    ("", "Chr", "Start", "End", "Strand", "Length"): axis_names.GENES,  # the same, saved by R
    ("Cell_Index",): axis_names.CELLS,  # BD
    COSMX: axis_names.CELLS,
    COSMX[::-1]: axis_names.CELLS,
}
# One of these separates the fields, and an earlier one wins a tie.
_SEPARATORS = "\t;,| "
# A line may have a million fields, so it is judged by about this many.
_SNIFFED_FIELDS = 200
# This much of a line shows its separator.
_SNIFFED_CHARACTERS = 20_000
# Tools count the reads on no gene under these names.
_COUNTER = re.compile(features.COUNTERS)
# Columns of text are looked for in all sniffed rows among this many first ones.
_LEADING_COLUMNS = 10


class Row(NamedTuple):
    """A line's number in the file, and its fields."""

    number: int
    fields: list[str]


@dataclass(frozen=True)
class Layout:
    """`header` names every column. The rows' names are in `names`, one of the `text_columns`."""

    separator: str
    header: list[str]
    header_line: int
    # These rows stand above the header, and describe the columns.
    above: list[list[str]]
    names: int
    text_columns: list[int]
    count_columns: list[int]
    # This is what the rows are if a known tool wrote the header, and otherwise 0.
    rows_are: int

    @classmethod
    def sniff(cls, head: list[tuple[int, str]], options: ReadOptions) -> Layout:
        """Work the layout out from the first lines that are not empty."""
        separator, rows = _split(head)
        width = Counter(len(f) for _, f in rows if is_data(f)).most_common(1)[0][0]
        if (padded := _with_empty_columns(width, rows, head, separator)) > width:
            width, rows = (
                padded,
                [Row(n, f + [""] * (padded - len(f)) * is_data(f)) for n, f in rows],
            )
        (line, fields), above = _header(rows, width)
        header = [""] * (width - len(fields)) + [name.strip() for name in fields]
        body = [f for n, f in rows if n > line and len(f) == width and is_data(f)]
        known = next((k for k in _KNOWN_HEADERS if tuple(header[: len(k)]) == k), ())
        texts = _text_columns(header, body)
        names = 0 if known else _names_column(header, body, texts)
        texts |= {k for k, name in enumerate(header) if is_set_aside(name, options)}
        texts |= {names, *range(len(known))}
        if not header[0] or axis_names.are_row_numbers([row[0] for row in body]):
            texts.add(0)
        counts = [k for k in range(width) if k not in texts]
        rows_are = _KNOWN_HEADERS.get(known, 0)
        return cls(separator, header, line, above, names, sorted(texts), counts, rows_are)


def is_data(fields: list[str]) -> bool:
    """Whether most fields after the first are numbers."""
    some = fields[1 :: 1 + len(fields) // _SNIFFED_FIELDS]
    # A field of featureCounts lists the places of all exons.
    firsts = (field.partition(";")[0].strip() for field in some)
    return 2 * sum(map(bool, map(NUMBER.fullmatch, firsts))) > len(some)


def is_counter(name: str) -> bool:
    """Whether a tool counts reads on no gene under this name."""
    return bool(_COUNTER.fullmatch(name))


def is_set_aside(name: str, options: ReadOptions) -> bool:
    """Whether a row or column holds no counts, by the user's word or as a known counter."""
    return name not in options.keep and (name in options.set_aside or is_counter(name))


def _split(head: list[tuple[int, str]]) -> tuple[str, list[Row]]:
    """Cut the lines at the separator that makes the most of them rows of numbers."""
    starts = [line[:_SNIFFED_CHARACTERS] for _, line in head]
    n_rows = {s: sum(is_data(text_fields.split_line(x, s)) for x in starts) for s in _SEPARATORS}
    separator = max(n_rows, key=n_rows.__getitem__)
    if any(line.count(separator) > limits.TABLE_COLUMNS for _, line in head):
        msg = f"it has over {limits.TABLE_COLUMNS:,} columns, which is the limit. Check the file."
        raise UnreadableFileError(msg)
    rows = [Row(n, text_fields.split_line(line, separator)) for n, line in head]
    if sum(is_data(row.fields) for row in rows) < 2:
        msg = "it is not a table of counts: it has no rows of a name followed by numbers."
        raise UnreadableFileError(msg)
    return separator, rows


def _with_empty_columns(
    width: int, rows: list[Row], head: list[tuple[int, str]], separator: str
) -> int:
    """The header's width, if it names last columns that the rows have but leave empty."""
    start = next(k for k, (_, f) in enumerate(rows) if len(f) == width and is_data(f))
    line = head[start][1]
    most = width + (len(line) - len(line.rstrip(separator))) * (separator != " ")
    named = max((len(f) for _, f in rows[:start] if not is_data(f)), default=0)
    is_flawed = any(len(f) > width and NUMBER.fullmatch(f[-1]) for _, f in rows)
    return named if width < named <= most and not is_flawed else width


def _header(rows: list[Row], width: int) -> tuple[Row, list[list[str]]]:
    """The line above the counts whose names differ most, and the full rows above it."""
    wide = [row for row in rows if 2 * len(row.fields) > width]
    start = next(k for k, row in enumerate(wide) if is_data(row.fields))
    above = wide[: start + _is_numbered_header(wide[start].fields, width)]
    if not above:
        msg = f"line {wide[0].number} has counts, but no header is above it. Add one."
        raise UnreadableFileError(msg)
    header = max(above, key=lambda row: len(set(row.fields[1 - width :])))
    # R leaves the corner out, but a header that has one is then short of a name.
    if len(header.fields) not in (width, width - (not _has_corner(header.fields))):
        msg = (
            f"line {header.number} has {len(header.fields)} fields, but the rows of counts have "
            f"{width}. The header must name every column."
        )
        raise UnreadableFileError(msg)
    return header, [f for n, f in above if n < header.number and len(f) == width]


def _is_numbered_header(fields: list[str], width: int) -> bool:
    """Numbers are names only if all differ, and their line has no name of its own."""
    is_short = len(fields) < width and fields[0].strip().isdigit()
    return len(set(fields)) == len(fields) and (_has_corner(fields) or is_short)


def _has_corner(fields: list[str]) -> bool:
    return not fields[0].strip() or axis_names.is_index_heading(fields[0].strip())


def _text_columns(header: list[str], body: list[list[str]]) -> set[int]:
    """Find the columns that hold words or nothing."""
    columns: set[int] = set()
    odd = {k for row in body[:3] for k, field in enumerate(row) if not NUMBER.fullmatch(field)}
    for k in sorted(odd.union(range(min(_LEADING_COLUMNS, len(header))))):
        values = [row[k].strip() for row in body]
        words, numbers = sum(map(is_text, values)), sum(map(bool, map(NUMBER.fullmatch, values)))
        is_blank = not (any(values) or (header[k] and any(body[0][k:])))
        if words > numbers or is_blank or (not numbers and columns.issuperset(range(1, k))):
            columns.add(k)
    return columns


def _names_column(header: list[str], body: list[list[str]], texts: set[int]) -> int:
    """The first column that tells the rows apart. Numbers give way to what plainly are names."""
    first = [row[0] for row in body]
    is_distinct, is_numbered = len(set(first)) == len(first), axis_names.are_row_numbers(first)
    if header[0] and is_distinct and not is_numbered:
        return 0
    may_be_names = is_distinct and bool(header[0] or not is_numbered)
    for k in sorted(texts):
        names = [row[k] for row in body]
        is_plain = axis_names.is_index_heading(header[k]) or axis_names.kind_by_names(names)
        if 2 * len(set(names)) > len(body) and (k == 0 or is_plain or not may_be_names):
            return k
    return 0
