"""Sniffing a table's separator, its header and its columns of text from its first lines."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, text_fields
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._io.text_fields import NUMBER, is_text

# One of these separates the fields, and an earlier one wins a tie.
SEPARATORS = "\t;,| "
# No title and header take as many lines as this.
SNIFFED_LINES = 60
# A line may have a million fields, so it is judged by about this many.
_SNIFFED_FIELDS = 200


class Row(NamedTuple):
    """A line's number in the file, and its fields."""

    number: int
    fields: list[str]


@dataclass(frozen=True)
class Layout:
    """`header` names every column, and those in `text_columns` hold no counts."""

    separator: str
    header: list[str]
    header_line: int
    # These rows stand above the header, and describe the columns.
    above: list[list[str]]
    text_columns: list[int]

    @classmethod
    def sniff(cls, head: list[tuple[int, str]], options: ReadOptions) -> Layout:
        """Work the layout out from the first lines that are not empty."""
        splits = {
            s: [Row(n, text_fields.split_line(line, s)) for n, line in head] for s in SEPARATORS
        }
        widths = {
            s: Counter(len(row.fields) for row in rows if is_data(row.fields)).most_common(1)
            for s, rows in splits.items()
        }
        separator = max(SEPARATORS, key=lambda s: widths[s][0][1] if widths[s] else 0)
        rows = splits[separator]
        if sum(is_data(row.fields) for row in rows) < 2:
            msg = "it is not a table of counts: it has no rows of a name followed by numbers."
            raise UnreadableFileError(msg)
        width = _with_empty_columns(widths[separator][0][0], rows, head, separator)
        padded = [Row(n, f + [""] * (width - len(f)) * is_data(f)) for n, f in rows]
        rows = rows if width == widths[separator][0][0] else padded
        header_row, above = _header(rows, width)
        header = [""] * (width - len(header_row.fields)) + [
            name.strip() for name in header_row.fields
        ]
        body = [f for n, f in rows if n > header_row.number and len(f) == width and is_data(f)]
        return cls(
            separator, header, header_row.number, above, _text_columns(header, body, options)
        )


def is_data(fields: list[str]) -> bool:
    """Whether most fields after the first are numbers."""
    some = fields[1 :: 1 + len(fields) // _SNIFFED_FIELDS]
    return 2 * sum(bool(NUMBER.fullmatch(field.strip())) for field in some) > len(some)


def is_set_aside(name: str, options: ReadOptions) -> bool:
    """Whether a row or column holds no counts, by the user's word or else by its name."""
    return name not in options.keep and (
        name in options.set_aside or axis_names.is_not_counts(name)
    )


def _with_empty_columns(
    width: int, rows: list[Row], head: list[tuple[int, str]], separator: str
) -> int:
    """The header's width, if it names last columns that the rows have but leave empty."""
    start = next(k for k, (_, f) in enumerate(rows) if len(f) == width and is_data(f))
    line = head[start][1].rstrip("\n")
    most = width + (len(line) - len(line.rstrip(separator))) * (separator != " ")
    named = max((len(f) for _, f in rows[:start] if not is_data(f)), default=0)
    is_flawed = any(len(f) > width and NUMBER.fullmatch(f[-1]) for _, f in rows)
    return named if width < named <= most and not is_flawed else width


def _header(rows: list[Row], width: int) -> tuple[Row, list[list[str]]]:
    """The header, and the rows above it that are as wide as the table. The others are titles."""
    start = next(k for k, (_, f) in enumerate(rows) if len(f) == width and is_data(f))
    wide = [row for row in rows[:start] if 2 * len(row.fields) > width]
    fitting = [row for row in wide if len(row.fields) in (width - 1, width)]  # R omits the corner
    fitting.sort(key=lambda row: _likeness_to_a_header(row.fields, width))
    tabular = [
        row
        for row in wide
        if is_data(row.fields) or axis_names.is_index_heading(row.fields[0].strip())
    ]
    if not tabular and _is_numbered_header(rows[start].fields, width):
        fitting = [row for row in fitting if len(row.fields) == width] or [rows[start]]
    if not fitting or (
        is_data(fitting[-1].fields) and not _is_numbered_header(fitting[-1].fields, width)
    ):
        raise UnreadableFileError(_no_header(wide, rows[start], width))
    header = fitting[-1]
    corner = header.fields[0].strip()
    if (
        len(header.fields) < width
        and axis_names.is_index_heading(corner)
        and axis_names.kind_by_heading(corner)
    ):
        raise UnreadableFileError(_no_header([header], rows[start], width))
    earlier = [row for row in wide if row.number < header.number]
    if flawed := [row for row in earlier if is_data(row.fields)]:
        raise UnreadableFileError(_no_header([], flawed[0], width))
    return header, [row.fields for row in earlier if len(row.fields) == width]


def _likeness_to_a_header(fields: list[str], width: int) -> tuple[bool, float, bool]:
    """Names are words and differ, while units repeat. Other rows have a name of their own."""
    return not is_data(fields), len(set(fields)) / len(fields), len(fields) < width or not fields[0]


def _is_numbered_header(fields: list[str], width: int) -> bool:
    corner = fields[0].strip()
    has_corner = not corner or axis_names.is_index_heading(corner)
    numbered = len(fields) < width and all(field.strip().isdigit() for field in fields)
    return len(set(fields)) == len(fields) and (has_corner or numbered)


def _no_header(above: list[Row], first: Row, width: int) -> str:
    if above:
        return (
            f"line {above[0].number} has {len(above[0].fields)} fields, but the rows of counts "
            f"have {width}. The header must name every column."
        )
    return f"line {first.number} has counts, but no header is above it. Add one."


def _text_columns(header: list[str], body: list[list[str]], options: ReadOptions) -> list[int]:
    """Find the first column, those named as annotation, and those that hold words or nothing."""
    columns = {0} | {k for k, name in enumerate(header) if is_set_aside(name, options)}
    for k in {k for row in body[:3] for k, field in enumerate(row) if not field.isdigit()}:
        if all(NUMBER.fullmatch(row[k]) for row in body[:3]):
            continue
        values = [row[k].strip() for row in body]
        words, numbers = sum(map(is_text, values)), sum(map(bool, map(NUMBER.fullmatch, values)))
        if words > numbers or not (any(values) or (header[k] and any(body[0][k:]))):
            columns.add(k)
    # Alone, either of these may be a gene.
    if {"x", "y"} <= set(header):
        columns |= {k for k, name in enumerate(header) if name in {"x", "y", "z"} - {*options.keep}}
    return sorted(columns)
