"""Counts in a CSV or TSV table, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import re
from itertools import chain, islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from dsscanpy._io.text import UnreadableError, open_text

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from pathlib import Path

    from dsscanpy._core.types import Array

_SEPARATORS = "\t;,| "
_SNIFFED_LINES = 60  # more than any title and header take
_NUMBER = re.compile(r"[-+]?(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’ \xa0\u202f])\d{3}(\1\d{3})*")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_CELL = re.compile(r"[ACGT]{8,}|^[cC]ell[_. -]?\d+$")
_GENE = re.compile(
    r"^ENS[A-Z]*G\d+|^(gene[_. -]?\d+|mt-\w+|rp[ls]\d+\w?|actb|gapdh|malat1|b2m)$", re.IGNORECASE
)


def read(path: Path, cells_in: str | None) -> AnnData:
    """Read a table with names in its header and in its first column."""
    with open_text(path) as file:
        lines = ((n, line) for n, line in enumerate(file, 1) if line.strip(_SEPARATORS + '"\n'))
        head = list(islice(lines, _SNIFFED_LINES))
        separator = max(_SEPARATORS, key=lambda s: _fit(head, s))
        rows = _split(chain(head, lines), separator)
        header, first = _header(list(_split(head, separator)))
        names, blocks = _body((row for row in rows if row[0] >= first), len(header) - 1, separator)
    counts = sparse.vstack(blocks, format="csr")
    if (cells_in or _orientation(header[0], names, header[1:])) == "rows":
        cells, genes = names, header[1:]
    else:
        cells, genes, counts = header[1:], names, counts.T.tocsr()
    adata = AnnData(counts, obs=pd.DataFrame(index=cells), var=pd.DataFrame(index=genes))
    adata.var_names_make_unique()
    return adata


def _split(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        text = line.strip() if separator == " " else line.rstrip(separator + " \n")
        yield number, next(csv.reader([text], delimiter=separator, skipinitialspace=True))


def _is_data(fields: list[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(field.strip())) for field in fields[1:])
    return numbers > (len(fields) - 1) / 2


def _fit(head: list[tuple[int, str]], separator: str) -> int:
    """How many lines this separator turns into equally long rows of numbers."""
    widths = [len(fields) for _, fields in _split(head, separator) if _is_data(fields)]
    return int(np.bincount(widths).max()) if widths else 0


def _header(head: list[tuple[int, list[str]]]) -> tuple[list[str], int]:
    """The corner and the column names, and the number of the first line of counts."""
    data = [fields for _, fields in head if _is_data(fields)]
    if len(data) < 2:
        msg = "it is not a table of counts: it has no rows of a name followed by numbers."
        raise UnreadableError(msg)
    width = int(np.bincount([len(fields) for fields in data]).argmax())
    start = next(
        k for k, (_, fields) in enumerate(head) if len(fields) == width and _is_data(fields)
    )
    above = [fields for _, fields in head[:start] if len(fields) in (width - 1, width)]
    above.sort(key=lambda fields: len(set(fields)))  # names differ; a row of units repeats
    if not above:
        header = head[start][1]
        numbered = len(set(header)) == width and not _NUMBER.fullmatch(header[0].strip())
        if not (numbered and (not header[0].strip() or _says(header[0]))):
            msg = f"line {head[start][0]} has counts, but no header is above it. Add one."
            raise UnreadableError(msg)
        above, start = [header], start + 1
    header = [""] * (width - len(above[-1])) + [
        name.strip() for name in above[-1]
    ]  # R omits the corner
    if _TOTAL.fullmatch(header[-1]):
        msg = f"its last column, {header[-1]!r}, is a sum and not counts. Delete it."
        raise UnreadableError(msg)
    return header, head[start][0]


def _body(
    rows: Iterable[tuple[int, list[str]]], width: int, separator: str
) -> tuple[list[str], list[sparse.csr_matrix]]:
    names: list[str] = []
    blocks, pending, note = [], [], None
    for number, fields in rows:
        if len(fields) == 1 and not _is_data(fields) and " " in fields[0].strip():
            note = note or number  # a closing remark, unless counts follow
            continue
        if note or len(fields) != width + 1:
            msg = (
                f"line {note or number} has {0 if note else len(fields) - 1} values where the "
                f"header names {width}. The file may be cut off; write 0 for an unseen gene."
            )
            raise UnreadableError(msg)
        if _TOTAL.fullmatch(fields[0].strip()):
            msg = f"line {number}, {fields[0]!r}, is a sum and not counts. Delete it."
            raise UnreadableError(msg)
        names.append(fields[0].strip())
        pending.append(_values(fields[1:], number, separator))
        if len(pending) * width > 1_000_000:
            blocks.append(sparse.csr_matrix(np.array(pending)))
            pending.clear()
    if all(_NUMBER.fullmatch(name) for name in names) and len(set(names)) < len(names):
        msg = "its first column holds counts and not names. Add a column of gene or cell names."
        raise UnreadableError(msg)
    return names, [*blocks, sparse.csr_matrix(np.array(pending, np.float32).reshape(-1, width))]


def _values(fields: list[str], number: int, separator: str) -> Array:
    try:
        values = np.array(fields, dtype=np.float32)
    except ValueError:
        values = np.array([_value(field.strip(), number) for field in fields], dtype=np.float32)
    else:  # 1.234 among whole numbers may be a thousand and more
        fractions = [fields[k].strip() for k in np.flatnonzero(values != np.floor(values))]
        if separator == ";" and fractions and all(map(_GROUPED.fullmatch, fractions)):
            _value(fractions[0], number)
    return values


def _value(field: str, number: int) -> float:
    grouped = _GROUPED.fullmatch(field)
    if grouped and grouped[1] in ".," and not grouped[2]:
        msg = (
            f"line {number} has {field!r}, a fraction or thousands. Save it without digit grouping."
        )
        raise UnreadableError(msg)
    try:
        return float(field.replace(grouped[1], "") if grouped else field.replace(",", "."))
    except ValueError:
        msg = (
            f"line {number} has {field!r} where a count should be. Keep one column of names, and "
            "write 0 for a gene that was not seen."
        )
        raise UnreadableError(msg) from None


def _says(corner: str) -> int:
    """1 if the corner calls the rows cells, -1 if genes, else 0."""
    corner = corner.lower()
    return bool(re.search("cell|barcode", corner)) - bool(
        re.search("gene|feature|symbol|ensembl", corner)
    )


def _looks(names: list[str]) -> int:
    """1 if these look like cells, -1 if like genes, else 0."""
    cells = np.mean([bool(_CELL.search(name)) for name in names]) > 0.5
    return int(cells) - (sum(bool(_GENE.search(name)) for name in names) >= 3)


def _orientation(corner: str, rows: list[str], columns: list[str]) -> str:
    votes = {_says(corner), _looks(rows), -_looks(columns)} - {0}
    if len(votes) != 1:
        msg = (
            f"its names do not tell cells from genes (rows {rows[:2]}, columns {columns[:2]}). "
            "Say which with --cells-in rows or --cells-in columns."
        )
        raise UnreadableError(msg)
    return "rows" if votes == {1} else "columns"
