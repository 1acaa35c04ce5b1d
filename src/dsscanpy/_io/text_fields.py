"""Cutting a line of text into fields, and telling numbers from words."""

from __future__ import annotations

import csv
import re
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence


# A number may have grouped digits, a decimal comma and an exponent.
NUMBER = re.compile(r"[-+]?(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
# A label such as `007` is no number.
_PADDED = re.compile(r"0\d")
# People and programs write these for a missing value.
_MISSING = re.compile(r"|#?n/?a|<na>|nan|null|none|[-?.–—]", re.IGNORECASE)


def split_line(line: str, separator: str) -> list[str]:
    """Cut a line into fields, without the empty ones that spreadsheets add at the end."""
    line = line.strip() if separator == " " else line.rstrip(separator + " \n")
    if '"' not in line:
        return line.split(separator if separator != " " else None) or [""]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        # A field of endless length shows that this is not the separator.
        return [line]


def is_text(field: str) -> bool:
    """Whether it is a word, and neither a number nor a mark for a missing one."""
    return not (NUMBER.fullmatch(field := field.strip()) or _MISSING.fullmatch(field))


def as_frame(index: Sequence[str], columns: Collection[tuple[str, Sequence[str]]]) -> pd.DataFrame:
    """Make a table of annotation from its columns, whose names may repeat."""
    values = {k: _as_column(column) for k, (_, column) in enumerate(columns)}
    frame = pd.DataFrame(values, index=pd.RangeIndex(len(index))).set_axis(list(index))
    return frame.set_axis([name for name, _ in columns], axis=1)


def _as_column(values: Sequence[str]) -> pd.Series:
    """Make a column of numbers, or of text if a word is among the values."""
    column = pd.Series(list(values), dtype=object)
    numbers = pd.to_numeric(column, errors="coerce")
    unparsed = column[numbers.isna()].unique()
    is_lost = any(is_text(x) or NUMBER.fullmatch(x) for x in unparsed)
    return column if is_lost or any(map(_PADDED.match, values)) else numbers
