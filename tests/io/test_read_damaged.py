"""Damaged files give the right counts, or an error of one line."""

import gzip
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsscanpy as ds

from support.layouts import cells, save, write_triplet

CLEAN = cells()[:14, :25].copy()
CLEAN.X = CLEAN.X.tocsr()
JUNK = ["", "NA", "nan", "inf", "?", "1..2", "1e", "--3", "3x", '"', "\0", "1e999", "True", "é"]
seeded = settings(max_examples=250, derandomize=True, deadline=None, database=None)


@st.composite
def damaged(draw, text, separator, *, first_line=0, whole_lines=True):
    """Damage that a reader can see. A digit that changes, or a row that goes whole, is not."""
    rows = [line.split(separator) for line in text.splitlines()]
    k = draw(st.integers(first_line, len(rows) - 1) | st.just(first_line))
    row, at = rows[k], draw(st.integers(1, max(1, len(rows[k]) - 1)))
    kinds = ["junk", "lose", "add", "cut", "join", "split", "blank", "packed"]
    kind = draw(st.sampled_from(kinds + ["drop", "repeat"] * whole_lines))
    if kind == "junk":
        row[at : at + 1] = [draw(st.sampled_from(JUNK))]
    elif kind == "lose":
        del row[at - 1]
    elif kind == "add":
        row.insert(at, "7")
    elif kind == "cut":
        rows[k:] = [row[:at]]
    elif kind == "join":
        rows[k : k + 2] = [[field for part in rows[k : k + 2] for field in part]]
    elif kind == "split":
        rows[k : k + 1] = [row[:at], row[at:]]
    elif kind != "packed":
        rows[k : k + 1] = {"blank": [[""], row], "drop": [], "repeat": [row, row]}[kind]
    content = "".join(separator.join(row) + "\n" for row in rows).encode()
    if kind == "packed":
        content = gzip.compress(content)
        return content[: draw(st.integers(0, len(content)))]
    return content


def outcome(path):
    """The counts, or None after an error that names a cause of ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = ds.read(path)
        except ValueError as error:
            message = str(error)
        else:
            return found
    assert "\n" not in message
    assert not re.search(r"\((Index|Key|Type|Attribute|Value)Error", message)
    return None


@seeded
@given(st.data(), st.sampled_from(",\t; "), st.booleans())
def test_tables(tmp_path_factory, data, separator, turned):
    table = CLEAN.to_df().astype(int)
    text = (table.T if turned else table).to_csv(sep=separator, index_label="id")
    content = data.draw(damaged(text, separator, first_line=1, whole_lines=False))
    if (found := outcome(save(tmp_path_factory.getbasetemp() / "t.txt", content))) is not None:
        np.testing.assert_array_equal(found.X.toarray(), table)


@seeded
@given(st.data(), st.sampled_from(["matrix.mtx"] * 3 + ["features.tsv", "barcodes.tsv"]))
def test_matrix_market(tmp_path_factory, data, name):
    path = write_triplet(CLEAN, tmp_path_factory.getbasetemp() / "sample") / name
    save(path, data.draw(damaged(path.read_text(), " " if name == "matrix.mtx" else "\t")))
    if (found := outcome(path.parent)) is not None:
        np.testing.assert_array_equal(found.X.toarray(), CLEAN.X.toarray())


@pytest.mark.parametrize("line", ["3 4 5 6", "3 4 5x", "3 4", "0 4 5", "3 99 5", "3.5 4 5", "3  4"])
def test_what_scipy_would_overlook(tmp_path, line):
    path = write_triplet(CLEAN, tmp_path) / "matrix.mtx"
    rows = path.read_text().splitlines()
    save(path, "\n".join([*rows[:9], line, *rows[10:]]))
    with pytest.raises(ValueError, match="not a row, a column and a count"):
        ds.read(path)
