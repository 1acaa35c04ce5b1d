"""Blocks of counts in one canonical form, and the first pass over them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse.csr import canonical
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

Blocks: TypeAlias = Callable[[], Iterable[Any]]
"""Yields runs of rows in order, anew on every call: arrays, `Block`s or delayed arrays."""

# This many cells tell counts from normalised values, and are quick to read from disk.
SAMPLE_CELLS = 500


class Block(NamedTuple):
    """Rows of a float32 CSR matrix, with sorted and distinct columns."""

    indptr: Array
    indices: Array
    data: Array

    @classmethod
    def of(cls, rows: Any) -> Block:
        """Convert any dense or sparse rows."""
        rows = rows.rows if isinstance(rows, Tagged) else rows
        if isinstance(rows, Block):
            return rows
        matrix = canonical(rows)
        indptr, indices = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
        )
        return cls(indptr, indices, matrix.data.astype(np.float32, copy=False))

    def matrix(self, n_genes: int) -> Csr:
        """Wrap the rows in a SciPy matrix."""
        shape = (len(self.indptr) - 1, n_genes)
        return sparse.csr_matrix((self.data, self.indices, self.indptr), shape)


class Tagged(NamedTuple):
    """Rows, with something that is known of each, such as its batch."""

    rows: Any
    tags: Array


@dataclass(frozen=True)
class Summary:
    """What one pass shows. `depth` sums only the counted genes."""

    depth: Array
    totals: Array
    n_cells: Array
    # This is Σ count × depth, which tells apart genes with equal totals.
    depth_totals: Array
    # This is Σ count² / depth.
    squares: Array
    smallest: float
    # This marks the cells with values that are not whole.
    fractional: Array
    # This is an even sample of those cells.
    sample: Csr
    block_sizes: tuple[int, ...]


def summarise(blocks: Blocks, counted: Array) -> Summary:
    """Sum the counts by cell and by gene."""
    genes = np.zeros((4, len(counted)))
    depths, marks, smallest, sample = [], [], 0.0, _Sample(int(counted.sum()))
    for depth, by_gene, least, fractional, some in workers.map_blocks(_summary, blocks(), counted):
        sample.add(some, int(fractional.sum()))
        depths.append(depth)
        marks.append(fractional)
        genes += by_gene
        smallest = min(smallest, least)
    totals, n_cells, depth_totals, squares = genes
    depth, fractional, sizes = (
        np.concatenate(depths),
        np.concatenate(marks),
        tuple(map(len, depths)),
    )
    return Summary(
        depth, totals, n_cells, depth_totals, squares, smallest, fractional, sample.rows(), sizes
    )


class _Sample:
    """Every so-manyth row of a stream of unknown length."""

    def __init__(self, width: int) -> None:
        self.parts = [sparse.csr_matrix((0, width), dtype=np.float32)]
        self.seen, self.held, self.step = 0, 0, 1

    def add(self, some: Csr, n: int) -> None:
        """`some` are evenly spaced among the `n` next rows."""
        wanted = np.arange(-self.seen % self.step, n, self.step)
        self.seen += n
        if len(wanted):
            self.parts.append(some[np.unique(wanted * some.shape[0] // n)])
            self.held += self.parts[-1].shape[0]
        while self.held > 2 * SAMPLE_CELLS:
            self.parts, self.step = [self.rows()[::2]], 2 * self.step
            self.held = self.parts[0].shape[0]

    def rows(self) -> Csr:
        return sparse.vstack(self.parts, format="csr")


def tagged(blocks: Blocks, summary: Summary, tags: Array) -> Blocks:
    """The same blocks, each with its cells' part of `tags`."""
    parts = np.split(tags, np.cumsum(summary.block_sizes)[:-1])

    def tag(rows: Any, part: Array) -> Any:
        if not hasattr(rows, "dask"):
            return Tagged(rows, part)
        from dask import delayed

        return delayed(Tagged)(rows, part)

    def all_tagged() -> Iterable[Any]:
        given = blocks()  # A list stays one, since a cluster gets several of its blocks at once.
        return list(map(tag, given, parts)) if isinstance(given, list) else map(tag, given, parts)

    return all_tagged


def proportions(rows: Any, n_genes: int) -> Csr:
    """Each count over its cell's total, in float32."""
    matrix = canonical(rows.matrix(n_genes) if isinstance(rows, Block) else rows)
    edges = Edges.of(matrix)
    shares = matrix.data / np.repeat(edges.row_sums(matrix.data), edges.degree)
    return edges.matrix(shares.astype(np.float32))


def with_rest(rows: Any, counted: Array, totals: Array) -> Block:
    """Add a column, with what the `counted` genes lack of each cell's total."""
    matrix = Block.of(rows).matrix(len(counted))
    rest = np.maximum(totals - matrix @ counted.astype(np.float64), 0)
    return Block.of(sparse.hstack([matrix, sparse.csr_matrix(rest[:, None])], format="csr"))


def _summary(rows: Any, counted: Array) -> tuple[Array, Array, float, Array, Csr]:
    block = Block.of(rows)
    depth, by_gene, smallest, fractional = _sums(*block, counted)
    rows = np.flatnonzero(fractional)
    some = block.matrix(len(counted))[rows[:: 1 + len(rows) // (2 * SAMPLE_CELLS)]]
    return depth, by_gene.T, smallest, fractional, some[:, counted]


@compiled
def _sums(
    indptr: Array, indices: Array, data: Array, counted: Array
) -> tuple[Array, Array, float, Array]:
    depth, by_gene = np.zeros(len(indptr) - 1), np.zeros((len(counted), 4))
    smallest, fractional = 0.0, np.zeros(len(depth), dtype=np.bool_)
    for i in range(len(depth)):
        total, whole = 0.0, True
        for at in range(indptr[i], indptr[i + 1]):
            if counted[indices[at]]:
                total += data[at]
                whole &= data[at] == np.floor(data[at])
                smallest = min(smallest, data[at])
        depth[i] = total
        fractional[i] = not whole
        inverse = 1 / total
        for at in range(indptr[i], indptr[i + 1]):
            gene = by_gene[indices[at]]
            gene[0] += data[at]
            gene[1] += data[at] != 0
            gene[2] += data[at] * total
            gene[3] += data[at] * (data[at] * inverse)
    return depth, by_gene, smallest, fractional
