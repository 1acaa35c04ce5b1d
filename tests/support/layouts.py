"""The same counts, written as pipelines write them."""

import gzip
from functools import cache
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy.io import mmwrite

import dsscanpy as ds

from support.checks import weights
from support.small import counts

GENES = "Gene Expression"


def cells():
    """With names as real ones are."""
    adata, generator = anndata.AnnData(counts(80, 60).X), np.random.default_rng(0)
    adata.obs_names = ["".join(generator.choice(list("ACGT"), 16)) + "-1" for _ in range(80)]
    adata.var_names = ["ACTB", "CD3E", "GAPDH", *(f"Abc{k}" for k in range(57))]
    return adata


def table():
    """Genes by cells."""
    return cells().to_df().astype(int).T


@cache
def _clean_graph():
    return weights(ds.pp.neighbors(cells(), copy=True))


def assert_is_clean(found, *, names=True):
    clean = cells()
    np.testing.assert_array_equal(found.to_df(), clean.to_df())
    if names:
        assert list(found.obs_names) == list(clean.obs_names)
        assert list(found.var_names) == list(clean.var_names)
    assert_has_the_clean_graph(found)


def assert_has_the_clean_graph(found):
    np.testing.assert_allclose(
        weights(ds.pp.neighbors(found, copy=True)), _clean_graph(), atol=6e-3
    )


def lines(values):
    return "".join(f"{value}\n" for value in values)


def ids(adata):
    return [f"ENSG{k:011d}" for k in range(adata.n_vars)]


def save(path, text):
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    content = text.encode() if isinstance(text, str) else text
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def write_triplet(
    adata, folder="sample", matrix="matrix.mtx", genes="features.tsv", barcodes="barcodes.tsv", *,
    by_cell=False, gene_list=None, cell_list=None,
):  # fmt: skip
    plain = save(Path(folder, "plain.mtx"), "")
    mmwrite(plain, (adata.X if by_cell else adata.X.T).astype(int), symmetry="general")
    save(Path(folder, matrix), plain.read_bytes())
    plain.unlink()
    features = (f"{a}\t{b}\t{GENES}" for a, b in zip(ids(adata), adata.var_names, strict=True))
    save(Path(folder, genes), gene_list or lines(features))
    save(Path(folder, barcodes), cell_list or lines(adata.obs_names))
    return Path(folder)


def write_10x_h5(adata, path, *, kinds=None, genomes=None, group="matrix"):
    names, matrix = np.array(adata.var_names, "S"), adata.X
    members = {"data": matrix.data.astype("i4"), "indices": matrix.indices, "indptr": matrix.indptr}
    members |= {"shape": adata.shape[::-1], "barcodes": np.array(adata.obs_names, "S")}
    if group == "matrix":
        members |= {"features/name": names, "features/id": np.array(ids(adata), "S")}
        members["features/feature_type"] = np.array(kinds or [GENES] * len(names), "S")
        members["features/genome"] = np.array(genomes or ["GRCh38"] * len(names), "S")
    else:
        members |= {"genes": names, "gene_names": names}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "a") as file:
        for name, value in members.items():
            file[f"{group}/{name}"] = value
    return path


def write_h5mu(modalities, path, obs=None):
    with h5py.File(path, "w", userblock_size=512) as file:
        anndata.io.write_elem(file, "mod", modalities)
        anndata.io.write_elem(file, "obs", pd.DataFrame() if obs is None else obs)
        file.attrs.update({"encoding-type": "MuData", "encoding-version": "0.1.0"})
    return path
