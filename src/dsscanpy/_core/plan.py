"""Every size threshold, and the path that it selects.

A threshold trades speed against work that is exact but quadratic. Nothing else compares the number
of cells with a constant, so `forced` can send a few hundred cells down any path.
"""

from __future__ import annotations

from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Iterator

Task: TypeAlias = Literal["adaptive graph", "one-bandwidth graph", "estimators"]
Search: TypeAlias = Literal["all pairs", "near lists", "all lists", "transformer"]


@dataclass(frozen=True)
class Limits:
    """The thresholds. Those that rest on timings are empirical, from two cores."""

    # Up to here, comparing all pairs in every round takes about a second.
    all_pairs_search_cells: int = 5_000
    # Up to here the paper's estimators are promised exact, at a few seconds a solve.
    all_pairs_sum_cells: int = 10_000
    # With more coordinates, keeping the distances is cheaper than redoing them in each pass.
    # Sparse coordinates stay sparse above it, so saved fingerprints depend on this value.
    wide_columns: int = 256

    # A list of the partition has this many cells, so that a product of two fits the cache.
    list_size: int = 256
    # A row's search scans at least this many cells, since fewer would save little.
    fewest_scanned: int = 2_500
    # It scans at most this many, since more would make it slower than scanpy's.
    most_scanned: int = 8_000
    # Where those hold too little weight, as in a large cloud of noise, it scans up to this many.
    widest_scan: int = 64_000
    # A search of this many pairs takes a second or two. Within it, a row of smaller data may scan
    # more than `most_scanned` cells.
    affordable_pairs: int = 500_000_000

    # Products in float32 err by some 1e-7 of their terms. With terms up to this many bandwidths,
    # no weight is off by more than about 1%. Beyond, as with far outliers, float64 takes over.
    single_precision_range: int = 30_000

    # The shift that depth gives is learnt from at most this many cells.
    flattening_cells: int = 3_000

    # A sampled row sum covers this many of the nearest cells whole: they hold most of its mass.
    unsampled_cells: int = 5_000
    # It draws about this many from the cells around those, and fewer further out.
    near_sample: int = 500
    # It also draws this many from all cells, so that a wide kernel's far mass is seen too.
    farthest_sample: int = 256
    # Those are drawn among at least this many, which every worker of a cluster gets.
    spread_cells: int = 50_000
    # A solve takes its medians on up to this many rows.
    median_rows: int = 100_000
    # A one-bandwidth graph may choose this many entries in all, which is some hundred MB.
    stored_entries: int = 20_000_000

    # Up to here a dense eigensolver is faster than an iterative one.
    dense_eigen_cells: int = 600
    # Up to here it takes over from an iteration that has cost as much, as on graphs of many pairs.
    dense_fallback_cells: int = 4_000
    # Up to here float64 eigenvectors cost little, and are solved 100 times tighter.
    double_eigen_cells: int = 5_000
    # Above, the vectors leave the cache, and putting neighbours close in memory pays.
    reorder_cells: int = 30_000
    # Rows that are longer than this reach across the memory anyway, and are not reordered.
    reorder_degree: int = 500

    # Leiden's runs take a second or two on this many knots of cells. More are tied further.
    leiden_knots: int = 5_000
    # Pseudotime compares all pairs of this many cells, in half a second. Others follow the nearest.
    landmarks: int = 2_000

    # Once it has read this many counts, some two seconds' worth, the PCA waits only for components
    # above the noise edge. The others are nearly tied, so that any choice of them is as good.
    noise_component_entries: int = 150_000_000
    # With batches or covariates, this many cells are held in memory for a first, rough PCA.
    rough_pca_cells: int = 15_000
    # Round trips are followed among this many new cells of a batch, and as many of the reference.
    round_trip_cells: int = 5_000
    # A block of rows has this many counts, or 16 MB, so that a few in flight take little memory.
    block_entries: int = 2_000_000
    # The proportions of a matrix on disk are kept in memory up to this many entries (130 MB).
    loaded_proportions: int = 16_000_000
    # Up to here cells in memory are done sooner than they are sent to a Dask cluster.
    local_cells: int = 10_000
    # Workers get coordinates in pieces of this many lists, which are some MB.
    piece_lists: int = 128


_limits: ContextVar[Limits] = ContextVar("dsscanpy_limits", default=Limits())  # noqa: B039


def limits() -> Limits:
    """The thresholds in force. Ask in the calling thread, and hand the answer to workers."""
    return _limits.get()


@contextmanager
def forced(**thresholds: int) -> Iterator[None]:
    """Use other thresholds in the enclosed calls, for tests, benchmarks and `--scheduler`."""
    token = _limits.set(replace(limits(), **thresholds))
    try:
        yield
    finally:
        _limits.reset(token)


@dataclass(frozen=True)
class Plan:
    """How an affinity is solved. The defaults are the plain path, which is exact."""

    limits: Limits
    # Distances are multiplied out when they are needed, or are all kept in memory.
    distances: Literal["from coordinates", "kept"] = "from coordinates"
    # If this is set, the cells are reordered into lists of near cells.
    partitioned: bool = False
    # Coordinates are multiplied in this precision, unless `PartitionedCloud.resolving` raises it.
    precision: type[np.floating] = np.float64
    row_sums: Literal["all pairs", "sampled"] = "all pairs"
    # The solvers use the first search. The graph's edges use the second, which the user may choose.
    search: Search = "all pairs"
    edge_search: Search = "all pairs"
    transformer: Any = None
    # If this is set, the graph keeps every entry of the kernel.
    stores_all_pairs: bool = False

    @classmethod
    def for_points(
        cls, shape: tuple[int, int], task: Task, *, exact: bool = False, transformer: Any = None
    ) -> Plan:
        """Plan for distinct cells by coordinates. `transformer` is None, "sklearn" or an object."""
        (n, width), bounds = shape, limits()
        plan = cls(bounds, stores_all_pairs=exact)
        own_search = transformer is None or isinstance(transformer, str)
        if exact:
            keep = width > bounds.wide_columns or task != "estimators"
        else:  # A transformer needs coordinates to search in.
            keep = width > bounds.wide_columns and n <= bounds.all_pairs_sum_cells and own_search
        if keep:
            return replace(plan, distances="kept")
        sampled = task == "adaptive graph" or n > bounds.all_pairs_sum_cells
        if n > bounds.all_pairs_search_cells and not exact and (sampled or task == "estimators"):
            search: Search = "near lists" if sampled else "all lists"
            plan = replace(
                plan,
                partitioned=True,
                precision=np.float32,
                row_sums="sampled" if sampled else "all pairs",
                search=search,
                edge_search=search if transformer is None else "all lists",
            )
        if own_search:
            return plan
        return replace(plan, edge_search="transformer", transformer=transformer)

    @classmethod
    def for_distances(cls, *, exact: bool = False) -> Plan:
        """Plan for distances that the user gave, all of which are used."""
        return cls(limits(), distances="kept", stores_all_pairs=exact)

    @property
    def approximate(self) -> bool:
        """Whether the search for the graph's edges can miss some."""
        if self.edge_search != "transformer":
            return self.edge_search == "near lists"
        from sklearn.neighbors import KNeighborsTransformer

        return not isinstance(self.transformer, KNeighborsTransformer)

    def entries_per_row(self, n: int, n_neighbors: int) -> int:
        """The most entries that one of `n` rows of a one-bandwidth graph chooses."""
        # 64 hold the bulk of a narrow row; 1,500 hold 99.9% of one of perplexity 100 (empirical).
        return max(n_neighbors - 1, int(np.clip(self.limits.stored_entries / n, 64, 1500)))


@dataclass(frozen=True)
class SpectrumPlan:
    """How the eigenvectors of a stored graph are found."""

    reordered: bool
    precision: type[np.floating]
    dense_cells: int
    dense_fallback_cells: int

    @classmethod
    def for_graph(cls, n: int, n_edges: int) -> SpectrumPlan:
        """Plan for a graph of `n` cells."""
        bounds = limits()
        return cls(
            reordered=n > bounds.reorder_cells and n_edges < bounds.reorder_degree * n,
            precision=np.float64 if n <= bounds.double_eigen_cells else np.float32,
            dense_cells=bounds.dense_eigen_cells,
            dense_fallback_cells=bounds.dense_fallback_cells,
        )
