"""The arguments of `neighbors`, checked before any work and capped once the cells are known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.affinity.interface import KernelRequest
from dsscanpy._core.affinity.one_bandwidth import scaling
from dsscanpy._core.geometry.distances import GivenEdges
from dsscanpy._core.runtime import memory
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._errors import ArgumentWarning, GraphWarning, InputError, ProvenanceWarning
from dsscanpy._store import key_clashes, keys
from dsscanpy._store.call import arguments, execution, messages
from dsscanpy._store.graph import inputs
from dsscanpy._store.graph.record import GraphRecord, SolveSettings
from dsscanpy._store.key_clashes import Footprint
from dsscanpy.pp._neighbors import choosing, given_distances, joining

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.plan import Plan
    from dsscanpy._store.graph.adjustment import Wanted
    from dsscanpy._store.graph.inputs import Coordinates, GivenDistances

# A pair takes its distance, its weight, its column, and one more float64.
_EXACT_BYTES_PER_PAIR = 28
# Transformers have these names for the Euclidean metric.
_EUCLIDEAN = (None, "euclidean", "l2", "sqeuclidean", "minkowski")


@dataclass(frozen=True)
class NeighborsOptions:
    """The arguments as `neighbors` documents them, with one seed for `random_state` and `rng`."""

    n_neighbors: int
    n_pcs: int | None
    use_rep: str | Sequence[str] | None
    modality_weights: Any
    layer: str | None
    distances: Any
    metric: str | None
    depth: Wanted
    bandwidth: Any
    perplexity: float | None
    exact: bool
    tol: float
    transformer: Any
    seed: int

    def __post_init__(self) -> None:
        why = "The scaling cancels noise only in squared Euclidean distances."
        arguments.check_choice("metric", self.metric, ("euclidean", "cosine", "l2", None), why)
        self._check_kernel()
        if not (self.depth is None or isinstance(self.depth, str | bool)):
            msg = "`depth` must name a column of `obs`, or be False. Put the values there."
            raise TypeError(msg)
        arguments.check_integer("n_neighbors", self.n_neighbors, low=2)
        arguments.check_positive("tol", self.tol)
        if self.n_pcs is not None:
            arguments.check_integer("n_pcs", self.n_pcs, low=0)
        replaced = ("use_rep", "modality_weights", "layer", "n_pcs", "transformer")
        names = ", ".join(f"`{name}`" for name in replaced if getattr(self, name) is not None)
        if self.distances is not None and names:
            msg = f"`distances` replaces the representation and the search: leave out {names}."
            raise InputError(msg)
        transformer = _checked_transformer(self.transformer, self.seed)
        object.__setattr__(self, "transformer", transformer)
        object.__setattr__(self, "metric", "cosine" if self.metric == "cosine" else "euclidean")

    @property
    def settings(self) -> SolveSettings:
        """What the graph's record keeps of them."""
        kernel: Any = self.bandwidth if isinstance(self.bandwidth, str) else "fixed"
        return SolveSettings(kernel, bool(self.exact), self.seed, float(self.tol))

    @property
    def adaptive(self) -> bool:
        """Whether each cell gets its own bandwidth."""
        return self.settings.kernel == "adaptive"

    def read(self, adata: AnnData, joint_key: str) -> Coordinates | GivenDistances:
        """What the graph is to be built on. Joined modalities will go to `obsm[joint_key]`."""
        self._check_size(adata.n_obs)
        if self.distances is not None:
            return inputs.GivenDistances(given_distances.read(adata, self.distances))
        if asked := joining.parts_asked(adata, self.use_rep, self.modality_weights):
            return joining.joined(adata, asked, self._of_modality, joint_key, self.seed)
        return self._coordinates(adata, self.use_rep, self.n_pcs, joined=False)

    def plan(self, given: Coordinates | GivenDistances) -> Plan:
        """The path that the solver takes."""
        task: Any = "adaptive graph" if self.adaptive else "one-bandwidth graph"
        return given.plan(task, exact=bool(self.exact), transformer=self.transformer)

    def request(self, given: Coordinates | GivenDistances, cells: DistinctCells) -> KernelRequest:
        """What is asked of the kernel, within what these cells allow."""
        if n_copied := cells.order.n_copied:
            messages.warn(
                GraphWarning,
                f"{n_copied} cells are identical to another cell. Each set of copies is solved as "
                "one cell, whose noise and density they share. Remove any that are an accident.",
            )
        return KernelRequest(
            n_neighbors=_capped_neighbors(int(self.n_neighbors), cells),
            perplexity=_capped_perplexity(self.perplexity, cells),
            bandwidth=None if isinstance(self.bandwidth, str) else float(self.bandwidth),
            tolerance=self.tol,
            depths=given.unexplained_depths(cells),
            noisy=given.noisy,
        )

    def scanpy_params(self, record: GraphRecord) -> dict[str, Any]:
        """What scanpy's `umap` and `ingest` read, and need to find the representation again.

        A default `X_pca` stays unnamed, or `sc.tl.ingest` would no longer project new cells on it.
        """
        source, joined = record.source, bool(record.modalities)
        metric = self.metric if source is None else source.metric
        params = {"method": "umap", "metric": metric, "random_state": self.seed}
        # Joined modalities were cut beforehand.
        if self.n_pcs is not None and not joined:
            params["n_pcs"] = int(self.n_pcs)
        if source is not None and (self.use_rep is not None or source.key not in keys.SCANPY_PCA):
            params["use_rep"] = source.key if source.slot == "obsm" else "X"
        if source is not None and source.slot == "layers":
            params["layer"] = source.key  # scanpy 1.13 reads this first
        return params

    def _coordinates(
        self, adata: AnnData, use_rep: Any, n_pcs: int | None, *, joined: bool
    ) -> Coordinates:
        metric = str(self.metric)
        found = choosing.read_coordinates(
            adata, use_rep, self.layer, n_pcs, metric, self.seed, joined=joined
        )
        return found.discounting_depth(adata, self.depth) if self.adaptive else found

    def _of_modality(self, adata: AnnData, use_rep: str | None) -> Coordinates:
        """A modality with fewer columns than `n_pcs` gives all of them."""
        source = choosing.choose(adata, use_rep, self.layer, None, str(self.metric))
        width = adata.n_vars if source is None else np.shape(source.find(adata))[-1]
        return self._coordinates(adata, use_rep, self.n_pcs and min(self.n_pcs, width), joined=True)

    def _check_kernel(self) -> None:
        if isinstance(self.bandwidth, str):
            also = "A number above 0 works too."
            arguments.check_choice("bandwidth", self.bandwidth, ("adaptive", "global"), also)
        else:
            arguments.check_positive("bandwidth", self.bandwidth)
        if self.perplexity is not None:
            arguments.check_between("perplexity", self.perplexity, scaling.LEAST_PERPLEXITY, np.inf)
        kernel = self.bandwidth if isinstance(self.bandwidth, str) else "fixed"
        conflicts = {
            "Only the adaptive graph on a representation can discount `depth`: leave it out.": (
                isinstance(self.depth, str) and (kernel != "adaptive" or self.distances is not None)
            ),
            "`perplexity` chooses the bandwidth, so it cannot go with a number as `bandwidth`.": (
                self.perplexity is not None and kernel == "fixed"
            ),
            "`exact=True` needs one bandwidth: pass `bandwidth='global'` or a number.": (
                self.exact and kernel == "adaptive"
            ),
            "`exact=True` uses all pairs and no search, so leave `transformer` out.": (
                self.exact and self.transformer is not None
            ),
        }
        for message, found in conflicts.items():
            if found:
                raise InputError(message)

    def _check_size(self, n: int) -> None:
        inputs.check_distinct(n, n)
        if self.exact:
            remedy = "Leave `exact` out for the sparse graph, which is linear in the cells."
            memory.require(_EXACT_BYTES_PER_PAIR * n**2, f"`exact=True` on {n:,} cells", remedy)


def check_scanpys_own(*, knn: bool, method: Any, metric_kwds: Any) -> None:
    """Scanpy's keywords that can only keep their defaults here."""
    why = "The doubly stochastic kernel replaces scanpy's kernels, so leave `method` out."
    arguments.check_choice("method", method, ("umap", None), why)
    if not knn:
        msg = "`knn=False` is refused. For a dense kernel, pass `bandwidth='global', exact=True`."
        raise InputError(msg)
    if metric_kwds:
        msg = "`metric_kwds` must be empty: the Euclidean and cosine metrics have no options."
        raise InputError(msg)


def check_surroundings(adata: AnnData, where: keys.GraphKeys | None) -> None:
    """What else in `adata` the graph would destroy, or would trip up the tools that read it."""
    if where is not None:
        key_clashes.check(adata, Footprint.of_graph(where))
    if keys.DIFFMAP in adata.obsm and keys.DIFFMAP_EVALS not in adata.uns:
        messages.warn(
            ProvenanceWarning,
            f"`obsm[{keys.DIFFMAP!r}]` has no eigenvalues in `uns`, as after `anndata.concat`, and "
            "scanpy's `paga` and `dpt` fail on that. Run `ds.tl.diffmap` next, or delete it.",
        )


def _capped_neighbors(n_neighbors: int, cells: DistinctCells) -> int:
    most, reason = cells.n, f"there are only {cells.n} distinct cells"
    if isinstance(cells.geometry, GivenEdges):
        degree = Edges.of(cells.geometry.distances).degree
        most = int(degree.min()) + 1
        reason = f"{(degree < n_neighbors - 1).sum()} cell(s) have fewer neighbours in `distances`"
    if n_neighbors > most:
        messages.warn(
            ArgumentWarning, f"`n_neighbors={n_neighbors}` is capped at {most}: {reason}."
        )
    return min(n_neighbors, most)


def _capped_perplexity(perplexity: float | None, cells: DistinctCells) -> float | None:
    if perplexity is None or perplexity <= (most := scaling.widest_perplexity(cells)):
        return perplexity
    given = isinstance(cells.geometry, GivenEdges)
    reason = "the edges of `distances`" if given else f"{cells.n} distinct cells"
    messages.warn(
        ArgumentWarning, f"`perplexity={perplexity}` is capped at {most:.4g} for {reason}."
    )
    return most


def _checked_transformer(transformer: Any, seed: int) -> Any:
    """None, `"sklearn"` (scanpy's name for brute force), or a checked Euclidean transformer."""
    if transformer is None or (isinstance(transformer, str) and transformer == "sklearn"):
        return transformer
    if isinstance(transformer, str) and transformer == "pynndescent":
        from pynndescent import PyNNDescentTransformer

        transformer = PyNNDescentTransformer(random_state=seed, n_jobs=execution.threads())
    if not all(
        hasattr(transformer, name) for name in ("fit_transform", "get_params", "set_params")
    ):
        msg = (
            "`transformer` must be None, 'sklearn', 'pynndescent' or an object like scikit-learn's "
            f"KNeighborsTransformer, not {transformer!r}."
        )
        raise InputError(msg)
    params = transformer.get_params()
    if params.get("metric") not in _EUCLIDEAN or params.get("p", 2) != 2:
        msg = (
            f"`transformer` must search by Euclidean distance, not by {params['metric']!r}. For "
            "cosine distance, pass `metric='cosine'` to `ds.pp.neighbors` itself."
        )
        raise InputError(msg)
    return transformer
