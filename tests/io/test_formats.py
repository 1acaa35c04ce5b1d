"""The formats' own rules: loom's names, links in archives, kinds by structure, and filters."""

import gzip
import os
import shutil
import stat
import sys
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import dsscanpy as ds
from dsscanpy._io import archive_members, unpacking

from support.checks import one_warning, raises
from support.environment import python
from support.layouts import assert_is_clean, cells, ids, save, table, write_10x_h5, write_triplet

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2")
CLEAN = cells()
GENES, BARCODES = list(CLEAN.var_names), list(CLEAN.obs_names)


def loom(rows, columns):
    with h5py.File("in.loom", "w") as file:
        file["matrix"] = table()
        for name, attributes in (("row_attrs", rows), ("col_attrs", columns)):
            file.create_group(name).update(attributes)
    return "in.loom"


@pytest.mark.parametrize("name", ["Name", "index", "gene_symbols", "GENE"])
def test_any_attribute_of_a_loom_may_hold_the_names(name):
    rows = {"Chromosome": ["1", "2"] * 30, "Length": np.arange(60), name: GENES}
    found = ds.read(loom(rows, {"Group": ["a"] * 80, "spot": np.array(BARCODES, "S")[:, None]}))
    assert_is_clean(found)
    assert list(found.var) == ["Chromosome", "Length"]


def test_a_loom_says_when_its_names_are_in_doubt():
    with one_warning(ds.FileWarning, "'ensembl'", "'Name'"):
        found = ds.read(
            loom({"Name": [*GENES[1:], GENES[1]], "ensembl": ids(CLEAN)}, {"c": BARCODES})
        )
    assert list(found.var_names) == ids(CLEAN)
    with one_warning(ds.FileWarning, "genes", "numbered"):
        ds.read(loom({"Chromosome": ["1"] * 60}, {"CellID": BARCODES}))


def test_a_looms_entities_are_decoded_once():
    stored = ["&#947;&#x3b4; T", "R&amp;D", "&amp;lt;", "T&notB", "naïve"] * 16
    genes = np.array([b"TNF&#945;", *GENES[1:]], "S")
    found = ds.read(loom({"Gene": genes}, {"CellID": BARCODES, "type": stored}))
    assert found.obs["type"].tolist()[:5] == ["γδ T", "R&D", "&lt;", "T&notB", "naïve"]
    assert found.var_names[0] == "TNFα"


def test_a_loom_may_have_members_with_anndatas_names():
    with h5py.File(loom({"Gene": GENES}, {"CellID": BARCODES}), "a") as file:
        file["obs"] = file["var"] = 1
    assert_is_clean(ds.read("in.loom"))


def tar(folder, mode="w:gz"):
    # In GNU's format, unlike in Python's default, a tar starts with the name of its first member.
    with tarfile.open("in.tar", mode, format=tarfile.GNU_FORMAT) as archive:
        archive.add(folder)
    return "in.tar"


@pytest.mark.parametrize("mode", ["w", "w:gz"])
@pytest.mark.parametrize("link", ["hard", "symbolic", "chain", "folder"])
def test_links_inside_a_tar(link, mode, monkeypatch):
    monkeypatch.setattr(archive_members, "_REMEMBERED_BYTES", 100)
    write_triplet(CLEAN, ".store/blobs", "m", "g", "c")
    Path("run/sample").mkdir(parents=True)
    Path(".store").rename("run/.store")
    Path("run/alias").symlink_to(".store/blobs")
    for blob, name in zip("mgc", ("matrix.mtx", "features.tsv", "barcodes.tsv"), strict=True):
        if link == "hard":
            os.link(f"run/.store/blobs/{blob}", f"run/sample/{name}")
        elif link == "folder":
            os.rename(f"run/.store/blobs/{blob}", f"run/.store/blobs/{name}")  # noqa: PTH104
        else:
            through = "alias/../blobs" if link == "chain" else ".store/blobs"
            Path(f"run/sample/{name}").symlink_to(f"../{through}/{blob}")
    Path("run/sample/up").symlink_to("..") if link != "folder" else None
    assert_is_clean(ds.read(tar("run", mode)))


@pytest.mark.parametrize("target", ["absolute", "../../outside.tsv", "features.tsv"])
def test_a_link_is_never_followed_out_of_an_archive(target):
    genes = write_triplet(CLEAN) / "features.tsv"
    outside = genes.rename("outside.tsv")
    genes.symlink_to(outside.resolve() if target == "absolute" else target)
    with raises(ds.UnreadableFileError, "sample/features.tsv", "link", "tar -h"):
        ds.read(tar("sample"))


def test_a_lost_link_beside_the_matrix_is_named():
    write_triplet(CLEAN, "outs/raw")
    Path("outs/filtered").symlink_to(Path("elsewhere").resolve())
    with one_warning(ds.FileWarning, "'outs/filtered'"):
        assert_is_clean(ds.read(tar("outs")))


def test_a_link_inside_a_zip():
    (write_triplet(CLEAN) / "features.tsv").rename("sample/blob")
    with zipfile.ZipFile(shutil.make_archive("in", "zip", "sample"), "a") as archive:
        link = zipfile.ZipInfo("features.tsv")
        link.external_attr = stat.S_IFLNK << 16
        archive.writestr(link, "blob")
    assert_is_clean(ds.read("in.zip"))


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_other_compressions_of_a_zip(method):
    with zipfile.ZipFile("in.zip", "w", method) as archive:
        archive.writestr("counts.csv", table().to_csv())
    assert_is_clean(ds.read("in.zip"))


@pytest.mark.parametrize("packing", ["zip", "tar", "gztar"])
def test_only_the_matrix_and_its_lists_are_unpacked(packing, monkeypatch):
    write_triplet(CLEAN, "outs/filtered")
    write_triplet(CLEAN, "outs/raw")
    for name in ("reads.sam", "filtered/transcripts.csv", "filtered/image.dat", "genes.txt"):
        save(f"outs/{name}", "other")
    filled, plain_save = [], unpacking.Scratch.save

    def watched(self, blocks, target):
        plain_save(self, blocks, target)
        filled.extend(["/".join(target.parts[-2:])] * bool(target.stat().st_size))

    monkeypatch.setattr(unpacking.Scratch, "save", watched)
    assert_is_clean(ds.read(shutil.make_archive("in", packing, "outs")))
    assert sorted(filled) == [
        f"filtered/{path.name}" for path in sorted(Path("outs/raw").iterdir())
    ]


def test_a_zarr_store_at_the_root_of_a_zip():
    cells().write_zarr("cells")
    assert_is_clean(ds.read(shutil.make_archive("cells.zarr", "zip", "cells")))


@pytest.mark.parametrize("name", ["a.mtx.csv", "from.mtx_dense.txt", "a.mtx", "a.mtx.gz", "a.h5"])
def test_a_table_is_one_under_any_name(name):
    assert_is_clean(ds.read(save(name, table().to_csv())))


@pytest.mark.parametrize(
    "start", ["PAR1", "ARROW1", "Rar!", "# Once a %%MatrixMarket file\n", f"#{' ' * 255}mustard\n"]
)
def test_a_table_is_one_whatever_words_it_holds(start):
    assert_is_clean(ds.read(save("in.csv", start + table().to_csv())))


@pytest.mark.parametrize("folder", ["Axl/xl", "docProps", "opendocument", "PAR1", "<html>"])
@pytest.mark.parametrize("packing", ["zip", "tar"])
def test_an_archive_is_one_whatever_its_members_are_called(folder, packing):
    write_triplet(CLEAN, folder)
    path = tar(folder, "w") if packing == "tar" else shutil.make_archive("in", "zip", ".", folder)
    assert_is_clean(ds.read(path))


def test_a_tar_from_before_posix():
    content = bytearray(Path(tar(save("counts.csv", table().to_csv()), "w")).read_bytes())
    start = content.index(b"counts.csv\0")
    content = content[start:]
    content[257:265], content[148:156] = bytes(8), b" " * 8
    content[148:155] = b"%06o\0" % sum(content[:512])
    assert_is_clean(ds.read(save("old", bytes(content))))


def test_a_genome_may_have_the_name_of_a_part_of_anndata():
    write_10x_h5(CLEAN, "in.h5", group="obs")
    assert_is_clean(ds.read("in.h5"))
    assert_is_clean(ds.read(save("in.csv", gzip.compress(Path("in.h5").read_bytes()))))


@pytest.mark.parametrize("name", ["X/data", "obs/n", "matrix"])
def test_a_missing_filter_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    adata = cells()
    adata.obs["n"] = 1
    adata.write_h5ad("in.h5ad")
    path = loom({"Gene": GENES}, {"CellID": BARCODES}) if name == "matrix" else "in.h5ad"
    with h5py.File(path, "a") as file:
        shape = file.pop(name).shape
        # HDF5 keeps this number for tests, so no plugin has it.
        array = file.create_dataset(
            name, shape, "f4", chunks=shape, compression=300, allow_unknown_filter=True
        )
        array.id.write_direct_chunk((0,) * len(shape), b"packed")
    with raises(ds.UnreadableFileError, name, "filter 300", "hdf5plugin"):
        ds.read(path)


def test_an_installed_plugin_is_used():
    hdf5plugin = pytest.importorskip("hdf5plugin")
    cells().write_h5ad("in.h5ad", compression=hdf5plugin.FILTERS["zstd"])
    code = "import dsscanpy as ds; print(int(ds.read('in.h5ad').X.sum()))"
    assert int(python(code).stdout) == CLEAN.X.sum()
