"""The top eigenvectors of a large symmetric matrix with a spectrum in [-1, 1].

Chebyshev-filtered subspace iteration, started from the same problem on a coarsened graph. A block
method finds repeated and crowded eigenvalues together, where Lanczos stalls or skips them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from dsscanpy._core.plan import SpectrumPlan
from dsscanpy._core.runtime import memory, workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse import block_product
from dsscanpy._core.sparse.block_product import WIDTH
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# This many vectors are iterated beyond those wanted, which opens a gap below the last of them.
_GUARD = 8
# This many products are several times what a line of 100,000 cells takes (empirical).
_MOST_PRODUCTS = 6_000
# At most this many products lie between two looks at the residuals.
_MOST_DEGREE = 200
# A filter grows the top vector by at most this factor. More would drown the lower ones in float32.
_GROWTH = 300.0
# This share of a start vector is random, which is small beside the coarse solution's own error.
_RANDOM_SHARE = 0.02
# Neighbours move together if their edge has this share of the row's heaviest (empirical).
_STRONG = 0.15
# Whole lists can show the wanted vectors if there are this many for each.
_LISTS_PER_VECTOR = 16
# A graph is coarsened in at most about this many products, since each clears a row of all cells.
_COARSE_TASKS = 64


def top(
    matrix: Csr,
    known: Array,
    k: int,
    tolerance: float,
    seed: int,
    plan: SpectrumPlan,
    lists: Array | None = None,
) -> tuple[Array, Array, float]:
    """The `k` top eigenpairs apart from the orthonormal eigenvectors `known`, and the residual.

    `lists` has each cell's list of near cells, if those are known.
    """
    values, vectors, residual = _solve(
        matrix, known, k, block_width(k), tolerance, np.random.default_rng(seed), plan, lists
    )
    return values[:k], vectors[:, :k].copy(), residual


def block_width(k: int) -> int:
    """How many vectors are iterated to find `k`."""
    return WIDTH * -(-(k + _GUARD) // WIDTH)


def _solve(
    matrix: Csr,
    known: Array,
    k: int,
    width: int,
    tolerance: float,
    generator: np.random.Generator,
    plan: SpectrumPlan,
    lists: Array | None = None,
) -> tuple[Array, Array, float]:
    n = matrix.shape[0]
    if n <= max(plan.dense_cells, 3 * (width + known.shape[1])):
        return _dense(matrix, known, k, width)

    group = _aggregate(matrix.indptr, matrix.indices, matrix.data)
    if lists is not None and lists.max() > _LISTS_PER_VECTOR * width:
        group = _with_open_lists_whole(matrix, group, lists)
    coarse = _coarse_vectors(matrix, known, k, width, tolerance, generator, plan, group)
    # The start is random in a few directions, so that what coarsening lost can still grow.
    block = block_product.zeros(n, width, matrix.dtype)
    generator.random(dtype=matrix.dtype, out=block)
    block -= 0.5
    block *= (12 / n) ** 0.5
    block[:, : coarse.shape[1]] *= _RANDOM_SHARE
    block[:, : coarse.shape[1]] += coarse
    del coarse, group
    edges, products, degree, cut = Edges.of(matrix), 0, 8, 0.5
    spare = block_product.zeros(n, width, block.dtype)
    while True:
        block, spare = _filtered(edges, matrix.data, block, spare, cut, degree)
        products += degree + 1
        values, residuals = _rayleigh_ritz(edges, matrix.data, block, spare, known)
        # Where the wanted eigenvalues crowd near 1, a small residual says less.
        wanted = min(tolerance, max(tolerance / 5, 0.01 * (1 - values[k - 1])))
        residual = float(residuals[:k].max())
        if residual <= wanted or products >= _MOST_PRODUCTS:
            return values, block, residual
        if n <= plan.dense_fallback_cells and products * matrix.nnz * width > n**3:
            return _dense(matrix, known, k, width)
        cut = float(np.clip(values[-1], -0.9, 1 - 1e-6))
        top_rate, slowest = np.arccosh(
            1 + 2 * (np.array([1, values[k - 1]]) - cut).clip(1e-9) / (1 + cut)
        )
        needed = np.log(4 * residual / wanted) / slowest
        degree = int(
            np.clip(min(np.log(2 * _GROWTH) / top_rate, needed), 3, min(_MOST_DEGREE, 3 * degree))
        )


def _dense(matrix: Csr, known: Array, k: int, width: int) -> tuple[Array, Array, float]:
    n = matrix.shape[0]
    memory.require(3 * 8 * n**2, f"All eigenvectors of {n:,} cells", "Lower `n_comps`.")
    shifted = matrix.toarray() - 3 * known @ known.T
    values, vectors = linalg.eigh(shifted, subset_by_index=(max(0, n - width), n - 1))
    values, vectors = values[::-1], vectors[:, ::-1]
    misfit = shifted @ vectors[:, :k] - vectors[:, :k] * values[:k]
    return values, vectors, float(np.linalg.norm(misfit, axis=0).max())


def _with_open_lists_whole(matrix: Csr, group: Array, lists: Array) -> Array:
    """Join each list that most of its weight leaves.

    No slow vector varies within such a list, and smaller groups would keep nearly all its edges.
    """
    edges = Edges.of(matrix)

    def surplus(rows: slice) -> Array:
        part, weights = edges.part(rows), matrix.data[edges.entries(rows)]
        stays = lists.take(part.indices) == np.repeat(lists[rows], part.degree)
        return part.row_sums(np.where(stays, -weights, weights))

    is_open = np.bincount(lists, np.concatenate(list(workers.map_local(surplus, edges.spans)))) > 0
    return np.unique(np.where(is_open[lists], -1 - lists, group), return_inverse=True)[1]


def _coarse_vectors(
    matrix: Csr,
    known: Array,
    k: int,
    width: int,
    tolerance: float,
    generator: np.random.Generator,
    plan: SpectrumPlan,
    group: Array,
) -> Array:
    n = matrix.shape[0]
    shape = np.abs(known[:, 0])
    shape = (shape / np.sqrt(np.bincount(group, shape**2))[group]).astype(matrix.dtype)
    lift = sparse.csr_matrix((shape, group, np.arange(n + 1)))
    if not 2 * width + known.shape[1] < lift.shape[1] < n / 1.5:
        return np.empty((n, 0))
    gather = lift.T.tocsr()
    spans = workers.spans(m := gather.shape[0], m * max(workers.BLOCK_ROWS / n, 1 / _COARSE_TASKS))
    parts = workers.map_local(lambda rows: gather[rows] @ matrix @ lift, spans)
    coarse = sparse.vstack(list(parts), format="csr")
    vectors = _solve(coarse, gather @ known, k, width, 100 * tolerance, generator, plan)[1]
    return lift @ vectors[:, : width - _GUARD // 2].astype(matrix.dtype)


def _filtered(
    edges: Edges, values: Array, block: Array, previous: Array, cut: float, degree: int
) -> tuple[Array, Array]:
    """Apply the Chebyshev polynomial that stays within ±1 on [-1, cut]. Both arrays are reused."""
    centre, radius = (cut - 1) / 2, (cut + 1) / 2
    previous[:] = 0
    for step in range(degree):
        scale = (1 if step == 0 else 2) / radius
        block_product.of_graph(edges, values, block, previous, scale, centre)
        block, previous = previous, block
    return block, previous


def _rayleigh_ritz(
    edges: Edges, values: Array, block: Array, image: Array, known: Array
) -> tuple[Array, Array]:
    """Rotate `block` to eigenvectors, with `image` as room; return the values and residuals."""
    spans = workers.spans(len(block), workers.BLOCK_ROWS // 2)

    def summed(part: Callable[[slice], Array]) -> Array:
        return sum(workers.map_local(part, spans), np.zeros(()))

    def both_grams(rows: slice) -> Array:
        vectors = block[rows].astype(float)
        return np.stack([vectors.T @ vectors, vectors.T @ image[rows].astype(float)])

    overlap = summed(lambda r: known[r].T @ block[r].astype(float))
    workers.run_local(lambda r: np.subtract(block[r], known[r] @ overlap, out=block[r]), spans)
    image[:] = 0
    # Multiplying by A - I keeps the digits that tell 1 from nearly 1.
    block_product.of_graph(edges, values, block, image, shift=1)
    mass, energy = summed(both_grams)
    scale = 1 / np.sqrt(np.diag(mass))
    sizes, axes = np.linalg.eigh(mass * np.outer(scale, scale))
    whiten = scale[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-14))
    gaps, rotation = np.linalg.eigh(whiten.T @ energy @ whiten - 2 * np.diag(sizes < 1e-14))
    gaps, rotation = gaps[::-1], whiten @ rotation[:, ::-1]

    def rotate(rows: slice) -> Array:
        block[rows] = vectors = block[rows].astype(float) @ rotation
        vectors *= gaps
        vectors -= image[rows].astype(float) @ rotation
        return np.einsum("ij,ij->j", vectors, vectors)

    squares = summed(rotate)
    return 1 + gaps, np.sqrt(squares)


@compiled
def _aggregate(indptr: Array, indices: Array, values: Array) -> Array:
    """Group each free cell with its free strong neighbours, or else with its strongest."""
    group, count = np.full(len(indptr) - 1, -1, dtype=np.int32), 0
    for i in range(len(group)):
        if group[i] >= 0:
            continue
        strongest, partner = 0.0, i
        for at in range(indptr[i], indptr[i + 1]):
            if indices[at] != i and values[at] > strongest:
                strongest, partner = values[at], indices[at]
        taken = 0
        for at in range(indptr[i], indptr[i + 1]):
            if indices[at] != i and values[at] >= _STRONG * strongest and group[indices[at]] < 0:
                group[indices[at]] = count
                taken += 1
        if taken or partner == i:
            group[i] = count
            count += 1
        else:
            group[i] = group[partner]
    return group
