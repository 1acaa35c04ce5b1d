"""The quality of `tl.ingest`: `python benchmarks/mapping.py`.

Half of the cells are the reference. The others, thinned to 10% to 100% of their counts, are new.
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from sklearn.metrics import roc_auc_score

import dsscanpy as ds

from benchmarks import harness
from support import makers

_LEADING = 3
LEFT_OUT = {
    "zheng": ["b_cells", "cd14_monocytes", "cd34", "cd56_nk"],
    "paul": ["Erythrocyte"],
    "cell_lines": ["H1975", "H2228", "HCC827"],
    "rna_mix": [],
    "nine_cell_mix": [],
}


def scanpy_labels(new: AnnData, reference: AnnData, key: str, n_top_genes: int | None) -> pd.Series:
    """`sc.tl.ingest` on log counts, normalised to the reference's median depth."""
    new, reference = new.copy(), reference.copy()
    sc.pp.normalize_total(new, target_sum=np.median(np.ravel(reference.X.sum(axis=1))))
    sc.pp.log1p(new)
    makers.scanpy_pca(reference, n_top_genes)
    sc.pp.neighbors(reference)
    sc.tl.ingest(new, reference, obs=key, embedding_method="pca")
    return new.obs[key]


def joint_correlation(cells: AnnData, held_out: np.ndarray) -> float:
    """The worst of a joint run's leading components, after rotating the mapped ones onto them."""
    reference, joint = cells[~held_out].copy(), cells.copy()
    for adata in (reference, joint):
        ds.pp.neighbors(adata)
        ds.tl.diffmap(adata)
    mapped = ds.tl.ingest(cells[held_out], reference, copy=True).obsm["X_diffmap"][
        :, : _LEADING + 3
    ]
    truth = joint.obsm["X_diffmap"][held_out, 1 : _LEADING + 1]
    fitted = mapped @ np.linalg.lstsq(mapped, truth, rcond=None)[0]
    return min(np.corrcoef(a, b)[0, 1] for a, b in zip(fitted.T, truth.T, strict=True))


def figures(
    cells: AnnData, key: str, left_out: list[str], *, peer: bool = True
) -> dict[str, float]:
    """Wrong labels beside the better of scanpy's two pipelines, placement, and novelty."""
    held_out = np.random.default_rng(0).permutation(cells.n_obs) < cells.n_obs // 2
    reference, new = cells[~held_out].copy(), makers.thinned(cells[held_out], 0.1)
    truth = new.obs.pop(key).to_numpy(str)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = [scanpy_labels(new, reference, key, n) for n in (2000, None) if peer]
        ours = ds.tl.ingest(new, ds.pp.neighbors(reference, copy=True), obs=key, copy=True).obs[key]
        areas = []
        for label in left_out:
            without = ds.pp.neighbors(reference[reference.obs[key] != label], copy=True)
            novelty = ds.tl.ingest(new, without, copy=True).obs["ds_novelty"]
            areas.append(roc_auc_score(truth == label, novelty))
        return {
            "wrong, ours": float((ours.to_numpy(str) != truth).mean()),
            "wrong, scanpy": min(
                (float((labels.to_numpy(str) != truth).mean()) for labels in theirs), default=np.nan
            ),
            "joint correlation": joint_correlation(cells, held_out),
            "novelty AUROC": min(areas, default=np.nan),
        }


if __name__ == "__main__":
    harness.configure()
    rows = ({"data": n, **figures(makers.public(n), "label", out)} for n, out in LEFT_OUT.items())
    harness.save("mapping", pd.DataFrame(rows), ".3f")
