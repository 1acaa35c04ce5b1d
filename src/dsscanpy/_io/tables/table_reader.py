"""Counts in a CSV or TSV table, as people, spreadsheets and counting tools save them."""

from __future__ import annotations

import re
from itertools import chain, islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, text_fields
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._io.tables import sniffing, unnamed_annotation
from dsscanpy._io.tables.sniffing import Layout
from dsscanpy._io.tables.table_body import Body
from dsscanpy._io.text import open_text
from dsscanpy._io.text_fields import NUMBER
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from pathlib import Path
    from typing import TextIO

# GEO and BD describe their tables in lines that start like this.
_REMARK = re.compile(r'"?(![Ss]eries_|!Sample_|##[#\s])')


def read(path: Path, options: ReadOptions) -> AnnData:
    """Read a table with names in its header and in its first column."""
    with open_text(path) as file:
        lines = _lines(file)
        head = list(islice(lines, sniffing.SNIFFED_LINES))
        layout = Layout.sniff(head, options)
        body = Body(layout, options, other_rows=list(layout.above))
        counts = body.read(line for line in chain(head, lines) if line[0] > layout.header_line)
    if not counts.shape[0]:
        msg = "it is not a table of counts: all its rows hold text or annotation."
        raise UnreadableFileError(msg)
    corner, rows = _rows(layout, body.labels)
    columns = _columns(layout, body.other_rows)
    _check_named(options, [*layout.header, *columns.columns, *rows.index])
    by_names = {axis_names.kind_by_names(rows.index), -axis_names.kind_by_names(columns.index)} - {
        0
    }
    by_names = by_names or {
        axis_names.kind_by_annotation(columns.columns),
        -axis_names.kind_by_annotation(rows.columns),
    }
    doubt = (
        f"its names do not tell cells from genes (rows {listed(rows.index[:2])}; columns "
        f"{listed(columns.index[:2])})"
    )
    rows_are = axis_names.kind_by_argument(options.cells_in) or axis_names.kind_of_rows(
        counts, by_names, axis_names.kind_by_heading(corner), doubt
    )
    if rows_are == axis_names.GENES:
        counts, rows, columns = counts.T.tocsr(), columns, rows
    adata = unnamed_annotation.moved_aside(AnnData(counts, obs=rows, var=columns), options)
    for slot, kind in (("obs", "genes"), ("var", "cells")):
        if len(aside := getattr(adata, slot).columns):
            options.notes.append(
                f"Not taken for {kind}, and set aside in `{slot}`: {listed(aside)}. If one of them "
                "does hold counts, name it with `keep=`."
            )
    return adata


def _lines(file: TextIO) -> Iterator[tuple[int, str]]:
    blank = re.compile(rf'[{re.escape(sniffing.SEPARATORS)}"\n]*')
    for number, line in enumerate(file, 1):
        if not (blank.fullmatch(line) or _REMARK.match(line)):
            yield number, line


def _rows(layout: Layout, labels: list[list[str]]) -> tuple[str, pd.DataFrame]:
    """The heading of the rows' names, and the other columns of text by those names."""
    texts = dict(zip(layout.text_columns, zip(*labels, strict=True), strict=True))
    distinct = [k for k, values in texts.items() if 2 * len(set(values)) > len(values)]
    worded = [k for k in distinct if text_fields.is_text(texts[k][0])]
    digits = all(map(NUMBER.fullmatch, texts[0]))
    # R and pandas number the rows, and a filter leaves gaps.
    numbered = axis_names.are_row_numbers(texts[0]) or (
        digits and bool(worded) and not layout.header[0]
    )
    if digits and not numbered and _are_counts(layout, texts[0]):
        msg = "its first column holds counts and not names. Put the gene or cell names first."
        raise UnreadableFileError(msg)
    first = worded[0] if worded and (numbered or 0 not in distinct) else 0
    index, heading, taken = (
        texts[first],
        layout.header[first],
        {first} | ({0} if numbered else set()),
    )
    # CosMx names a cell by its field of view and its number there.
    if digits and 0 not in distinct and not worded and 1 in texts:
        index = tuple(map("_".join, zip(texts[0], texts[1], strict=True)))
        heading, taken = layout.header[1], set()
    others = [
        (layout.header[k] or f"column {k + 1}", values)
        for k, values in texts.items()
        if k not in taken and (layout.header[k] or any(values))
    ]
    return heading, _frame(index, others)


def _are_counts(layout: Layout, numbers: Sequence[str]) -> bool:
    """Numbers that name rows, such as Entrez IDs, differ, and have no cell or gene above them."""
    corner, beside = (re.sub(r"[ACGT]{8,}|\d+", "0", name) for name in layout.header[:2])
    if axis_names.is_not_counts(corner) or axis_names.is_index_heading(corner):
        return False
    return len(set(numbers)) < len(numbers) or (corner != "" and corner == beside)


def _columns(layout: Layout, other_rows: list[list[str]]) -> pd.DataFrame:
    """The rows that hold no counts, by the names of the columns that do."""
    kept = np.setdiff1d(np.arange(len(layout.header)), layout.text_columns).tolist()
    others = [
        (row[0].strip() or f"row {n}", [row[k].strip() for k in kept])
        for n, row in enumerate(other_rows, 1)
    ]
    header = [layout.header[k] for k in kept]
    if 2 * len(set(header)) < len(header) and any(len(set(v)) == len(v) for _, v in others):
        msg = (
            f"its header, line {layout.header_line}, repeats {header[0]!r}, and the columns' names "
            "stand in a later row. Delete the lines above that row."
        )
        raise UnreadableFileError(msg)
    return _frame(header, others)


def _frame(index: Sequence[str], columns: Sequence[tuple[str, Sequence[str]]]) -> pd.DataFrame:
    values = {k: text_fields.as_column(column) for k, (_, column) in enumerate(columns)}
    frame = pd.DataFrame(values, index=pd.RangeIndex(len(index))).set_axis(list(index))
    return frame.set_axis([name for name, _ in columns], axis=1)


def _check_named(options: ReadOptions, present: list[str]) -> None:
    if unknown := sorted({*options.set_aside, *options.keep} - set(present)):
        options.notes.append(f"No row or column is named {listed(unknown)}.")
