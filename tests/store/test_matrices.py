"""Matrices on disk and in Dask are streamed, and one on a GPU is refused."""

import tracemalloc

import anndata
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from anndata.experimental import read_elem_lazy

import dsscanpy as ds
from dsscanpy._core import plan

from support.checks import assert_same_results, raises
from support.small import analysed, counts


class OnGpu:
    """Answers as CuPy's arrays do."""

    __module__ = "cupy"

    def __init__(self, shape):
        self.shape, self.ndim, self.dtype = shape, 2, np.dtype("f4")

    def __getitem__(self, _):
        return self

    def __array__(self, *_, **__):
        msg = "Implicit conversion to a NumPy array is not allowed."
        raise TypeError(msg)


@pytest.mark.parametrize(
    ("slot", "key", "call"),
    [
        ("layers", "counts", lambda a: ds.pp.pca(a, layer="counts")),
        ("obsm", "X_ds_pca", ds.pp.neighbors),
        ("obsm", "X_diffmap", lambda a: ds.pl.diffmap(a, show=False)),
        ("obsp", "connectivities", ds.tl.diffmap),
        ("obsp", "mine", lambda a: ds.pp.neighbors(a, distances=a.obsp["mine"])),
    ],
)
def test_a_cupy_array_is_told_to_move(slot, key, call, monkeypatch):
    adata = analysed(counts(300, 300))
    held = getattr(adata, slot)
    monkeypatch.setattr(type(held), "_validate_value", lambda _, value, key: value)
    held[key] = OnGpu((300, 300))
    with raises(TypeError, "CuPy", "anndata_to_CPU"):
        call(adata)


@pytest.mark.parametrize("source", ["h5ad", "zarr", "dense"])
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_dask_arrays(tmp_path, source):
    adata = counts()
    if source == "dense":
        adata.X = da.from_array(adata.X.toarray(), chunks=(70, 90))
    else:
        getattr(adata, f"write_{source}")(path := tmp_path / f"cells.{source}")
        store = h5py.File(path) if source == "h5ad" else zarr.open_group(path, mode="r")
        adata.X = read_elem_lazy(store["X"], chunks=(70, 200))
    ds.pp.normalize(adata)
    assert_same_results(analysed(adata), analysed(counts()))
    expected = ds.pp.normalize(counts(), copy=True).layers["proportions"]
    assert (adata.layers["proportions"].compute() != expected).nnz == 0


@plan.forced(block_entries=50_000, loaded_proportions=50_000)
def test_backed_counts_are_never_gathered(tmp_path):
    adata = ds.datasets.simulated_counts(9000, 1000, median_depth=10_000)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    ds.pp.pca(ds.pp.normalize(adata[:100], copy=True))
    tracemalloc.start()
    ds.pp.normalize(backed)
    ds.pp.pca(backed, 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * adata.X.nnz / 3
    np.testing.assert_allclose(
        backed.layers["proportions"][:100].compute().sum(axis=1), 1, rtol=1e-5
    )


def test_a_backed_file_may_keep_its_counts_in_a_layer_alone(tmp_path):
    adata = counts()
    layered = anndata.AnnData(obs=adata.obs, var=adata.var, layers={"counts": adata.X})
    layered.write_h5ad(path := tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(path, backed="r")
    with raises(ds.InputError, "`adata.X` is empty"):
        ds.pp.neighbors(backed)
    for one in (adata, backed):
        ds.pp.pca(one)
        ds.pp.neighbors(one)
    backed.file.close()
    np.testing.assert_array_equal(backed.obsm["X_ds_pca"], adata.obsm["X_ds_pca"])
    assert (backed.obsp["connectivities"] != adata.obsp["connectivities"]).nnz == 0


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        ("memory allocation failed for raw data chunk", ds.NotEnoughMemoryError),
        ("filter returned failure during read", ds.UnreadableFileError),
    ],
)
def test_a_late_read_tells_a_lack_of_memory_from_damage(tmp_path, monkeypatch, said, expected):
    def failing(*_):
        raise OSError(said)

    anndata.AnnData(counts().X.toarray()).write_h5ad(path := tmp_path / "cells.h5ad")
    adata = anndata.read_h5ad(path, backed="r")
    monkeypatch.setattr(h5py.Dataset, "__getitem__", failing)
    with raises(expected):
        ds.pp.pca(adata)
    adata.file.close()
