"""Rows and columns of numbers that may be annotation. Only the user can say, so none is dropped."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import filterfalse
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, text_fields

if TYPE_CHECKING:
    from collections.abc import Collection

    from dsscanpy._core.types import Array, Csr

# The names of annotation have these words, and no gene's symbol is one of them.
_USUAL_WORD = re.compile(
    r"((sub)?total|(row|col)?sum|cluster|label|barcode|read|n?(count|feature|umi|gene|cell))s?"
    r"|mean|average|median|length|width|start|end|strand|chr(om(osome)?)?|position|tss|batch"
    r"|entrez(gene)?|(cell|gene)?(type|id)|sample|donor|patient|individual|animal|mouse|plate|well"
    r"|lane|replicate|condition|group|tissue|tumou?r|malignant|treatment|class|ident|index|name"
    r"|age|sex|day|stage|phase|depth|fov|(pseudo)?time(point)?|pct|percent|score|(un)?mapped|size"
    r"|area|volume|doublet|section|slice|centroid|coord|[xyz](coord|pos)|image(row|col)"
)
# A word ends at a gap or before a capital, but `TotalSeq` is one.
_WORD_END = re.compile(r"[_. :]+|(?<=[a-z])(?=[A-Z](?!eq))")
# What stands in brackets is a unit or a legend, and no part of the name.
_HAS_NUMBER = re.compile(r"[^(\d]*+\d")
# Clusterings, embeddings and pandas' old row numbers are annotation with a number in its name.
_NUMBERED = re.compile(
    r"(leiden|louvain|([a-z]+_)*+res\.\d|(x_)?(umap|t-?sne)|unnamed: ).*", re.IGNORECASE
)
# A word that more names share than this is how the table names its cells or genes.
_MOST_SHARING = 20
# Cells are named by numbers if at most this share of their names have none.
_FEW_WORDS = 0.1
# A table is one of counts if this share of its values that are not 0 are whole and positive.
_NEARLY_ALL = 0.99
# The message names this many, which covers all the metadata of a cell.
_MOST_NAMED = 60


def refuse_any(counts: Csr, rows: list[str], columns: list[str], keep: Collection[str]) -> None:
    """Refuse the table if the user has not settled a doubtful row or column."""
    names = [*rows, *columns]
    named = _named_as_annotation(rows) | _named_as_annotation(columns)
    reasons = {
        "without a name": [""] * ("" in names),
        "not named like the others": [name for name in names if name in named],
        "fractions or negative numbers among counts": [names[k] for k in _without_counts(counts)],
        "the sum of the others": [names[k] for k in _sums(counts)],
    }
    told, parts = set(keep), []
    for reason, found in reasons.items():
        if new := [x for x in found if x not in told and not axis_names.is_cell_or_gene(x)]:
            parts.append(f"{', '.join(map(repr, new[:_MOST_NAMED]))} ({reason})")
            told.update(new)
    if parts:
        msg = (
            f"these rows or columns may be no genes or cells: {'; '.join(parts)}. Name each with "
            "`set_aside=` if it is annotation, or with `keep=` if it holds counts."
        )
        raise UnreadableFileError(msg)


def _named_as_annotation(names: list[str]) -> set[str]:
    """Find names without a number that have a usual word, are x and y, or stand among cells."""
    others = list(filterfalse(axis_names.BARCODE.search, names))
    words = {
        name: tuple(_WORD_END.sub(" ", name.partition("(")[0]).lower().split())
        for name in filterfalse(_HAS_NUMBER.match, others)
    }
    signs, spelled = defaultdict(list), set(words.values())
    signs["numbered"] = list(filter(_NUMBERED.fullmatch, others))
    for name, own in words.items():
        for word in set(own):
            if _USUAL_WORD.fullmatch(word):
                signs[word].append(name)
            # Alone, `row` and `col` are genes of the fly.
            axes = ("row", "col") if word in ("row", "col") and len(own) > 1 else ("x", "y")
            if word in (*axes, "z") and all(
                tuple(axis if w == word else w for w in own) in spelled for axis in axes
            ):
                signs["position"].append(name)
    are_numbered = len(words) <= _FEW_WORDS * len(names)
    if 2 * len(others) < len(names) or (
        are_numbered and axis_names.kind_by_names(names) != axis_names.GENES
    ):
        signs["a word among cells"] = list(filter(text_fields.is_text, words))
    few = [group for group in signs.values() if len(group) <= min(_MOST_SHARING, len(names) / 2)]
    return {name for group in few for name in group}


def _without_counts(counts: Csr) -> Array:
    """The rows, then columns, that mostly hold no counts while the rest of the table does."""
    is_odd = (counts.data < 0) | (counts.data != np.floor(counts.data))
    if not 0 < 2 * is_odd.sum() < counts.nnz:
        return np.empty(0, dtype=int)
    places, (n, m) = np.flatnonzero(is_odd), counts.shape
    rows, columns = np.searchsorted(counts.indptr, places, "right") - 1, counts.indices[places]
    odd_rows = 2 * np.bincount(rows, minlength=n) > m
    odd_columns = 2 * np.bincount(columns, minlength=m) > n
    n_elsewhere = np.count_nonzero(~(odd_rows[rows] | odd_columns[columns]))
    rest_are_counts = n_elsewhere <= (1 - _NEARLY_ALL) * (counts.nnz - len(places))
    return np.flatnonzero(np.concatenate([odd_rows, odd_columns]) & rest_are_counts)


def _sums(counts: Csr) -> list[int]:
    """The row, then the column, that is the sum of all the others, up to float32's rounding."""
    found = []
    for matrix, first in ((counts, 0), (counts.T, counts.shape[0])):
        totals = matrix @ np.ones(matrix.shape[1], dtype=np.float32)
        signs = np.where(np.arange(len(totals)) == totals.argmax(), -1, 1).astype(np.float32)
        left, whole = signs @ matrix, np.abs(signs) @ matrix
        if np.count_nonzero(totals) > 2 and (np.abs(left) <= 1e-4 * whole).all():
            found.append(first + int(totals.argmax()))
    return found
