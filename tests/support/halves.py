"""Half of a data set as a reference and the other half as new cells, to judge a mapping."""

from __future__ import annotations

import numpy as np
import scanpy as sc
from anndata import AnnData
from sklearn.metrics import roc_auc_score

import dsscanpy as ds

from support import makers

# This many diffusion components of a joint run are compared with the mapped ones.
_LEADING = 3


class Halves:
    """The new cells keep 10% to 100% of their counts, and their labels are held back."""

    def __init__(self, cells: AnnData) -> None:
        self.cells = cells
        self.is_new = np.random.default_rng(0).permutation(cells.n_obs) < cells.n_obs // 2
        self.reference = cells[~self.is_new].copy()
        self.new = makers.thinned(cells[self.is_new], 0.1)
        self.truth = self.new.obs.pop("label").to_numpy(str)

    def wrong_by_us(self) -> float:
        """The share of the new cells to which `ds.tl.ingest` gives a wrong label."""
        reference = ds.pp.neighbors(self.reference, copy=True)
        return self._wrong(ds.tl.ingest(self.new, reference, obs="label", copy=True))

    def wrong_by_scanpy(self) -> float:
        """The same for `sc.tl.ingest`, on 2,000 genes or on all, whichever does better."""
        shares = []
        for n_top_genes in (2000, None):
            new, reference = self.new.copy(), self.reference.copy()
            sc.pp.normalize_total(new, target_sum=np.median(np.ravel(reference.X.sum(axis=1))))
            sc.pp.log1p(new)
            makers.scanpy_pca(reference, n_top_genes)
            sc.pp.neighbors(reference)
            sc.tl.ingest(new, reference, obs="label", embedding_method="pca")
            shares.append(self._wrong(new))
        return min(shares)

    def novelty_auroc(self, label: str) -> float:
        """How well novelty tells the cells of this type, once the reference has lost it."""
        without = ds.pp.neighbors(self.reference[self.reference.obs["label"] != label], copy=True)
        novelty = ds.tl.ingest(self.new, without, copy=True).obs["ds_novelty"]
        return float(roc_auc_score(self.truth == label, novelty))

    def joint_correlation(self) -> float:
        """The worst of a joint run's leading components, with the mapped ones rotated onto them."""
        reference, joint = self.reference.copy(), self.cells.copy()
        for adata in (reference, joint):
            ds.pp.neighbors(adata)
            ds.tl.diffmap(adata)
        result = ds.tl.ingest(self.cells[self.is_new], reference, copy=True)
        mapped = result.obsm["X_diffmap"][:, : _LEADING + 3]
        truth = joint.obsm["X_diffmap"][self.is_new, 1 : _LEADING + 1]
        fitted = mapped @ np.linalg.lstsq(mapped, truth, rcond=None)[0]
        return min(np.corrcoef(a, b)[0, 1] for a, b in zip(fitted.T, truth.T, strict=True))

    def _wrong(self, mapped: AnnData) -> float:
        return float((mapped.obs["label"].to_numpy(str) != self.truth).mean())
