"""References, and many sets of new cells to map on each: few types, all, or part of a lineage."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

import dsscanpy as ds

from support import designs, makers, studies

# A reference has at most this many cells, and a query this many.
_REFERENCE_CELLS, _QUERY_CELLS = 2000, 600
# A type is drawn by itself if it has this many cells.
_FEWEST = 20
# Of the sets of two types, and of those of three, this many are drawn.
_DRAWS = 6
# A stretch of a lineage lies between two of these quantiles of time.
_STRETCHES = ((0, 0.2), (0, 0.4), (0, 0.7), (0.3, 0.6), (0.5, 1), (0.8, 1))


class Split(NamedTuple):
    """Cells for a reference, and the pool from which queries are drawn."""

    reference: AnnData
    pool: AnnData

    def built(self) -> AnnData:
        """The reference with its graph, corrected if it has several batches."""
        reference = studies.as_reference(_some(self.reference, _REFERENCE_CELLS))
        ds.tl.density(reference)  # Each mapping would otherwise repeat this solve.
        return reference

    def on_abundant_genes(self, n: int) -> Split:
        """Only the `n` genes of which the reference has most, which makes mapping quick."""
        genes = np.sort(np.argsort(-np.ravel(self.reference.X.sum(axis=0)), kind="stable")[:n])
        return Split(self.reference[:, genes].copy(), self.pool[:, genes].copy())

    def queries(self, seed: int = 0) -> Iterator[tuple[str, str, AnnData]]:
        """Each query's kind, its name and its cells."""
        draw = np.random.default_rng(seed)
        for kind, name, chosen in _selections(self.pool.obs, draw):
            yield kind, name, _some(self.pool[chosen], _QUERY_CELLS, seed)


def halves(cells: AnnData, effect: float = 0, seed: int = 0) -> Split:
    """Random halves, of which the pool gets a simulated batch effect of this spread."""
    new = np.random.default_rng(seed).random(cells.n_obs) < 0.5
    pool = cells[new].copy()
    if effect:
        pool = makers.with_batches(pool, np.zeros(pool.n_obs, int), effect, seed)
    return Split(cells[~new].copy(), pool)


def held_out(name: str, batch: str) -> Split:
    """One batch of a public study is the pool."""
    return Split(*studies.held_out(makers.public(name), batch)[::-1])


def erythroid_lineage() -> AnnData:
    """Paul's progenitors and erythrocytes, timed by their first diffusion component."""
    cells = makers.public("paul")
    cells = cells[cells.obs["label"].isin(["Erythrocyte", "Multipotent progenitors"])].copy()
    analysed = studies.with_graph(cells, None)
    ds.tl.diffmap(analysed)
    time = pd.Series(analysed.obsm["X_diffmap"][:, 1], cells.obs_names).rank(pct=True)
    cells.obs["time"] = time if time[cells.obs["label"] == "Erythrocyte"].mean() > 0.5 else 1 - time
    cells.obs["label"] = pd.qcut(cells.obs["time"], 4, labels=list("1234"))
    return cells


def simulated_lineage() -> AnnData:
    """One differentiation, whose labels are eight stretches of true time."""
    cells = designs.time_course(0.5, n=2400)
    del cells.obs["batch"]
    return cells


def _one_batch(name: str, batch: str) -> AnnData:
    return studies.held_out(makers.public(name), batch)[0]


def _other_donors() -> Split:
    cells = _one_batch("kang", "ctrl")
    cells.obs["batch"] = cells.obs["donor"]
    new = cells.obs["donor"] == cells.obs["donor"].value_counts().index[1]
    return Split(cells[~new].copy(), cells[new].copy())


WITHOUT_EFFECT: dict[str, Callable[[], Split]] = {
    "kang": lambda: halves(_one_batch("kang", "ctrl")),
    "pancreas": lambda: halves(_one_batch("pancreas", "indrop_human1")),
    "zheng": lambda: halves(makers.public("zheng")),
    "paul": lambda: halves(makers.public("paul")),
    "worm": lambda: halves(makers.public("worm")),
    "erythroid lineage": lambda: halves(erythroid_lineage()),
    "simulated lineage": lambda: halves(simulated_lineage()),
}
WITH_EFFECT: dict[str, Callable[[], Split]] = {
    "kang, stimulated": partial(held_out, "kang", "stim"),
    "kang, control": partial(held_out, "kang", "ctrl"),
    "kang, one donor": _other_donors,
    "pancreas, CEL-seq": partial(held_out, "pancreas", "celseq"),
    "pancreas, one donor": partial(held_out, "pancreas", "indrop_human4"),
    "protocols, Drop-seq": partial(held_out, "protocols", "dropseq_3cl"),
    "rna_mix, SORT-seq": partial(held_out, "rna_mix_protocols", "sortseq"),
    "worm, one batch": partial(held_out, "worm", "waterston_400_minutes"),
    "zheng, simulated": lambda: halves(makers.public("zheng"), 0.5),
    "paul, simulated": lambda: halves(makers.public("paul"), 0.5),
    "erythroid lineage, simulated": lambda: halves(erythroid_lineage(), 0.5),
    "simulated lineage, simulated": lambda: halves(simulated_lineage(), 0.5),
}


def _selections(
    obs: pd.DataFrame, draw: np.random.Generator
) -> Iterator[tuple[str, str, np.ndarray]]:
    label, n = obs["label"].astype(str), len(obs)
    types = sorted(name for name, size in label.value_counts().items() if size >= _FEWEST)
    for name in types:
        yield "one type", name, (label == name).to_numpy()
    for kind, size in (("two types", 2), ("three types", 3)):
        sets = list(combinations(types, size)) if size < len(types) else []
        for k in draw.permutation(len(sets))[:_DRAWS]:
            yield kind, " + ".join(sets[k]), label.isin(sets[k]).to_numpy()
    yield "all types", "as they come", np.ones(n, bool)
    for size in (40, 150):
        yield "all types", f"{size} cells", draw.permutation(n) < size
    for k in range(2):
        kept = draw.permutation(np.geomspace(0.05, 1, label.nunique()))[pd.factorize(label)[0]]
        yield "all types", f"other shares {k}", draw.random(n) < kept
    if "time" in obs:
        time = obs["time"].astype(float).rank(pct=True).to_numpy()
        for first, last in _STRETCHES:
            yield "a stretch", f"{first} to {last}", (first < time) & (time <= last)


def _some(cells: AnnData, most: int, seed: int = 0) -> AnnData:
    return cells[np.sort(np.random.default_rng(seed).permutation(cells.n_obs)[:most])].copy()
