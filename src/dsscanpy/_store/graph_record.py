"""What `pp.neighbors` saves in `uns`, and what later tools add. No other code knows the layout."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import numpy as np

from dsscanpy._core.affinity.adaptive import Adaptive
from dsscanpy._core.affinity.one_bandwidth import OneBandwidth
from dsscanpy._core.affinity.scaling import Scaling
from dsscanpy._store import keys
from dsscanpy._store.source import Source

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.affinity.interface import Affinity
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.keys import GraphKeys

KernelName: TypeAlias = Literal["adaptive", "global", "fixed"]
_T = TypeVar("_T")
_OWN_SCALING = "graph"


@dataclass(frozen=True)
class Settings:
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


@dataclass(frozen=True)
class EstimatorRun:
    """The arguments that `tl.noise` or `tl.density` ran with; by default, their defaults."""

    s: float = 2
    bandwidth: float | None = None
    dim: float | None = None
    key: str | None = None


@dataclass(frozen=True)
class DiffmapRun:
    """The arguments that `tl.diffmap` ran with, and its largest residual."""

    alpha: float = 0.5
    s: float = 2
    residual: float = 0
    key: str | None = None


@dataclass(frozen=True)
class GraphRecord:
    """A graph's record. All that is per cell is in the caller's order."""

    n_neighbors: int
    settings: Settings
    affinity: Affinity
    outcome: Outcome
    # What it was built on: a representation with its fingerprint, or squared distances.
    source: Source | None
    fingerprint: str | None
    given_distances: Array | Csr | None
    # What notices a changed graph, and undoes the pruning by `sc.tl.umap` before scanpy 1.12.1.
    # An exact graph follows from its scaling, so it needs no spare copy.
    n_cells: int
    graph_fingerprint: str
    upper_triangle: Csr | None
    # What tools add: further one-bandwidth solves by name, and the arguments of their last runs.
    scalings: Mapping[str, Scaling] = field(default_factory=dict)
    noise: EstimatorRun | None = None
    density: EstimatorRun | None = None
    diffmap: DiffmapRun | None = None

    @staticmethod
    def is_in(adata: AnnData, where: GraphKeys) -> bool:
        """Whether `ds.pp.neighbors` wrote the graph, and not another tool."""
        return keys.RECORD in adata.uns[where.uns]

    @classmethod
    def read(cls, adata: AnnData, where: GraphKeys) -> GraphRecord:
        """From `uns`, whatever types a file gave its numbers."""
        entry = adata.uns[where.uns]
        saved = entry[keys.RECORD]
        keys.check_format(saved, f"The graph in `uns[{where.uns!r}]`")
        scalings = {name: _typed(Scaling, one) for name, one in saved.get("scalings", {}).items()}
        own, tools = scalings.pop(_OWN_SCALING, None), saved.get("tools", {})
        return cls(
            n_neighbors=int(entry["params"]["n_neighbors"]),
            settings=_typed(Settings, saved),
            affinity=_read_adaptive(saved) if own is None else OneBandwidth(own),
            outcome=_typed(Outcome, saved),
            source=_typed(Source, saved["representation"]) if "representation" in saved else None,
            fingerprint=saved.get("fingerprint"),
            given_distances=saved.get("given_distances"),
            n_cells=int(saved["n_cells"]),
            graph_fingerprint=str(saved["graph_fingerprint"]),
            upper_triangle=saved.get("upper_triangle"),
            scalings=scalings,
            noise=_read_estimator(tools["noise"]) if "noise" in tools else None,
            density=_read_estimator(tools["density"]) if "density" in tools else None,
            diffmap=_typed(DiffmapRun, tools["diffmap"]) if "diffmap" in tools else None,
        )

    def write(self, adata: AnnData, where: GraphKeys, scanpy_params: Mapping[str, Any]) -> None:
        """Write scanpy's whole record, with ours inside it."""
        adata.uns[where.uns] = {
            "connectivities_key": where.connectivities,
            **({"distances_key": where.distances} if where.distances else {}),
            "params": {"n_neighbors": self.n_neighbors, **scanpy_params},
            keys.RECORD: self._entries() | self._additions(),
        }

    def write_additions(self, adata: AnnData, where: GraphKeys) -> None:
        """Bring up to date what tools add, in new dicts: a copy of `adata` may share the old."""
        entry = adata.uns[where.uns]
        adata.uns[where.uns] = {**entry, keys.RECORD: {**entry[keys.RECORD], **self._additions()}}

    def _entries(self) -> dict[str, Any]:
        entries = {
            "format": keys.FORMAT,
            **asdict(self.settings),
            **asdict(self.outcome),
            "iterations": self.affinity.iterations,
            "representation": self.source and asdict(self.source),
            "fingerprint": self.fingerprint,
            "given_distances": self.given_distances,
            "n_cells": self.n_cells,
            "graph_fingerprint": self.graph_fingerprint,
            "upper_triangle": self.upper_triangle,
        }
        if isinstance(self.affinity, Adaptive):
            entries |= _adaptive_entries(self.affinity)
        elif isinstance(self.affinity, OneBandwidth):
            entries["bandwidth"] = self.affinity.scaling.bandwidth
        return {name: value for name, value in entries.items() if value is not None}

    def _additions(self) -> dict[str, Any]:
        scalings = dict(self.scalings)
        if isinstance(self.affinity, OneBandwidth):
            scalings[_OWN_SCALING] = self.affinity.scaling
        estimators = {"noise": self.noise, "density": self.density}
        tools = {name: _estimator_entries(run) for name, run in estimators.items() if run}
        if self.diffmap:
            tools["diffmap"] = asdict(self.diffmap)
        groups = {"scalings": {name: asdict(one) for name, one in scalings.items()}, "tools": tools}
        return {name: group for name, group in groups.items() if group}


def _typed(kind: type[_T], saved: Mapping[str, Any]) -> _T:
    """A dataclass from the entries with its fields' names, with NumPy's scalars made Python's."""
    values = {one.name: np.asarray(saved[one.name]) for one in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value if value.ndim else value.item() for name, value in values.items()})


def _adaptive_entries(affinity: Adaptive) -> dict[str, Any]:
    return {
        "bandwidth": "adaptive",
        "perplexity": affinity.perplexity,
        "depth_repulsion": affinity.depth_repulsion,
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
    )


def _estimator_entries(run: EstimatorRun) -> dict[str, Any]:
    # Older anndata cannot save None.
    return {**asdict(run), "s": float(run.s), "dim": float(run.dim or 0), "key": run.key or ""}


def _read_estimator(saved: Mapping[str, Any]) -> EstimatorRun:
    run = _typed(EstimatorRun, saved)
    return EstimatorRun(run.s, run.bandwidth, run.dim or None, run.key or None)
