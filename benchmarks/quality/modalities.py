"""The joint graph beside muon's, and our components of antibodies and peaks beside the usual ones.

Run it as `python -m benchmarks.quality.modalities`. Muon comes with the extra `peers`.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import muon
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from mudata import MuData

import dsscanpy as ds

from benchmarks import harness
from benchmarks.quality.batches import harmonised
from support import makers, modalities, scores

# A modality of noise has as many features as a small panel, or as variable genes.
_NOISE_FEATURES = 10, 2000
# Small panels are this many random choices of ten antibodies.
_PANELS = 5


def _joined(parts: dict[str, AnnData]) -> MuData:
    mdata = MuData({name: part.copy() for name, part in parts.items()})
    mdata.obs["label"] = parts["rna"].obs["label"]
    return mdata


def _ours(cells: Any) -> Any:
    ds.pp.neighbors(cells)
    return cells


def _usual(cells: AnnData, points: np.ndarray) -> AnnData:
    """The components go to `X`, since muon 0.2 fails on a named `use_rep` with scanpy 1.13."""
    own = AnnData(points.astype(np.float32), obs=cells.obs.copy(), obsm={"X_pca": points})
    sc.pp.neighbors(own, transformer="sklearn")
    return own


def _muons(parts: dict[str, AnnData]) -> MuData:
    makers.scanpy_pca(rna := parts["rna"].copy())
    recipes = {"rna": lambda _: rna.obsm["X_pca"], "adt": modalities.clr, "atac": modalities.lsi}
    mdata = _joined({name: _usual(part, recipes[name](part)) for name, part in parts.items()})
    muon.pp.neighbors(mdata)
    return mdata


def joint() -> None:
    """The transition error of each modality alone, of both, and of muon's graph."""
    rows = []
    for name, thinned in harness.cases(product(modalities.SECOND, (False, True))):
        parts = modalities.public(name, thinned=thinned)
        alone = [scores.transition_error(_ours(part.copy())) for part in parts.values()]
        both = _ours(_joined(parts))
        ours, theirs = scores.transition_error(both), scores.transition_error(_muons(parts))
        row = {"data": name + ", thinned" * thinned, "RNA": alone[0], "other": alone[1]}
        row |= {"joint": ours, "muon": theirs, "over the better": ours / min(alone)}
        row["over muon"] = ours / theirs
        row["RNA's weight"] = both.uns["neighbors"]["params"]["modality_weights"]["rna"]
        noisy = (
            _joined(parts | {"noise": modalities.sampling_noise(parts["rna"].obs, n_features)})
            for n_features in _NOISE_FEATURES
        )
        row["with noise"] = max(scores.transition_error(_ours(one)) for one in noisy) / ours
        rows.append(row)
    harness.save("modalities_joint", pd.DataFrame(rows), ".3f")


def _compared(cells: AnnData, kind: str) -> dict[str, float]:
    batch_key = "batch" if "batch" in cells.obs else None
    ds.pp.pca(ours := cells.copy(), batch_key=batch_key)
    recipes = (
        [modalities.lsi] if kind == "atac" else [modalities.clr, lambda a: modalities.clr(a, 0)]
    )
    peers = [_usual(cells.copy(), recipe(cells)) for recipe in recipes]
    if batch_key:
        peers = [_usual(one, harmonised(one)) for one in peers]
    errors = map(scores.transition_error, [_ours(ours), *peers])
    row = dict(zip(("ours", "CLR or LSI", "CLR by feature"), errors, strict=False))
    if batch_key:
        row |= {"our mixing": scores.batch_mixing(ours), "theirs": scores.batch_mixing(peers[0])}
    return row


def _small_panels(cells: AnnData) -> list[AnnData]:
    generators = map(np.random.default_rng, harness.cases(range(_PANELS)))
    panels = [cells[:, one.permutation(cells.n_vars)[:10]] for one in generators]
    return [one[np.ravel(one.X.sum(axis=1)) > 0].copy() for one in panels]


def components() -> None:
    """The transition error on antibodies or peaks alone."""
    rows = []
    for name, kind in harness.cases(modalities.SECOND.items()):
        cells, thinned = (modalities.public(name, thinned=one)[kind] for one in (False, True))
        in_batches = cells.copy() if kind == "atac" else modalities.with_stains(cells)
        for one in (cells, thinned):
            one.obs = one.obs[["label"]]
        cases = {"as given": [cells], "thinned": [thinned], "in batches": [in_batches]}
        if kind == "adt":
            cases["ten antibodies"] = _small_panels(cells)
            cases["ten, in batches"] = _small_panels(in_batches)
        for case, sets in cases.items():
            means = pd.DataFrame([_compared(one, kind) for one in sets]).mean()
            rows.append({"data": name, "case": case, **means})
    harness.save("modalities_components", pd.DataFrame(rows), ".3f")


if __name__ == "__main__":
    harness.main(joint, components)
