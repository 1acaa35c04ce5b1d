"""The same counts, after any sequence of scanpy's usual steps, give one result or a named error."""

import warnings
from collections import Counter

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds

from support.small import counts

GENES = counts(240, 300, 1500)
DEPTH = np.ravel(GENES.X.sum(axis=1))


def with_antibodies(draw):
    levels = draw.poisson(draw.lognormal(4, 1, (GENES.n_obs, 1)), (GENES.n_obs, 6))
    names = [*GENES.var_names, *(f"CD{k}_TotalSeqB" for k in range(6))]
    matrix = sparse.hstack([GENES.X, sparse.csr_matrix(levels)], "csr", dtype=np.float32)
    return AnnData(matrix, GENES.obs[[]], pd.DataFrame(index=names))


def quality(adata, _):
    sc.pp.calculate_qc_metrics(adata, percent_top=None, log1p=False, inplace=True)


def layer(adata, draw):
    adata.layers[str(draw.choice(["counts", "kept", "umis"]))] = adata.X.copy()


def raw(adata, _):
    adata.raw = adata.copy()


def normalise(adata, draw):
    sc.pp.normalize_total(adata, target_sum=[None, 1e4, 1e6][draw.integers(3)])


def log(adata, draw):
    sc.pp.log1p(adata, base=[None, 2][draw.integers(2)])


def rounding(adata, draw):
    adata.X.data = adata.X.data.round(draw.choice([0, 1, 2, 3, 4]))


def variable_genes(adata, draw):
    """Some antibodies stay. Without any, nothing shows that the totals in `obs` counted them."""
    adata.var["highly_variable"] = np.arange(adata.n_vars) % 3 == 0
    if draw.random() < 0.7:
        return adata[:, adata.var["highly_variable"]].copy()
    return None


def scale(adata, draw):
    sc.pp.scale(adata, zero_center=draw.random() < 0.7, max_value=[None, 10][draw.integers(2)])


# These are in their usual order, each with its chance.
STEPS = [
    (quality, 0.6), (layer, 0.3), (raw, 0.15), (normalise, 0.8), (rounding, 0.1), (layer, 0.1),
    (log, 0.7), (rounding, 0.15), (raw, 0.4), (quality, 0.1), (variable_genes, 0.4), (scale, 0.3),
]  # fmt: skip


def after_a_script(seed):
    """With a join, each half of the cells has had its own script up to that point."""
    draw = np.random.default_rng(seed)
    has_antibodies = draw.random() < 0.4
    start = (
        with_antibodies(draw)
        if has_antibodies
        else AnnData(GENES.X.copy(), GENES.obs[[]], GENES.var[[]])
    )
    join = draw.integers(len(STEPS) - 2) if draw.random() < 0.3 else 0
    parts, done = [start[:130].copy(), start[130:].copy()] if join else [start], []
    for place, (step, chance) in enumerate(STEPS):
        if join and place == join:
            parts = [anndata.concat(parts, join=draw.choice(["inner", "outer"]))]
            done.append("join")
        for k, part in enumerate(parts):
            if draw.random() < chance:
                parts[k] = step(part, draw) or part
                done.append(f"{step.__name__} {k}")
    return parts[0], has_antibodies, done


def outcome(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        adata, has_antibodies, done = after_a_script(seed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", ds.CountsWarning)
        try:
            ds.pp.pca(adata, 3)
        except ds.InputError:
            return "refused"
    said = " ".join(str(one.message) for one in seen)
    used = GENES.var_names.isin(adata.uns["ds_pca"]["gene_names"])
    if "only variable genes" in said:  # The other genes' counts are nowhere any more.
        expected = ds.pp.pca(GENES[:, used].copy(), 3, copy=True)
    else:
        expected = ds.pp.pca(GENES, 3, mask_var=used, copy=True)
    message = f"seed {seed}, antibodies {has_antibodies}: {done}; {said}"
    # Two decimals leave counts above 100 uncertain by a molecule.
    depths = (one.obs["ds_total_counts"] for one in (adata, expected))
    np.testing.assert_allclose(*depths, rtol=5e-3, err_msg=message)
    ours, theirs = adata.obsm["X_ds_pca"], expected.obsm["X_ds_pca"]
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs), message
    return "all genes" if used.all() else "variable genes"


@pytest.mark.filterwarnings("ignore::dsscanpy.CountsWarning")
def test_most_scripts_give_the_components_of_the_counts_and_none_gives_others():
    outcomes = Counter(map(outcome, range(100)))
    assert outcomes["all genes"] > 0.5 * outcomes.total()
    assert outcomes["variable genes"] > 0
    assert outcomes["refused"] > 0
