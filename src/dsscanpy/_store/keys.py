"""Every key that dsscanpy reads or writes, and the version of the saved format."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Mapping

FORMAT = 1

PROPORTIONS = "proportions"
PCA = "X_ds_pca"
SCANPY_PCA = ("pca", "X_pca")
NEIGHBORS = "neighbors"
RECORD = "ds"
CORRECTED = "ds_corrected_sqdist"
DIFFMAP = "X_diffmap"
DIFFMAP_EVALS = "diffmap_evals"
UMAP = "X_umap"
FEATURE_TYPES = ("feature_types", "feature_type")


def column(name: str, prefix: str | None = None) -> str:
    """An `obs` column, such as `ds_noise`."""
    return f"{prefix or 'ds'}_{name}"


def proportions_depth(layer: str) -> str:
    """The column in which `pp.normalize` keeps the totals behind `layer`."""
    return column("total_counts", None if layer == PROPORTIONS else layer)


@dataclass(frozen=True)
class GraphKeys:
    """Where a neighbour graph lives."""

    uns: str
    connectivities: str
    distances: str | None

    @classmethod
    def of(cls, key: str | None) -> GraphKeys:
        """As scanpy's readers look for it: `"neighbors"` means the default keys."""
        if key is None or key == NEIGHBORS:
            return cls(NEIGHBORS, "connectivities", "distances")
        return cls(key, f"{key}_connectivities", f"{key}_distances")


@dataclass(frozen=True)
class PcaKeys:
    """Where `pp.pca` writes."""

    obsm: str
    uns: str
    depth: str
    left_out: str
    poisson: str

    @classmethod
    def of(cls, key: str | None) -> PcaKeys:
        """For `key_added=key`."""
        prefix = None if key == PCA else key
        columns = (column(name, prefix) for name in ("total_counts", "left_out", "poisson_noise"))
        return cls(prefix or PCA, prefix or "ds_pca", *columns)

    @property
    def columns(self) -> tuple[str, str, str]:
        """Those of `obs`."""
        return self.depth, self.left_out, self.poisson


def check_format(record: Mapping[str, Any], where: str) -> None:
    """Refuse a record that a later release wrote."""
    if (found := int(record["format"])) > FORMAT:
        msg = (
            f"{where} is in dsscanpy's format {found}, and this release reads up to format "
            f"{FORMAT}. Please upgrade dsscanpy."
        )
        raise ValueError(msg)
