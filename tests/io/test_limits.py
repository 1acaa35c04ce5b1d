"""Small files that unpack to or claim a great deal are refused at once, under caps on resources."""

import bz2
import gzip
import json
import lzma
import shutil
import sys
import tarfile
import zipfile
import zlib
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import zarr

import dsscanpy as ds
from dsscanpy._io import limits

from support.checks import raises
from support.environment import python
from support.layouts import assert_is_clean, cells, save, table, write_10x_h5, write_triplet

pytestmark = [
    pytest.mark.filterwarnings("ignore:Writing zarr v2"),
    pytest.mark.xdist_group("limits"),
]
ZEROS = bytes(16 << 20)
# So many blocks of zeros make 10 GiB.
N_BLOCKS = 640
# Each file is read with 600 MiB of memory, 300 MiB for a file, and 10 s of the processor.
CAPPED = """
import json, resource, signal, sys
import psutil
import dsscanpy as ds
read, said = ds.read, {}
ds.settings.check_memory = False
read(sys.argv[1])
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (600 << 20),) * 2)
resource.setrlimit(resource.RLIMIT_FSIZE, (300 << 20,) * 2)
for path in sys.argv[2:]:
    signal.setitimer(signal.ITIMER_PROF, 10)
    try:
        said[path] = str(read(path).shape)
    except ValueError as error:
        said[path] = str(error).replace(path, "")
print(json.dumps(said))
"""


def endless(start, module=gzip):
    return module.compress(start) + module.compress(ZEROS) * N_BLOCKS


def tar_header(name, size, kind=tarfile.REGTYPE):
    entry = tarfile.TarInfo(name)
    entry.size, entry.type = size, kind
    return entry.tobuf(tarfile.GNU_FORMAT)


def zip_of(path, content, method, size):
    """A zip whose member has these packed bytes, and claims this size."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("counts.csv", content)
        entry = archive.infolist()[0]
        entry.compress_type, entry.file_size = method, size


def deflated():
    packer = zlib.compressobj(wbits=-15)
    return (packer.compress(ZEROS) + packer.flush(zlib.Z_FULL_FLUSH)) * N_BLOCKS


def claiming(name, shape, kind="h5ad", dtype="f4", **options):
    def write(path):
        if kind == "h5ad":
            cells().write_h5ad(path)
        elif kind == "h5":
            write_10x_h5(cells(), path)
        with h5py.File(path, "a") as file:
            if kind == "loom":
                file.create_group("row_attrs"), file.create_group("col_attrs")
            attributes = dict(file.pop(name).attrs) if name in file else {}
            array = file.create_dataset(name, shape, dtype, **{"chunks": True} | options)
            array.attrs.update(attributes)

    return write


def wide_without_genes(path):
    cells().write_h5ad(path)
    with h5py.File(path, "a") as file:
        del file["var"]
        file["X"].attrs["shape"] = (80, 10**9)


def claiming_zarr(path):
    store = zarr.open_group(path, mode="w")
    store.attrs["encoding-type"] = "anndata"
    store.zeros(name="X", shape=(10**5, 10**5), chunks=(1000, 1000), dtype="f4")


def nested(path):
    """Each layer alone stays within the limit."""
    inner = gzip.compress(b"\x89HDF\r\n\x1a\n") + gzip.compress(ZEROS, 1) * N_BLOCKS
    path.write_bytes(lzma.compress(inner, preset=1))


PAST_A_LIMIT = {
    "hdf5.gz": lambda path: path.write_bytes(endless(b"\x89HDF\r\n\x1a\n")),
    "hdf5.bz2": lambda path: path.write_bytes(endless(b"\x89HDF\r\n\x1a\n", bz2)),
    "nested": nested,
    "member.tgz": lambda path: path.write_bytes(endless(tar_header("a.h5ad", 10 << 30))),
    "other.tgz": lambda path: path.write_bytes(endless(tar_header("a.bam", 10 << 30))),
    "long_name.tgz": lambda path: path.write_bytes(
        endless(tar_header("name", 4 << 30, tarfile.GNUTYPE_LONGNAME))
    ),
    "honest.zip": lambda path: zip_of(path, deflated(), zipfile.ZIP_DEFLATED, 10 << 30),
    "lying.zip": lambda path: zip_of(path, deflated(), zipfile.ZIP_DEFLATED, 1 << 30),
    "lying_bzip2.zip": lambda path: zip_of(path, endless(b"", bz2), zipfile.ZIP_BZIP2, 1000),
    "dense.h5ad": claiming("X", (10**5, 10**5)),
    "entries.h5ad": claiming("X/data", (10**10,)),
    "names.h5ad": claiming("obs/_index", (2 * 10**7,), dtype=h5py.string_dtype()),
    "uns.h5ad": claiming("uns/image", (10**9,)),
    "chunk.h5ad": claiming("uns/image", (1,), chunks=(5 * 10**8,), maxshape=(None,)),
    "wide.h5ad": wide_without_genes,
    "entries.h5": claiming("matrix/data", (10**13,), "h5"),
    "dense.loom": claiming("matrix", (10**5, 10**5), "loom"),
    "long.loom": claiming("matrix", (1, 5 * 10**7), "loom"),
    "dense.zarr": claiming_zarr,
}


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the caps are those of Linux")
    folder = tmp_path_factory.mktemp("limits")
    for name, write in PAST_A_LIMIT.items():
        write(folder / name)
    shutil.make_archive(str(folder / "beside"), "zip", write_triplet(cells(), folder / "sample"))
    with zipfile.ZipFile(folder / "beside.zip", "a") as archive:
        archive.writestr("transcripts.csv", deflated())
        entry = archive.infolist()[-1]
        entry.compress_type, entry.file_size = zipfile.ZIP_DEFLATED, 10 << 30
    return json.loads(python(CAPPED, "sample", "beside.zip", *PAST_A_LIMIT, cwd=folder).stdout)


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_the_refusal_names_the_limit(said, name):
    assert "limit" in said[name]


def test_a_huge_member_beside_the_counts_does_no_harm(said):
    assert said["beside.zip"] == str(cells().shape)


@pytest.mark.parametrize("packing", ["zip", "gztar"])
def test_the_number_of_members(tmp_path, monkeypatch, packing):
    path = shutil.make_archive(
        str(tmp_path / "in"), packing, write_triplet(cells(), tmp_path / "s")
    )
    monkeypatch.setattr(limits, "MOST_MEMBERS", 2)
    with raises(ds.UnreadableFileError, "members", "limit"):
        ds.read(path)


def test_the_disk_is_not_filled(tmp_path, monkeypatch):
    save(tmp_path / "in/counts.csv", table().to_csv())
    path = shutil.make_archive(str(tmp_path / "in"), "zip", tmp_path / "in")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with raises(ds.UnreadableFileError, "no room", "TMPDIR"):
        ds.read(path)


@pytest.mark.parametrize("kind", ["h5ad", "zarr", "h5ad.gz"])
def test_sound_files_pass_by_their_ratio_alone(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "UNPACKED_BYTES_OF_ANY_INPUT", 0)
    adata = cells()
    adata.layers["unwritten in zarr"] = np.zeros(adata.shape)
    adata.write_h5ad(tmp_path / "in.h5ad", compression="gzip")
    adata.write_zarr(tmp_path / "in.zarr")
    save(tmp_path / "in.h5ad.gz", (tmp_path / "in.h5ad").read_bytes())
    assert_is_clean(ds.read(tmp_path / f"in.{kind}"))
