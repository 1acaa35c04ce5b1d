"""Damaged files give the right counts, or an error of one line. Our own bugs are not damage."""

import errno
import gzip
import shutil
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsscanpy as ds
from dsscanpy._core.runtime import memory
from dsscanpy._io import archives, elements, h5ad_names, h5ad_zarr, loom, tenx
from dsscanpy._io.matrix_market import matrix_file
from dsscanpy._io.tables import table_body

from support.checks import raises
from support.layouts import cells, save, write_10x_h5, write_h5mu, write_triplet

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2")
CLEAN = cells()[:14, :25].copy()
CLEAN.X = CLEAN.X.tocsr()
JUNK = ["", "NA", "nan", "inf", "?", "1..2", "1e", "--3", "3x", '"', "\0", "1e999", "True", "é"]
seeded = settings(max_examples=250, derandomize=True, deadline=None, database=None)


@st.composite
def damaged(draw, text, separator, *, first_line=0, whole_lines=True):
    """A damaged file, and whether it must still be read.

    It is damage that a reader can see. A digit that changes, or a row that goes whole, is not.
    """
    rows = [line.split(separator) for line in text.splitlines()]
    k = draw(st.integers(first_line, len(rows) - 1) | st.just(first_line))
    row, at = rows[k], draw(st.integers(1, max(1, len(rows[k]) - 1)))
    kinds = ["junk", "lose", "add", "cut", "join", "split", "blank", "packed", "none"]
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
    elif kind not in ("packed", "none"):
        rows[k : k + 1] = {"blank": [[""], row], "drop": [], "repeat": [row, row]}[kind]
    content = "".join(separator.join(row) + "\n" for row in rows).encode()
    if kind == "packed":
        content = gzip.compress(content)
        return content[: draw(st.integers(0, len(content) - 1))], False
    return content, kind in ("blank", "none")


def outcome(path):
    """The cells, or None after a refusal of one line that names the file."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return ds.read(path)
        except ds.UnreadableFileError as error:
            message = str(error)
    assert "\n" not in message
    assert str(path) in message
    return None


def assert_right_or_refused(path, expected, is_harmless):
    adata = outcome(path)
    assert adata is not None or not is_harmless
    if adata is not None:
        np.testing.assert_array_equal(adata.X.toarray(), expected)


@seeded
@given(st.data(), st.sampled_from(",\t; "), st.booleans())
def test_tables(tmp_path_factory, data, separator, turned):
    table = CLEAN.to_df().astype(int)
    text = (table.T if turned else table).to_csv(sep=separator, index_label="id")
    content, is_harmless = data.draw(damaged(text, separator, first_line=1, whole_lines=False))
    path = save(tmp_path_factory.getbasetemp() / "t.txt", content)
    assert_right_or_refused(path, table, is_harmless)


@seeded
@given(st.data(), st.sampled_from(["matrix.mtx"] * 3 + ["features.tsv", "barcodes.tsv"]))
def test_matrix_market(tmp_path_factory, data, name):
    path = write_triplet(CLEAN, tmp_path_factory.getbasetemp() / "sample") / name
    separator = " " if name == "matrix.mtx" else "\t"
    content, is_harmless = data.draw(damaged(path.read_text(), separator))
    assert_right_or_refused(save(path, content).parent, CLEAN.X.toarray(), is_harmless)


@pytest.mark.parametrize("line", ["3 4 5 6", "3 4 5x", "3 4", "0 4 5", "3 99 5", "3.5 4 5", "3  4"])
def test_what_scipy_would_overlook(tmp_path, line):
    path = write_triplet(CLEAN, tmp_path) / "matrix.mtx"
    rows = path.read_text().splitlines()
    save(path, "\n".join([*rows[:9], line, *rows[10:]]))
    with raises(ds.UnreadableFileError, "matrix.mtx", "line"):
        ds.read(path)


def written(kind, folder):
    """The clean cells in one of the formats, which are read without a complaint."""
    path = folder / f"in.{kind}"
    if kind in ("h5ad", "zarr"):
        adata = CLEAN.copy()
        adata.raw, adata.layers["dense"] = CLEAN, CLEAN.X.toarray()
        getattr(adata, f"write_{kind}")(path)
    elif kind == "h5mu":
        write_h5mu({"rna": CLEAN}, path)
    elif kind == "h5":
        write_10x_h5(CLEAN, path)
    elif kind == "loom":
        with h5py.File(path, "w") as file:
            file["matrix"] = file["layers/spliced"] = CLEAN.X.T.toarray()
            file["row_attrs/Gene"] = list(CLEAN.var_names)
            file["col_attrs/CellID"] = list(CLEAN.obs_names)
    elif kind == "csv.gz":
        save(path, CLEAN.to_df().to_csv())
    else:
        path = Path(shutil.make_archive(str(path), kind, write_triplet(CLEAN, folder / "sample")))
    assert (ds.read(path).X != CLEAN.X).nnz == 0
    return path


@pytest.mark.parametrize("kind", ["h5ad", "h5mu", "h5", "loom", "csv.gz", "zip", "gztar", "xztar"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, kind):
    path = written(kind, tmp_path)
    whole = path.read_bytes()
    for size in np.linspace(1, len(whole) - 1, 12).astype(int):
        path.write_bytes(whole[:size])
        assert outcome(path) is None


def test_each_file_of_a_zarr_store_may_be_cut_off(tmp_path):
    store = written("zarr", tmp_path)
    for path in sorted(path for path in (store / "X").rglob("*") if path.is_file()):
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2])
        assert_right_or_refused(store, CLEAN.X.toarray(), is_harmless=False)
        path.write_bytes(whole)


def replace_member(path, name, **array):
    """Put an array in a member's place, or with no keywords a group."""
    with h5py.File(path, "r+") as file:
        attributes = dict(file[name].attrs)
        del file[name]
        member = file.create_dataset(name, **array) if array else file.create_group(name)
        member.attrs.update(attributes)


@pytest.mark.parametrize("array", [{}, {"data": 3}, {"data": [0, 1, 2]}, {"data": [[b"a"] * 2]}])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("h5ad", ["X", "X/indptr", "X/data", "obs", "var/_index", "raw/X", "layers/dense"]),
        ("h5mu", ["mod", "mod/rna/X/indices", "obs"]),
        ("h5", ["matrix", "matrix/indptr", "matrix/shape", "matrix/features"]),
        ("loom", ["matrix", "layers/spliced"]),
    ],
)
def test_a_member_of_the_wrong_form_is_refused(tmp_path, kind, names, array):
    for k, name in enumerate(names):
        (folder := tmp_path / str(k)).mkdir()
        replace_member(path := written(kind, folder), name, **array)
        assert outcome(path) is None, name


def test_a_table_in_place_of_the_genes_names_is_refused(tmp_path):
    replace_member(path := written("h5", tmp_path), "matrix/features/name", data=[[b"a"] * 2] * 25)
    assert outcome(path) is None


@pytest.mark.parametrize(("kind", "name"), [("h5ad", "X/indices"), ("h5", "matrix/indices")])
def test_a_gene_beyond_the_last_is_refused(tmp_path, kind, name):
    replace_member(path := written(kind, tmp_path), name, data=CLEAN.X.indices + 1)
    assert outcome(path) is None


@pytest.mark.parametrize("kind", ["h5ad", "h5"])
def test_a_sound_file_that_is_larger_than_the_memory(tmp_path, monkeypatch, kind):
    path = written(kind, tmp_path)
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available", lambda: 100)
    with raises(ds.NotEnoughMemoryError, "GiB"):
        ds.read(path)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_a_small_matrix_that_claims_many_entries(tmp_path, symmetry):
    banner = f"%%MatrixMarket matrix coordinate integer {symmetry}"
    path = save(write_triplet(CLEAN, tmp_path) / "matrix.mtx", f"{banner}\n25 14 {10**13}\n1 1 1\n")
    with raises(ds.UnreadableFileError, f"{10**13:,}"):
        ds.read(path)


def fail_in(monkeypatch, owner, name, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(owner, name, fail)


@pytest.mark.parametrize("bug", [IndexError, KeyError, TypeError, AttributeError, ValueError])
@pytest.mark.parametrize(
    ("kind", "owner", "name"),
    [
        ("h5ad", h5ad_zarr, "_check_sparse"),
        ("zarr", h5ad_zarr, "with_matrices"),
        ("h5mu", h5ad_names, "_names"),
        ("h5", tenx, "count_groups"),
        ("loom", loom, "_values"),
        ("loom", elements, "shape_of_numbers"),
        ("csv.gz", table_body, "_by_pandas"),
        ("zip", archives, "_fill"),
        ("gztar", archives, "_fill"),
        ("tar", matrix_file.MatrixFile, "_by_scipy"),
    ],
)
def test_our_own_bug_is_not_called_damage(tmp_path, monkeypatch, kind, owner, name, bug):
    path = written(kind, tmp_path)
    fail_in(monkeypatch, owner, name, error := bug("a bug"))
    with pytest.raises(bug) as caught:
        ds.read(path)
    assert caught.value is error


@pytest.mark.parametrize(
    ("kind", "owner", "name", "error"),
    [
        ("h5ad", h5ad_zarr, "read_elem", MemoryError()),
        ("h5ad", h5ad_zarr, "read_elem", OSError("memory allocation failed for chunk")),
        ("csv.gz", table_body, "_parsed", MemoryError()),
        ("tar", matrix_file.io, "mmread", ValueError("C error: out of memory")),
        ("zip", zipfile.ZipExtFile, "read", OSError(errno.ENOMEM, "")),
    ],
)
def test_a_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch, kind, owner, name, error):
    path = written(kind, tmp_path)
    fail_in(monkeypatch, owner, name, error)
    with raises(ds.NotEnoughMemoryError):
        ds.read(path)
