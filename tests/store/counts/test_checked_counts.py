"""Values are judged on all cells, and what was done to them is named."""

import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds
from dsscanpy._core import plan

from support.checks import (
    assert_finite_results,
    one_warning,
    raises,
    refused,
)
from support.small import analysed, counts

GENERATOR = np.random.default_rng(0)
RAW = counts(1200, 400, 1500).X.toarray()
DEPTH = RAW.sum(axis=1, keepdims=True)
PER_KB = RAW / GENERATOR.lognormal(0.6, 0.7, 400)
TPM = PER_KB / PER_KB.sum(axis=1, keepdims=True) * 1e6
LOGS = np.log1p(RAW / DEPTH * 1e4)
CORRECTED = RAW * GENERATOR.uniform(0.6, 1, RAW.shape)


@pytest.mark.parametrize(
    "values", [TPM, TPM[:, 80:], PER_KB / DEPTH * 1e6, PER_KB / DEPTH * 1e4], ids=range(4)
)
def test_values_per_length_are_named(values):
    with refused(adata := AnnData(values.round(2).astype("f4")), ds.NotCountsError, "FPKM"):
        ds.pp.pca(adata)


@pytest.mark.parametrize("scale", [1, 10])
def test_logs_of_deep_values_per_length_with_dropouts_are_refused(scale):
    means = 150 * GENERATOR.lognormal(0, 1.6, 1500) * GENERATOR.gamma(2, 0.5, (100, 1500))
    reads = GENERATOR.poisson(means) * (GENERATOR.random(means.shape) < 0.5)
    corrected = (
        reads * GENERATOR.lognormal(0, 0.2, (100, 1)) * GENERATOR.uniform(0.9, 1, reads.shape)
    )
    with one_warning(ds.CountsWarning, "check_counts=False"):
        ds.pp.pca(AnnData(corrected), 2)
    fpkm = reads / GENERATOR.lognormal(0.6, 0.7, 1500) / reads.sum(axis=1, keepdims=True) * 1e6
    with raises(ds.NotCountsError, "log-normalised"):
        ds.pp.pca(AnnData(np.log2(fpkm / scale + 1).round(3)))


def test_rounded_tpm_is_refused_and_downsampled_counts_are_not():
    with refused(adata := AnnData(TPM.round()), ds.NotCountsError, "rounded", "check_counts=False"):
        ds.pp.pca(adata, 3)
    downsampled = GENERATOR.multinomial(10_000, RAW / DEPTH.astype(float) * (1 - 1e-6))
    assert ds.pp.pca(AnnData(downsampled), 3, out=True).embedding.shape == (1200, 3)


def test_rounded_logs_of_shallow_cells_are_no_fractional_counts():
    shallow = counts(300, 2000, 100)
    sc.pp.normalize_total(shallow)
    shallow.X.data = np.log1p(shallow.X.data).round(1)
    with refused(shallow, ds.NotCountsError, "log-normalised"):
        ds.pp.pca(shallow, 3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("rest", "part", "cells"),
    [
        (RAW, LOGS, slice(600, None)),
        (RAW, LOGS, slice(600)),
        (RAW, LOGS, slice(None, None, 2)),
        (RAW, LOGS, slice(1193, 1196)),
        (LOGS, RAW, slice(1193, 1196)),
        (RAW, RAW / DEPTH * 1e4, slice(900, None)),
        (RAW, TPM, slice(900, None)),
        (RAW, TPM, slice(1190, None)),
        (CORRECTED, LOGS, slice(1000, None)),
    ],
)
def test_a_mix_is_named_wherever_its_parts_are(rest, part, cells, lazy):
    values = rest.astype("f4")
    values[cells] = part[cells]
    adata = AnnData(da.from_array(values, chunks=(250, 400)) if lazy else values)
    with plan.forced(block_entries=100_000), raises(ds.NotCountsError, " mix "):
        ds.pp.pca(adata)


def test_a_mix_in_x_gives_way_to_a_layer_of_counts():
    adata = AnnData(np.vstack([RAW[:600], LOGS[600:]]), layers={"umis": RAW})
    ds.pp.pca(adata, 3)
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], DEPTH.ravel())


@pytest.mark.parametrize("cells", [slice(None), slice(600, None), slice(5, 7)])
def test_corrected_counts_pass_beside_raw_ones(cells):
    values = RAW.copy()
    values[cells] = CORRECTED[cells]
    with one_warning(ds.CountsWarning, f"{len(values[cells])} cell", "check_counts=False"):
        ds.pp.pca(AnnData(values), 3)


@pytest.mark.parametrize("kind", ["each count", "each cell", "subtracted"])
def test_counts_corrected_for_ambient_rna(kind):
    adata, generator = counts(), np.random.default_rng(0)
    if kind == "each count":
        adata.X.data *= generator.uniform(0.7, 1, adata.X.nnz)
    elif kind == "each cell":
        adata.X = sparse.diags(generator.uniform(0.8, 1, 300)) @ adata.X
    else:
        plain = adata.X.toarray()
        adata.X = np.maximum(plain - 0.05 * np.outer(plain.sum(1), plain.sum(0) / plain.sum()), 0)
    with one_warning(ds.CountsWarning, "300 cell", "check_counts=False"):
        ds.pp.pca(adata)
    assert_finite_results(analysed(adata, check_counts=False))


def normalised(adata, **options):
    return sc.pp.log1p(sc.pp.normalize_total(adata, copy=True, **options).X)


@pytest.mark.parametrize(
    ("transform", "seen"),
    [
        (normalised, "log-normalised"),
        (lambda a: normalised(a, target_sum=1e4) / np.log(2), "log-normalised:"),
        (lambda a: a.X.log1p(), "log-normalised:"),
        (lambda a: sc.pp.normalize_total(a, target_sum=1e6, copy=True).X, "one total"),
        (lambda a: sc.pp.scale(a.X.toarray()), "scaled"),
    ],
)
def test_values_that_are_not_counts(transform, seen):
    adata = counts()
    adata.layers["umis"], adata.X = adata.X.copy(), transform(adata)
    with refused(adata, ds.NotCountsError, seen, "layer='umis'"):
        ds.pp.normalize(adata)


def test_a_subset_of_normalised_genes_is_still_noticed():
    for matrix in (normalised(counts()), sc.pp.normalize_total(counts(), copy=True).X):
        adata = AnnData(matrix[:, :80])
        with refused(adata, ds.NotCountsError, "adata.layers['counts']"):
            ds.pp.normalize(adata)


def test_a_leftover_log1p_note_does_not_mislead():
    adata = counts()
    adata.uns["log1p"] = {}
    assert ds.pp.pca(adata, copy=True).obsm["X_ds_pca"].shape == (300, 50)
