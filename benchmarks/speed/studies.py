"""Correcting batches, mapping new cells and testing abundance, at 100,000 cells.

Run it as `python -m benchmarks.speed.studies`, and keep the machine otherwise idle.
"""

from __future__ import annotations

from pathlib import Path

import anndata
import numpy as np

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, seconds
from benchmarks.quality import batches
from support import makers

CELLS = 100_000


def batch_pca(path: Path) -> Figures:
    """From counts in 20 batches to corrected components."""
    cells = anndata.read_h5ad(path)
    cells = makers.with_batches(cells, np.random.default_rng(0).integers(20, size=cells.n_obs), 0.3)
    for adata in (cells[:3000].copy(), cells):
        peer = seconds(lambda adata=adata: batches.harmonised(batches.scanpy_components(adata)))
        times = {"ours, s": seconds(ds.pp.pca, adata, batch_key="batch"), "peer, s": peer}
    return times


def ingest(path: Path, spread: float) -> Figures:
    """The query is a thinned copy of the reference, with a batch effect of this `spread`."""
    cells = anndata.read_h5ad(path)
    for reference in (cells[: inputs.WARM_UP_CELLS].copy(), cells):
        query = makers.thinned(reference, 0.5)
        query = makers.with_batches(query, np.zeros(query.n_obs, dtype=int), spread)
        build = seconds(makers.five_calls, reference)
        mapping = seconds(ds.tl.ingest, query, reference, obs=["label", "pseudotime"])
    return {"ours, s": mapping, "peer, s": build}


def abundance_test(path: Path, donor_key: str | None) -> Figures:
    """50 samples, which differ in their types as donors do."""
    cells, generator = anndata.read_h5ad(path), np.random.default_rng(0)
    label = cells.obs["label"].cat
    chances = generator.dirichlet(np.ones(50), len(label.categories)).cumsum(axis=1)
    sample = (generator.random((cells.n_obs, 1)) > chances[label.codes]).sum(axis=1)
    donor = (sample // 2).astype(str)
    cells.obs = cells.obs.assign(sample=sample, treated=sample % 2 == 1, donor=donor)
    ds.pp.pca(cells)
    design = {"sample_key": "sample", "donor_key": donor_key}
    for adata in (cells[: inputs.WARM_UP_CELLS].copy(), cells):
        peer = seconds(ds.pp.neighbors, adata)
        times = {"ours, s": seconds(ds.tl.abundance, adata, "treated", **design), "peer, s": peer}
    return times


def screen(path: Path, n_guides: int) -> Figures:
    """Each guide, and one control, is a sample in each of three lanes."""
    cells, generator = anndata.read_h5ad(path), np.random.default_rng(0)
    design = {"sample_key": ["guide", "lane"], "covariates": "lane", "reference": 0}
    ds.pp.pca(cells)
    for adata, n in (
        (cells[: inputs.WARM_UP_CELLS].copy(), 2),
        (cells, harness.size(CELLS) * n_guides // CELLS),
    ):
        adata.obs["guide"] = generator.integers(n + 1, size=adata.n_obs)
        adata.obs["lane"] = generator.integers(3, size=adata.n_obs)
        peer = seconds(ds.pp.neighbors, adata)
        times = {"ours, s": seconds(ds.tl.abundance, adata, "guide", **design), "peer, s": peer}
    return times


def studies() -> None:
    """Batches beside Harmony, and mapping beside building the reference."""
    path = inputs.counts_file(CELLS)
    works = {
        "`pp.pca` in 20 batches / scanpy's steps and Harmony": in_new_process(batch_pca, path),
        "`tl.ingest` / building the reference": in_new_process(ingest, path, 0),
        "the same, with a batch effect to remove": in_new_process(ingest, path, 0.3),
    }
    harness.save("speed_studies", harness.beside_peers(works))


def abundance() -> None:
    """The test of 50 samples and of screens, beside building their graph."""
    path = inputs.counts_file(CELLS)
    works = {
        "`tl.abundance` / `pp.neighbors`": in_new_process(abundance_test, path, None),
        "the same, as 25 pairs": in_new_process(abundance_test, path, "donor"),
        "a screen with 250 guides": in_new_process(screen, path, 250),
        "a screen with 1,000 guides": in_new_process(screen, path, 1000),
    }
    harness.save("speed_abundance", harness.beside_peers(works))


if __name__ == "__main__":
    harness.main(studies, abundance)
