"""Small studies whose counts of each type in each sample are set by hand."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dsscanpy as ds

FOUR = {"condition": list("aaaabbbb")}


def study(sizes, seed=0, **by_sample):
    """`sizes` is samples by types. Each cell is tied to 15 random ones of its type."""
    generator, sizes = np.random.default_rng(seed), np.rint(sizes).astype(int)
    label, sample = (
        np.repeat(one.T.ravel(), sizes.T.ravel()) for one in np.indices(sizes.shape)[::-1]
    )
    n, ends = len(label), np.cumsum(sizes.sum(axis=0))
    others = generator.integers((ends - sizes.sum(axis=0))[label], ends[label], (15, n)).ravel()
    ties = sparse.csr_matrix((np.ones(15 * n), (np.tile(np.arange(n), 15), others)), (n, n))
    obs = pd.DataFrame(by_sample or FOUR).iloc[sample].assign(sample=sample, label=label)
    return anndata.AnnData(
        obs=obs.set_axis([f"cell{k}" for k in range(n)]),
        obsp={"connectivities": ties + ties.T},
        uns={"neighbors": {"connectivities_key": "connectivities"}},
    )


def sizes_with(folds, n=60, types=6):
    """The first type is `folds` times as common as the others, sample by sample."""
    return n * np.column_stack([folds, np.ones((len(folds), types - 1))])


def by_type(adata, level=None, **options):
    ds.tl.abundance(adata, "condition", **{"sample_key": "sample"} | options)
    return ds.tl.abundance_by(adata, "label", level=level)


def assert_only_the_first_changed(table, lfc):
    assert table["lfc"][0] == pytest.approx(lfc, rel=0.12)
    assert table["enriched" if lfc > 0 else "depleted"][0] > 0.9
    assert table["lfc"][1:].abs().max() < 0.1 * abs(lfc)
    assert table[["enriched", "depleted"]][1:].to_numpy().max() < 0.1
