"""Studies of real donors in which the true changes of abundance are known."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import special, stats

from support import makers


@cache
def donors_of(name: str) -> AnnData:
    """Cells with a `label` and a `sample`, all of one condition."""
    cells = makers.public(name)
    if name == "kang":
        cells = cells[cells.obs["condition"] == "ctrl"].copy()
        cells.obs["sample"] = cells.obs["donor"]
    return cells


def split(
    cells: AnnData,
    sizes: tuple[int, int],
    seed: int,
    *,
    kept: float = 1,
    swamped: bool = False,
    lost: str | None = None,
) -> AnnData:
    """Random donors, of which the first of the `sizes` are treated and the second are not.

    The treated keep a share of their counts. If `swamped`, one of them has nine cells in ten of
    one type, which it takes from the other donors. One side keeps a third of the `lost` type.
    """
    generator = np.random.default_rng([seed, *sizes])
    (sample, names), label = pd.factorize(cells.obs["sample"]), cells.obs["label"].to_numpy()
    sample = generator.permutation(len(names))[sample]
    if swamped:
        of_type = label == generator.choice(np.unique(label))
        wanted = min(9 * np.sum((sample == 0) & ~of_type), of_type.sum() // 2)
        sample[generator.permutation(np.flatnonzero(of_type))[:wanted]] = 0
        # A small type cannot outnumber the donor's other cells, so those are thinned.
        others = generator.permutation(np.flatnonzero((sample == 0) & ~of_type))
        sample[others[wanted // 9 :]] = len(names)
    treated, sign = sample < sizes[0], 1 if seed % 2 else -1
    is_thinned = (label == lost) & (treated == (sign < 0))
    stays = (sample < sum(sizes)) & (~is_thinned | (generator.random(len(sample)) < 1 / 3))
    out = cells[stays].copy()
    out.obs["sample"] = pd.Categorical(sample[stays].astype(str))
    out.obs["condition"] = pd.Categorical(np.where(treated[stays], "treated", "control"))
    out.obs["truth"] = sign * np.log2(3) * (label[stays] == lost)
    out.X = makers.sampled(out.X, np.where(treated[stays], kept, 1), generator)
    return out


def by_known_types(obs: pd.DataFrame) -> pd.DataFrame:
    """For each `label`, the q-values of two usual tests of its share of each sample."""
    table = pd.crosstab(obs["sample"], obs["label"])
    treated = table.index.isin(obs["sample"][obs["condition"] == "treated"])
    logits = special.logit((table + 0.5).div(table.sum(axis=1) + 1, axis=0).to_numpy())
    tests = {"t": stats.ttest_ind, "rank": stats.mannwhitneyu}
    p = {name: test(logits[treated], logits[~treated]).pvalue for name, test in tests.items()}
    return pd.DataFrame(p, table.columns).apply(stats.false_discovery_control)
