"""What each step of the batch correction is worth, by switching it off alone.

Run it as `python -m benchmarks.quality.batch_steps`.
"""

from __future__ import annotations

from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
from anndata import AnnData

from dsscanpy._core.pca import model

from benchmarks import harness
from benchmarks.quality import batches
from support import designs, makers, scores, studies

SWITCHES = {
    "leaving out missing genes": ("missing_genes.find", lambda _, counted, __: counted & False),
    "pooling": ("evidence._MOSTLY_COVERED", 0),
    "asking for evidence": ("evidence._LEAST_EVIDENCE", -np.inf),
    "asking for a foreign shift": ("evidence._LEAST_FOREIGN", 0),
    "the genes' factors": ("evidence._LARGEST_FACTOR", 1),
    "pairing a second time": ("study._PAIRING_ROUNDS", 1),
    "aligning before the regions": (
        "study.Study.roughly_placed",
        lambda cells, genes, _: model.project(cells.by_batch, cells.rough_model(genes)).components,
    ),
    "the test against chance": ("gene_factors.differ", lambda *_: True),
    "turning down genes": ("gene_weights.kept", lambda values, *_: np.ones(values.shape[1])),
    "aligning": ("alignment.aligned", lambda points, *_: (points, np.ones(len(points)))),
}
REAL = ("kang, B and NK private", "pancreas, delta and acinar private", "worm, AWA and AWB private")


def steps() -> None:
    """One row for each step, and a column for each thing that can go wrong."""
    cases = [batches.CASES[case] for case in harness.cases(REAL)]
    real = [(studies.sample(makers.public(name), private), private) for name, private in cases]
    lines = designs.by_column(makers.public("hashed_lines"), "sample")
    apart, overlapping = (designs.cycling_time_course(span=span) for span in (1, 2))
    joined = designs.outer_join(designs.by_column(makers.public("kang"), "batch"))
    panel = designs.with_a_panel(designs.by_column(makers.public("kang"), "batch"))
    halves = designs.by_column(makers.public("paul"), "label")
    halves.obs["batch"] = pd.Categorical(np.arange(halves.n_obs) % 2)
    plain = studies.with_graph(halves, None).obsp["connectivities"]

    def own(adata: AnnData) -> float:
        return 1 - scores.transition_error(studies.with_graph(adata))

    def row() -> dict[str, float]:
        built = [(studies.with_graph(adata), private) for adata, private in real]
        halved = studies.with_graph(halves).obsp["connectivities"]
        return {
            "mixing": np.mean([scores.batch_mixing(adata) for adata, _ in built]),
            "error": np.mean([scores.transition_error(adata) for adata, _ in built]),
            "private": np.mean([scores.own_weight(*one) for one in built]),
            "lines": own(lines),
            "days apart": own(apart),
            "days overlapping": own(overlapping),
            "join": scores.batch_mixing(studies.with_graph(joined)),
            "panel": scores.batch_mixing(studies.with_graph(panel)),
            "halves": halved.minimum(plain).sum() / plain.sum(),
        }

    rows = []
    for step, switch in {"nothing": None, **dict(harness.cases(SWITCHES.items()))}.items():
        with patch(f"dsscanpy._core.batches.{switch[0]}", switch[1]) if switch else nullcontext():
            rows.append({"without": step, **row()})
    harness.save("batches_steps", pd.DataFrame(rows), ".3f")


if __name__ == "__main__":
    harness.main(steps)
