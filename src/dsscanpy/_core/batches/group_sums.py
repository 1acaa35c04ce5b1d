"""One pass over the counts that sums each gene within groups of cells."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.pca.blocks import Block, Blocks, Summary, Tagged, tagged
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.types import Array


def of_genes(
    blocks: Blocks, summary: Summary, label: Array, weights: Array, genes: Genes | None = None
) -> Array:
    """Weighted sums, as groups by genes, of the coordinates that `genes` gives or of the counts."""
    width = len(summary.totals) if genes is None else genes.n_used
    sums = np.zeros((label.max() + 1, width))
    tasks = tagged(blocks, summary, np.column_stack([label, weights]))()
    for groups, part in workers.map_blocks(_of_block, tasks, genes, width):
        sums[groups] += part
    return sums


def _of_block(task: Tagged, genes: Genes | None, width: int) -> tuple[Array, Array]:
    """Return only the groups that the block has, and their sums."""
    block = Block.of(task.rows) if genes is None else genes.coordinates(task.rows)[0]
    label, weights = task.tags.T.copy()
    groups, local = np.unique(label.astype(np.int64), return_inverse=True)
    out = np.zeros((len(groups), width), dtype=np.float32)
    _add_rows(block.indptr, block.indices, block.data, local, weights, out)
    return groups, out


@vectorised
def _add_rows(
    indptr: Array, columns: Array, values: Array, group: Array, weights: Array, out: Array
) -> None:
    for i in range(len(group)):
        row, weight = out[group[i]], np.float32(weights[i])
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            row[np.uint64(columns[at])] += weight * values[at]
