"""The lists of genes and cells that go with a Matrix Market file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

import pandas as pd

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, text, text_fields
from dsscanpy._store.counts import features

if TYPE_CHECKING:
    from pathlib import Path

# This is the remedy for a list that does not fit its matrix.
SAME_SAMPLE = "They must be of the same sample and the same filtering: fetch the three files again."
# A first line with one of these words may be a header.
_HEADING = re.compile(r"x|V\d|bc_wells|sample|genome|\w*barcode\w*", re.IGNORECASE)
# A column with such a heading holds the genes' symbols.
_SYMBOLS = re.compile(r"(\w+[_. ]?)?(name|symbol)s?|genes?|features?", re.IGNORECASE)
# A column with such a heading holds the genes' identifiers.
_IDS = re.compile(r"((gene|feature|ensembl)[_. ]?)*ids?|ensembl", re.IGNORECASE)
# A column with such a heading holds the cells' names.
_BARCODES = re.compile(r"\w*barcodes?|bc_wells|cells?([_. ]?(id|name|index))?", re.IGNORECASE)


@dataclass(frozen=True)
class NameList:
    """The fields of each line. The first line may be a header, which the matrix's size settles."""

    path: Path
    rows: list[list[str]]

    @classmethod
    def read(cls, path: Path, most_names: int) -> NameList:
        """Read a list, whatever its separator, but no further than its matrix can need."""
        lines = [line for _, line in islice(text.lines(path), most_names + 2)]
        if not lines:
            msg = f"{path.name} is empty. Fetch it again."
            raise UnreadableFileError(msg)
        if len(lines) > most_names + 1:
            msg = (
                f"{path.name} lists more names than its matrix has rows or columns, {most_names}. "
                f"{SAME_SAMPLE}"
            )
            raise UnreadableFileError(msg)
        below = lines[1:] or lines
        # A comma before a space is part of a name, but of no identifier.
        tight = [x if axis_names.GENE_ID.match(x) else x.replace(", ", " ") for x in below]
        separator = next((s for s in "\t,;" if 2 * sum(s in x for x in tight) > len(below)), None)
        # R separates by spaces, after a row's number or in quotes; a name may hold spaces too.
        spaced = all(
            re.match(rf'("[^"]*"|\d+|({axis_names.GENE_ID.pattern})\S*) \S', x) for x in below
        )
        separator = separator or (" " if spaced else "\t")
        return cls(path, [[f.strip() for f in text_fields.split_line(x, separator)] for x in lines])

    @property
    def lengths(self) -> list[int]:
        """How many names it may hold: a header such as `x` or `0` could be a name too."""
        first, n = self.rows[0], len(self.rows)
        own = [field for field in first if n == 1 or field not in self.rows[1]]
        if own and (axis_names.is_index_heading(own[0]) or _BARCODES.fullmatch(own[0])):
            return [n - 1]
        odd = any(
            not pattern.search(" ".join(first))
            and all(pattern.search(" ".join(row)) for row in self.rows[1:])
            for pattern in (axis_names.BARCODE, axis_names.GENE_ID)
        )
        # Pandas numbers the columns that have no names.
        numbers = axis_names.are_row_numbers([f for f in first if f])
        numbers &= not axis_names.are_row_numbers([row[0] for row in self.rows])
        short = n > 1 and (len(first) == len(self.rows[1]) - 1 or not first[0])
        headed = any(_HEADING.fullmatch(f) or axis_names.is_index_heading(f) for f in own)
        return [n, n - 1] if odd or numbers or short or headed else [n]

    @property
    def kind(self) -> int:
        """Whether the first two columns look like `CELLS` or `GENES`; 0 if like neither."""
        return axis_names.kind_by_names([r[0] for r in self.rows]) or axis_names.kind_by_names(
            [r[:2][-1] for r in self.rows]
        )

    def as_cells(self, n: int) -> pd.DataFrame:
        """Make the `obs` of `n` cells."""
        columns = self._columns(n)
        key = next(iter(columns))
        if len(columns) > 1 and not axis_names.kind_by_names(columns[key]):
            distinct = [k for k, values in columns.items() if len(set(values)) == n]
            cells = [
                k for k in distinct if axis_names.kind_by_names(columns[k]) == axis_names.CELLS
            ]
            key = [*cells, *filter(_BARCODES.fullmatch, distinct), *distinct, key][0]
        return text_fields.as_frame(columns.pop(key), columns.items())

    def as_genes(self, n: int) -> pd.DataFrame:
        """Make the `var` of `n` genes, by symbol, with 10x's `gene_ids` and `feature_types`."""
        columns = self._columns(n)
        first = next(iter(columns))
        kinds = next((k for k, v in columns.items() if k != first and features.are_kinds(v)), None)
        worded = [
            key
            for key, values in columns.items()
            if key != kinds and 2 * len(set(filter(text_fields.is_text, values))) > n
        ]
        ids = [k for k in columns if _IDS.fullmatch(k) or axis_names.GENE_ID.match(columns[k][0])]
        symbols = [key for key in worded if _SYMBOLS.fullmatch(key)]
        id_key = (ids or [first])[0]
        others = [key for key in worded[:2] if key != id_key and " " not in columns[key][0]]
        # Words with spaces describe a gene, and do not name it.
        choices = [*symbols, *others, id_key]
        known = (
            k
            for k in choices
            if k not in ids and axis_names.kind_by_names(columns[k]) == axis_names.GENES
        )
        name_key = next(known, choices[0])
        index = [name or id_ for name, id_ in zip(columns[name_key], columns[id_key], strict=True)]
        rest = {k: v for k, v in columns.items() if k not in (id_key, name_key, kinds)}
        var = text_fields.as_frame(index, rest.items())
        var.insert(0, "gene_ids", columns[id_key], allow_duplicates=True)
        if kinds is not None:
            var["feature_types"] = pd.Categorical(columns[kinds])
        return var

    def _columns(self, n: int) -> dict[str, list[str]]:
        """The last `n` rows by heading, without the rows' numbers."""
        rows, header = self.rows[-n:], self.rows[0] if len(self.rows) > n else []
        width = max(len(header), *map(len, rows))
        if not header and 0 < (lone := sum(len(row) == 1 for row in rows)) < n / 2:
            msg = (
                f"{lone} line(s) of {self.path.name} have one field, and the others more. Mend it."
            )
            raise UnreadableFileError(msg)
        header = [""] * (width - len(header)) + header
        columns = {}
        for k, heading in enumerate(header):
            key = heading if heading and heading not in columns else f"column_{k + 1}"
            columns[key] = [row[k] if k < len(row) else "" for row in rows]
        first, *others = columns
        if any(len(set(columns[key])) > n / 2 for key in others) and axis_names.are_row_numbers(
            columns[first]
        ):
            del columns[first]
        return columns
