"""Counts in a CSV or TSV table, as people, spreadsheets and counting tools save them."""

from __future__ import annotations

import re
from contextlib import closing
from itertools import chain, islice
from typing import TYPE_CHECKING

from anndata import AnnData

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, text, text_fields
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._io.tables import doubts, sniffing
from dsscanpy._io.tables.sniffing import Layout
from dsscanpy._io.tables.table_body import Body
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

# GEO and BD describe their tables in lines that start like this.
_REMARK = re.compile(r'"?(![Ss]eries_|!Sample_|##([#\s]|$))')


def read(path: Path, options: ReadOptions) -> AnnData:
    """Read a table with names in its header and in one column."""
    with closing(text.lines(path)) as every_line:
        lines = (line for line in every_line if not _REMARK.match(line[1]))
        head = list(islice(lines, sniffing.SNIFFED_LINES))
        layout = Layout.sniff(head, options)
        body = Body(layout, options, other_rows=list(layout.above))
        counts = body.read(line for line in chain(head, lines) if line[0] > layout.header_line)
    if not counts.shape[0]:
        msg = "it is not a table of counts: all its rows hold text or are set aside."
        raise UnreadableFileError(msg)
    rows, columns = _rows(layout, body.labels), _columns(layout, body.other_rows)
    present = {*layout.header, *columns.columns, *rows.index}
    if unknown := sorted({*options.set_aside, *options.keep} - present):
        options.notes.append(f"No row or column is named {listed(unknown)}.")
    doubts.refuse_any(counts, rows.index.tolist(), columns.index.tolist(), options.keep)
    if _kind_of_rows(layout, rows, columns, options) == axis_names.GENES:
        counts, rows, columns = counts.T.tocsr(), columns, rows
    for slot, kind, aside in (("obs", "genes", rows.columns), ("var", "cells", columns.columns)):
        if len(aside):
            options.notes.append(
                f"Not taken for {kind}, and set aside in `{slot}`: {listed(aside)}. If one of them "
                "does hold counts, name it with `keep=`."
            )
    return AnnData(counts, obs=rows, var=columns)


def _kind_of_rows(
    layout: Layout, rows: pd.DataFrame, columns: pd.DataFrame, options: ReadOptions
) -> int:
    """Go by the names, by a known tool's header, and by counters, which stand among genes."""
    signs = [
        axis_names.kind_by_names(rows.index.tolist()),
        -axis_names.kind_by_names(columns.index.tolist()),
        layout.rows_are,
        axis_names.GENES * any(map(sniffing.is_counter, columns.columns)),
        axis_names.CELLS * any(map(sniffing.is_counter, rows.columns)),
    ]
    doubt = (
        f"its names do not tell cells from genes (rows {listed(rows.index[:2])}; columns "
        f"{listed(columns.index[:2])})"
    )
    return axis_names.kind_of_rows(options.cells_in, signs, doubt)


def _rows(layout: Layout, labels: list[list[str]]) -> pd.DataFrame:
    """The columns of text, by the rows' names."""
    texts = dict(zip(layout.text_columns, zip(*labels, strict=True), strict=True))
    if set(layout.header[:2]) == set(sniffing.COSMX):
        index = tuple(map("_".join, zip(texts[0], texts[1], strict=True)))
    else:
        index, heading = texts.pop(layout.names), layout.header[layout.names]
        repeats = len(set(index)) < len(index) and not axis_names.is_index_heading(heading)
        are_numbers = all(not name or text_fields.NUMBER.fullmatch(name) for name in index)
        if not any(index) or (are_numbers and (repeats or axis_names.is_cell_or_gene(heading))):
            msg = "its first column holds no names. Put the gene or cell names first."
            raise UnreadableFileError(msg)
    # R and pandas number the rows, and a filter leaves gaps.
    first = texts.get(0, ())
    if axis_names.are_row_numbers(first) or (not layout.header[0] and "".join(first).isdigit()):
        del texts[0]
    others = [
        (layout.header[k] or f"column {k + 1}", values)
        for k, values in texts.items()
        if layout.header[k] or any(values)
    ]
    return text_fields.as_frame(index, others)


def _columns(layout: Layout, other_rows: list[list[str]]) -> pd.DataFrame:
    """The rows that hold no counts, by the names of the columns that do."""
    others = [
        (row[layout.names].strip() or f"row {n}", [row[k].strip() for k in layout.count_columns])
        for n, row in enumerate(other_rows, 1)
    ]
    return text_fields.as_frame([layout.header[k] for k in layout.count_columns], others)
