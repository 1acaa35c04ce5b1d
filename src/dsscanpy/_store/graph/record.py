"""What `pp.neighbors` saves in `uns`, and what later tools add."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from dsscanpy._core.affinity.adaptive.affinity import Adaptive
from dsscanpy._core.affinity.one_bandwidth.affinity import OneBandwidth
from dsscanpy._core.affinity.one_bandwidth.scaling import Scaling
from dsscanpy._core.depth.depth_shift import DepthShift
from dsscanpy._errors import InputError
from dsscanpy._store import keys, migration
from dsscanpy._store.graph.adjustment import Adjustment, DepthCorrection
from dsscanpy._store.graph.modalities import Modality
from dsscanpy._store.graph.representation import Location
from dsscanpy._store.record_kinds import Kind, kind_of

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.affinity.interface import Affinity
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.keys import GraphKeys

KernelName: TypeAlias = Literal["adaptive", "global", "fixed"]


@dataclass(frozen=True)
class SolveSettings:
    """What later solves take over from the call of `pp.neighbors`."""

    kernel: KernelName
    exact: bool
    seed: int
    tolerance: float


@dataclass(frozen=True)
class Outcome:
    """What the solve measured of its own answer."""

    approximate: bool
    recall: float
    residual: float
    converged: bool
    kept_mass: float
    perplexity_reached: float
    largest_in_degree: int


@dataclass(frozen=True)
class EstimatorRun:
    """The arguments that `tl.noise` or `tl.density` ran with; by default, their defaults."""

    s: float = 2
    bandwidth: float | None = None
    dim: float | None = None
    key: str | None = None
    normalization: str = "robust"


@dataclass(frozen=True)
class DiffmapRun:
    """The arguments that `tl.diffmap` ran with, and its largest residual.

    The map's stored eigenvalues are those of `steps` steps, and `eigenvalues` those of one.
    """

    alpha: float = 0.5
    s: float = 2
    residual: float = 0
    key: str | None = None
    steps: int = 1
    eigenvalues: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class GraphRecord:
    """A graph's record. All that is per cell is in the caller's order."""

    n_neighbors: int
    settings: SolveSettings
    affinity: Affinity
    outcome: Outcome
    # What it was built on: a representation with its fingerprint, or squared distances.
    source: Location | None
    fingerprint: str | None
    origin: str  # `provenance.Origin.name` of a representation of ours, or else empty
    adjustment: Adjustment
    given_distances: Array | Csr | None
    # What notices a changed graph, and undoes the pruning by `sc.tl.umap` before scanpy 1.12.1.
    # An exact graph follows from its scaling, so it needs no spare copy.
    n_cells: int
    graph_fingerprint: str
    upper_triangle: Csr | None
    # The partition that the search used. It only saves later calls time, so it may be missing.
    list_of_cell: Array | None = None
    # If there are any, the representation is their joined columns.
    modalities: tuple[Modality, ...] = ()
    # What tools add: further one-bandwidth solves by name, and the arguments of their last runs.
    scalings: Mapping[str, Scaling] = field(default_factory=dict)
    noise: EstimatorRun | None = None
    density: EstimatorRun | None = None
    diffmap: DiffmapRun | None = None

    @staticmethod
    def is_in(adata: AnnData, where: GraphKeys) -> bool:
        """Whether `ds.pp.neighbors` wrote the graph, and not another tool."""
        return keys.RECORD in adata.uns[where.uns]

    @staticmethod
    def source_of(entry: Mapping[str, Any]) -> Location | None:
        """The representation that a graph's entry of `uns` names, if the graph is ours."""
        saved = entry.get(keys.RECORD, {})
        return keys.typed(Location, saved["representation"]) if "representation" in saved else None

    @classmethod
    def read(cls, adata: AnnData, where: GraphKeys) -> GraphRecord:
        """Read it from `uns`, whatever types a file gave its numbers."""
        entry = adata.uns[where.uns]
        place = f"The graph in `uns[{where.uns!r}]`"
        saved = migration.graph_record(adata, entry[keys.RECORD], place)
        scalings = {
            name: keys.typed(Scaling, one) for name, one in saved.get("scalings", {}).items()
        }
        own, tools = scalings.pop(keys.OWN_SCALING, None), saved.get("tools", {})
        return cls(
            n_neighbors=int(entry["params"]["n_neighbors"]),
            settings=keys.typed(SolveSettings, saved),
            affinity=_read_adaptive(saved) if own is None else OneBandwidth(own),
            outcome=keys.typed(Outcome, saved),
            source=cls.source_of(entry),
            fingerprint=saved.get("fingerprint"),
            origin=str(saved["origin"]),
            adjustment=_read_adjustment(saved[keys.CORRECTIONS]),
            given_distances=saved.get("given_distances"),
            n_cells=int(saved["n_cells"]),
            graph_fingerprint=str(saved["graph_fingerprint"]),
            upper_triangle=saved.get("upper_triangle"),
            list_of_cell=_read_lists(saved),
            modalities=modalities_of(saved),
            scalings=scalings,
            noise=_read_estimator(tools["noise"]) if "noise" in tools else None,
            density=_read_estimator(tools["density"]) if "density" in tools else None,
            diffmap=keys.typed(DiffmapRun, tools["diffmap"]) if "diffmap" in tools else None,
        )

    def write(self, adata: AnnData, where: GraphKeys, scanpy_params: Mapping[str, Any]) -> None:
        """Write scanpy's whole record, with ours inside it."""
        adata.uns[where.uns] = {
            "connectivities_key": where.connectivities,
            **({"distances_key": where.distances} if where.distances else {}),
            "params": {"n_neighbors": self.n_neighbors, **scanpy_params},
            keys.RECORD: self._entries() | self._additions(),
        }

    def rewrite(self, adata: AnnData, where: GraphKeys) -> None:
        """Replace our part alone, in a new dict: a copy of `adata` may share the old one."""
        ours = self._entries() | self._additions()
        adata.uns[where.uns] = {**adata.uns[where.uns], keys.RECORD: ours}

    def keeping_tools(self, adata: AnnData, where: GraphKeys) -> GraphRecord:
        """Take over the estimators' runs from the graph that it replaces, if the cells agree.

        Their columns stay in `obs` and stay true, so new cells must get the same.
        """
        entry = adata.uns.get(where.uns)
        if self.source is None or kind_of(entry) is not Kind.GRAPH:
            return self
        if entry.get(keys.RECORD, {}).get("fingerprint") != self.fingerprint:
            return self
        try:
            old = GraphRecord.read(adata, where)
        except (KeyError, InputError):  # it has lost a part, or is a later release's
            return self
        same = old.source == self.source
        return replace(self, noise=old.noise, density=old.density) if same else self

    def _entries(self) -> dict[str, Any]:
        entries = {
            "format": keys.FORMAT,
            **asdict(self.settings),
            **asdict(self.outcome),
            "iterations": self.affinity.iterations,
            "representation": self.source and asdict(self.source),
            "fingerprint": self.fingerprint,
            "origin": self.origin,
            keys.CORRECTIONS: _adjustment_entries(self.adjustment),
            "given_distances": self.given_distances,
            "n_cells": self.n_cells,
            "graph_fingerprint": self.graph_fingerprint,
            "upper_triangle": self.upper_triangle,
            "list_of_cell": self.list_of_cell,
            "modalities": _modality_entries(self.modalities) or None,
        }
        if isinstance(self.affinity, Adaptive):
            entries |= _adaptive_entries(self.affinity)
        elif isinstance(self.affinity, OneBandwidth):
            entries["bandwidth"] = self.affinity.scaling.bandwidth
        return {name: value for name, value in entries.items() if value is not None}

    def _additions(self) -> dict[str, Any]:
        scalings = dict(self.scalings)
        if isinstance(self.affinity, OneBandwidth):
            scalings[keys.OWN_SCALING] = self.affinity.scaling
        estimators = {"noise": self.noise, "density": self.density}
        tools = {name: _estimator_entries(run) for name, run in estimators.items() if run}
        if self.diffmap:
            tools["diffmap"] = asdict(self.diffmap)
        groups = {"scalings": {name: asdict(one) for name, one in scalings.items()}, "tools": tools}
        return {name: group for name, group in groups.items() if group}


def modalities_of(saved: Mapping[str, Any]) -> tuple[Modality, ...]:
    """Those of our part of a graph's entry, in the order of their columns, which a file loses."""
    ordered = sorted(saved.get("modalities", {}).items(), key=lambda item: int(item[1]["place"]))
    return tuple(
        Modality(
            name=name,
            member=str(one["member"]),
            source=keys.typed(Location, one["representation"]),
            fingerprint=str(one["fingerprint"]),
            origin=str(one["origin"]),
            adjustment=_read_adjustment(one[keys.CORRECTIONS]),
            weight=float(one["weight"]),
            scale=float(one["scale"]),
        )
        for name, one in ordered
    )


def _modality_entries(modalities: tuple[Modality, ...]) -> dict[str, Any]:
    return {
        one.name: {
            "place": place,
            "member": one.member,
            "representation": asdict(one.source),
            "fingerprint": one.fingerprint,
            "origin": one.origin,
            keys.CORRECTIONS: _adjustment_entries(one.adjustment),
            "weight": one.weight,
            "scale": one.scale,
        }
        for place, one in enumerate(modalities)
    }


def _adaptive_entries(affinity: Adaptive) -> dict[str, Any]:
    return {
        "bandwidth": "adaptive",
        "perplexity": affinity.perplexity,
        "depth_repulsion": affinity.depth_repulsion,
        "evened": affinity.evened,
        "tied": affinity.tied,
        "potential": affinity.potential,
        "cell_bandwidth": affinity.bandwidth,
    }


def _read_adaptive(saved: Mapping[str, Any]) -> Adaptive:
    return Adaptive(
        potential=np.asarray(saved["potential"]),
        bandwidth=np.asarray(saved["cell_bandwidth"]),
        perplexity=float(saved["perplexity"]),
        depth_repulsion=float(saved["depth_repulsion"]),
        sweeps=int(saved["iterations"]),
        evened=bool(saved["evened"]),
        tied=bool(saved["tied"]),
    )


def _read_lists(saved: Mapping[str, Any]) -> Array | None:
    """Damaged lists are passed over, because loops that check no bounds would follow them."""
    lists, n = np.asarray(saved.get("list_of_cell")), int(saved["n_cells"])
    sound = lists.shape == (n,) and lists.dtype.kind == "i" and 0 <= lists.min() <= lists.max() < n
    return lists if sound and np.bincount(lists).all() else None


def _estimator_entries(run: EstimatorRun) -> dict[str, Any]:
    # In the saved format, 0 and "" stand for None.
    return {**asdict(run), "s": float(run.s), "dim": float(run.dim or 0), "key": run.key or ""}


def _read_estimator(saved: Mapping[str, Any]) -> EstimatorRun:
    run = keys.typed(EstimatorRun, saved)
    return replace(run, dim=run.dim or None, key=run.key or None)


def _adjustment_entries(adjustment: Adjustment) -> dict[str, Any]:
    saved: dict[str, Any] = {}
    if adjustment.spread is not None:
        saved[keys.SHRINKAGE] = {"spread": adjustment.spread}
    if (part := adjustment.by_depth) is not None:
        saved[keys.DEPTH] = asdict(part.model) | {
            "contrast": part.contrast,
            "measure": part.measure,
        }
    return saved


def _read_adjustment(saved: Mapping[str, Any]) -> Adjustment:
    spread = np.asarray(saved[keys.SHRINKAGE]["spread"]) if keys.SHRINKAGE in saved else None
    if (entry := saved.get(keys.DEPTH)) is None:
        return Adjustment(None, spread)
    model, contrast = keys.typed(DepthShift, entry), np.asarray(entry["contrast"])
    return Adjustment(DepthCorrection(model, contrast, str(entry["measure"])), spread)
