"""The quality of `tl.ingest`.

Run it as `python -m benchmarks.quality.mapping`.
Half of the cells are the reference. The others, thinned to 10% to 100% of their counts, are new.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks import harness
from support import makers
from support.halves import Halves

LEFT_OUT = {
    "zheng": ["b_cells", "cd14_monocytes", "cd34", "cd56_nk"],
    "paul": ["Erythrocyte"],
    "cell_lines": ["H1975", "H2228", "HCC827"],
    "rna_mix": [],
    "nine_cell_mix": [],
}


def mapping() -> None:
    """Wrong labels beside the better of scanpy's two pipelines, placement, and novelty."""
    rows = []
    for name, left_out in harness.cases(LEFT_OUT.items()):
        halves = Halves(makers.public(name))
        rows.append({
            "data": name,
            "wrong, ours": halves.wrong_by_us(),
            "wrong, scanpy": halves.wrong_by_scanpy(),
            "joint correlation": halves.joint_correlation(),
            "novelty AUROC": min(map(halves.novelty_auroc, left_out), default=np.nan),
        })  # fmt: skip
    harness.save("mapping", pd.DataFrame(rows), ".3f")


if __name__ == "__main__":
    harness.main(mapping)
