"""One pass over the counts that sums each gene within groups of cells."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.pca.blocks import Block, Blocks, Summary, Tagged, tagged
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.types import Array


def of_genes(
    blocks: Blocks,
    summary: Summary,
    labels: list[Array],
    weights: Array,
    genes: Genes | None = None,
    *,
    squares: bool = False,
) -> list[Array]:
    """For each way to label the cells, return the weighted sums as groups by genes.

    They are of the coordinates that `genes` gives, or else of the counts. With `squares`, a last
    array has one row, which sums the squares over all cells.
    """
    width = len(summary.totals) if genes is None else genes.n_used
    heights = [label.max() + 1 for label in labels] + [1] * squares
    sums = [np.zeros((height, width)) for height in heights]
    tasks = tagged(blocks, summary, np.column_stack([*labels, weights]))()
    for parts in workers.map_blocks(_of_block, tasks, genes, width, squares):
        for total, (groups, part) in zip(sums, parts, strict=True):
            total[groups] += part
    return sums


def _of_block(
    task: Tagged,
    genes: Genes | None,
    width: int,
    squares: bool,  # noqa: FBT001
) -> list[tuple[Array, Array]]:
    """Return only the groups that the block has, and their sums."""
    block = Block.of(task.rows) if genes is None else genes.coordinates(task.rows)[0]
    *labels, weights = task.tags.T.copy()

    def summed(label: Array, values: Array) -> tuple[Array, Array]:
        groups, local = np.unique(label.astype(np.int64), return_inverse=True)
        out = np.zeros((len(groups), width), dtype=np.float32)
        _add_rows(block.indptr, block.indices, values, local, weights, out)
        return groups, out

    parts = [summed(label, block.data) for label in labels]
    return [*parts, summed(np.zeros(len(weights)), block.data**2)] if squares else parts


@vectorised
def _add_rows(
    indptr: Array, columns: Array, values: Array, group: Array, weights: Array, out: Array
) -> None:
    for i in range(len(group)):
        row, weight = out[group[i]], np.float32(weights[i])
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            row[np.uint64(columns[at])] += weight * values[at]
