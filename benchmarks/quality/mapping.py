"""The labels of `tl.ingest`, beside its peers.

Run it as `python -m benchmarks.quality.mapping`. The peers come with the extra `peers`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from sklearn.linear_model import LogisticRegression

from benchmarks import harness
from benchmarks.quality.batches import scanpy_components
from support import makers, studies
from support.halves import Halves

LEFT_OUT = {
    "zheng": ["b_cells", "cd14_monocytes", "cd34", "cd56_nk"],
    "paul": ["Erythrocyte"],
    "cell_lines": ["H1975", "H2228", "HCC827"],
    "rna_mix": [],
    "nine_cell_mix": [],
}
# A case names a file, and the batch that is mapped on the others.
HELD_OUT = [
    ("kang", "stim"),
    ("pancreas", "celseq"),
    ("pancreas", "indrop_human4"),
    ("rna_mix_protocols", "sortseq"),
]


def halves() -> None:
    """Wrong labels beside the better of scanpy's two pipelines, placement, and novelty."""
    rows = []
    for name, left_out in harness.cases(LEFT_OUT.items()):
        both = Halves(makers.public(name))
        rows.append({
            "data": name,
            "wrong, ours": both.wrong_by_us(),
            "wrong, scanpy": both.wrong_by_scanpy(),
            "joint correlation": both.joint_correlation(),
            "novelty AUROC": min(map(both.novelty_auroc, left_out), default=np.nan),
        })  # fmt: skip
    harness.save("mapping", pd.DataFrame(rows), ".3f")


def peer_labels(new: AnnData, reference: AnnData) -> dict[str, Callable[[], object]]:
    """Each peer starts from the reference's scaled genes."""
    import symphonypy

    reference, new = scanpy_components(reference), new.copy()
    sc.pp.normalize_total(new, target_sum=1e4)
    sc.pp.log1p(new)
    logs = new[:, reference.var_names].copy()
    new = logs.copy()
    new.X = (new.X.toarray() - reference.var["mean"].to_numpy()) / reference.var["std"].to_numpy()
    new.X = new.X.clip(-10, 10)

    def ingest() -> object:
        sc.pp.neighbors(reference)
        sc.tl.ingest(new, reference, obs="label", embedding_method="pca")
        return new.obs["label"]

    def symphony() -> object:
        if reference.obs["batch"].nunique() > 1:
            symphonypy.pp.harmony_integrate(reference, key="batch", verbose=False)
        else:
            reference.obsm["X_pca_harmony"] = reference.obsm["X_pca"]
        symphonypy.tl.map_embedding(logs, reference)
        symphonypy.tl.transfer_labels_kNN(logs, reference, "label", 15)
        return logs.obs["label"]

    def logistic() -> object:
        model = LogisticRegression(max_iter=200).fit(reference.X, reference.obs["label"])
        return model.predict(new.X)

    return {"sc.tl.ingest": ingest, "symphonypy": symphony, "logistic regression": logistic}


def labels() -> None:
    """The share of right labels in a batch that is held out."""
    rows = []
    for name, batch in harness.cases(HELD_OUT):
        new, reference = studies.held_out(makers.public(name), batch)
        by_method = {
            "ours": studies.mapped(new, reference)["label"],
            "ours, align=False": studies.mapped(new, reference, align=False)["label"],
            **{peer: run() for peer, run in peer_labels(new, reference).items()},
        }
        truth = new.obs["label"].to_numpy(str)
        right = {how: (np.asarray(found, str) == truth).mean() for how, found in by_method.items()}
        rows.append({"data": name, "new cells": batch, **right})
    harness.save("batches_mapping", pd.DataFrame(rows), ".3f")


if __name__ == "__main__":
    harness.main(halves, labels)
