"""Every key that dsscanpy reads or writes, and the version of the saved format."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping

_T = TypeVar("_T")

FORMAT = 3

PROPORTIONS = "proportions"
PCA = "X_ds_pca"
PCA_CELLS = "ds_pca_cells"
# Scanpy's PCA is under these keys of `obsm`, `varm` and `uns`. Its V2 preset takes the second.
SCANPY_PCA = ("X_pca", "pca")
SCANPY_LOADINGS = ("PCs", "pca")
SCANPY_PCA_RECORD = "pca"
NEIGHBORS = "neighbors"
RECORD = "ds"
# Both records name under this key what was removed from the coordinates: the next four.
CORRECTIONS = "corrections"
BATCHES = "batches"
COVARIATES = "covariates"
DEPTH = "depth"
SHRINKAGE = "shrinkage"
# Among a record's solves with one bandwidth, this is the graph's own.
OWN_SCALING = "graph"
CORRECTED_DISTANCES = "ds_corrected_sqdist"
DIFFMAP = "X_diffmap"
DIFFMAP_EVALS = "diffmap_evals"
# Scanpy's V2 preset uses the second of these keys, and the next one too.
UMAPS = ("X_umap", "umap")
PRESET_DIFFMAP = "diffmap"
# A MuData's RNA has one of these names, in upper or lower case.
RNA_MODALITIES = ("rna", "gex", "gene expression")
# As scanpy and Seurat name them.
TOTAL_COUNTS = ("total_counts", "n_counts", "nCount_RNA", "nUMI", "ds_total_counts")
DETECTED_GENES = ("n_genes_by_counts", "n_genes", "nFeature_RNA")
# In a PCA's model, this gene stands for the depth that the genes at hand lack.
OTHER_GENES = "(all other genes)"


def column(name: str, prefix: str | None = None) -> str:
    """An `obs` column, such as `ds_noise`."""
    return f"{prefix or 'ds'}_{name}"


def abundance(prefix: str | None) -> str:
    """The record of `tl.abundance` in `uns`, and how its columns start."""
    return column("abundance", prefix)


def clusters(prefix: str | None) -> str:
    """The record of `tl.clusters` in `uns`, its main column, and how its other columns start."""
    return column("clusters", prefix)


def pseudotime(prefix: str | None) -> str:
    """The record of `tl.pseudotime` in `uns`, and its column."""
    return column("pseudotime", prefix)


def joint(graph: str) -> str:
    """The entry of `obsm` with the joined modalities of the graph in `uns[graph]`."""
    return "X_ds_joint" if graph == NEIGHBORS else f"X_ds_joint_{graph}"


def proportions_cells(layer: str) -> str:
    """The entry of `obsm` with the totals behind a layer of proportions."""
    return f"ds_{layer}_cells"


@dataclass(frozen=True)
class GraphKeys:
    """Where a neighbour graph lives."""

    uns: str
    connectivities: str
    distances: str | None

    @classmethod
    def of(cls, key: str | None) -> GraphKeys:
        """The keys as scanpy's readers look for them, where `"neighbors"` means the default."""
        if key is None or key == NEIGHBORS:
            return cls(NEIGHBORS, "connectivities", "distances")
        return cls(key, f"{key}_connectivities", f"{key}_distances")


@dataclass(frozen=True)
class PcaKeys:
    """Where `pp.pca` writes."""

    obsm: str
    uns: str
    cells: str  # in `obsm`: what ties each cell to its fit
    loadings: str | None  # in `varm`
    depth: str
    left_out: str
    poisson: str

    @classmethod
    def of(cls, key: str | None) -> PcaKeys:
        """The keys that `key_added=key` gives."""
        prefix = None if key == PCA else key
        columns = (column(name, prefix) for name in ("total_counts", "left_out", "poisson_noise"))
        cells = f"{prefix}_{PCA_CELLS}" if prefix else PCA_CELLS
        return cls(prefix or PCA, prefix or "ds_pca", cells, prefix or "ds_loadings", *columns)

    @classmethod
    def with_tables(cls, obsm: Iterable[str]) -> list[PcaKeys]:
        """The keys of each run whose table of cells is among those of `obsm`."""
        tables = (name for name in obsm if name.endswith(PCA_CELLS))
        return [cls.of(name.removesuffix(PCA_CELLS)[:-1] or None) for name in tables]

    @property
    def columns(self) -> tuple[str, str, str]:
        """The three columns that it writes to `obs`."""
        return self.depth, self.left_out, self.poisson


def typed(kind: type[_T], saved: Mapping[str, Any]) -> _T:
    """A dataclass from the entries with its fields' names, with NumPy's scalars made Python's."""
    values = {one.name: np.asarray(saved[one.name]) for one in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value if value.ndim else value.item() for name, value in values.items()})
