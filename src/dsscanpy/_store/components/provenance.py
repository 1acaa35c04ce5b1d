"""Which of our runs made a representation, and whether its parts still agree.

An entry of `obsm` belongs to a run of `pp.pca` if it is named after the run, or is an exact copy
of its components, or is a corrected form of the copy under scanpy's key. A part that is missing is
named in a warning, and never computed again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._errors import ProvenanceError, ProvenanceWarning
from dsscanpy._store import keys
from dsscanpy._store.call import messages
from dsscanpy._store.components.record import CellValues, PcaRecord
from dsscanpy._store.components.stamps import as_components, stamps
from dsscanpy._store.counts import proportion_totals
from dsscanpy._store.keys import PcaKeys

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.graph.representation import Location

# So many cells show of most matrices that they are no copy of the components.
_SAMPLE = 64
# A correction moves the components by less than this share of their squared length. Unrelated axes
# differ by more.
_MOST_CORRECTED = 0.9


@dataclass(frozen=True)
class Origin:
    """The run of `pp.pca` or `pp.normalize` behind a representation. Only a PCA has `where`."""

    values: CellValues
    where: PcaKeys | None = None

    @property
    def name(self) -> str:
        """What a graph's record keeps, to notice a later run. It is empty if the fit is unknown."""
        if self.where is None:
            return keys.PROPORTIONS
        return "" if np.isnan(self.values.fit).any() else f"pca {self.values.fit[0]:.0f}"

    def differs_from(self, name: str) -> bool:
        """Whether the run with this name is known to be another one."""
        return bool(name and self.name) and name != self.name


def find(adata: AnnData, source: Location, *, expected: bool = False) -> Origin | None:
    """The origin of `source`, if it is ours. If one is `expected`, its absence gets a warning."""
    if source.slot == "obsm":
        return _of_components(adata, source.key, expected=expected)
    if source.slot != "layers":
        return None
    if (depth := proportion_totals.read(adata, source.key)) is not None:
        unknown = np.full(len(depth), np.nan)
        nothing = np.zeros(len(depth))
        return Origin(CellValues.uncorrected(depth, nothing, 1 / depth, unknown, unknown))
    if expected:
        messages.warn(
            ProvenanceWarning,
            f"The totals behind `{source}` are gone, so there is no `ds_noise_ratio`. Run "
            "`ds.pp.normalize` again to restore them.",
        )
    return None


def for_new_graph(adata: AnnData, source: Location) -> Origin | None:
    """The origin of `source`, with a warning if it has a run's own key but not its stamps."""
    origin = find(adata, source)
    if origin is None or origin.where is None or origin.where.obsm != source.key:
        return origin
    if not _has_stamps(adata.obsm[source.key], origin.values):
        messages.warn(
            ProvenanceWarning,
            f"Nothing shows that `obsm[{source.key!r}]` is what one run of `ds.pp.pca` computed on "
            "these cells: it was edited or replaced, or has lost the record of its fit. Depth and "
            "the noise outside the components are still taken from that run. Keep corrected "
            f"components under a name like '{source.key}_harmony', and cut them with `n_pcs`. If "
            "samples were joined after each ran `ds.pp.pca`, run it on the joined counts.",
        )
    return origin


def of_graph(adata: AnnData, source: Location, name: str) -> Origin | None:
    """The origin of `source`, with a warning if it is no longer the run that a graph names."""
    origin = find(adata, source, expected=bool(name))
    if origin is not None and origin.differs_from(name):
        messages.warn(
            ProvenanceWarning,
            f"`ds.pp.pca` ran again after the graph was built on `{source}`, so the noise outside "
            "the components is another fit's. Make it anew from the present components, and run "
            "`ds.pp.neighbors` again.",
        )
    return origin


def by_name(adata: AnnData, key: str) -> PcaKeys | None:
    """The run that `obsm[key]` is named after: `X_ds_pca_harmony` is a form of `X_ds_pca`.

    Scanpy's key names the default run while it holds its copy. `X_pca_harmony` may be older than
    that copy, so it must have its axes too.
    """
    parts = key.split("_")
    for end in range(len(parts), 0, -1):
        where = PcaKeys.of("_".join(parts[:end]))
        has_part = where.obsm in adata.obsm or where.cells in adata.obsm
        if where.obsm == keys.PCA or (has_part and CellValues.read(adata, where)):
            return where
    default = PcaKeys.of(None)
    for name in keys.SCANPY_PCA:
        is_form = f"{key}_".startswith(f"{name}_") and key in adata.obsm
        if is_form and name in scanpy_copies(adata):
            return default if key == name or is_a_correction(adata, key, name) else None
    return None


def scanpy_copies(adata: AnnData) -> list[str]:
    """Those of scanpy's keys in `obsm` that hold the default run, and no run of their own."""
    free = (k for k in keys.SCANPY_PCA if k in adata.obsm and PcaKeys.of(k).cells not in adata.obsm)
    return [key for key in free if _is_copy(adata, key, PcaKeys.of(None))]


def is_a_correction(adata: AnnData, key: str, original: str) -> bool:
    """Whether `obsm[key]` has the axes of `obsm[original]`, as after Harmony."""
    ours, theirs = (as_components(adata.obsm[name]) for name in (original, key))
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return False
    return bool(squared_norms(ours - theirs).sum() < _MOST_CORRECTED * squared_norms(ours).sum())


def model_behind(adata: AnnData, where: PcaKeys) -> PcaRecord | None:
    """The saved model, if the components are still exactly what it gave these cells."""
    record, values = PcaRecord.read(adata, where), CellValues.read(adata, where)
    if record is None or values is None or (values.fit != record.fit).any():
        return None
    return record if _has_stamps(adata.obsm[where.obsm], values) else None


def warn_of_stale_forms(adata: AnnData, where: PcaKeys) -> None:
    """Warn of entries of `obsm` that mix several fits, before a new fit erases the sign of that."""
    values = CellValues.read(adata, where)
    if values is None or values.are_gone or not values.mix_fits:
        return
    renewed = [where.obsm, *scanpy_copies(adata)]
    others = (key for key in adata.obsm if key not in renewed and not key.endswith("_cells"))
    if forms := [key for key in others if _run_of(adata, key) == where]:
        messages.warn(
            ProvenanceWarning,
            f"{forms} in `obsm` were made from separate runs of `ds.pp.pca` on the joined samples, "
            "and will make them seem to differ. Delete them, or make them anew from this run.",
        )


def _of_components(adata: AnnData, key: str, *, expected: bool) -> Origin | None:
    where = _run_of(adata, key)
    values = None if where is None else CellValues.read(adata, where)
    if where is None or values is None or values.are_gone:
        if where is not None or expected:
            messages.warn(
                ProvenanceWarning,
                f"`obsm[{key!r}]` lacks the values that `ds.pp.pca` keeps beside its components, "
                "so the graph may not know the cells' depth, and `ds_noise` covers only the small "
                "part of the noise that lies within the components. Copy "
                f"`obsm[{(where or PcaKeys.of(key)).cells!r}]` along with it, or run `ds.pp.pca` "
                "on these cells.",
            )
        return None
    if values.mix_fits:
        msg = (
            f"The cells in `obsm[{key!r}]` are not all from one run of `ds.pp.pca`, as after "
            "joining samples that each ran it. Each run has axes of its own, so the samples would "
            "seem to differ. Run `ds.pp.pca` on the joined counts."
        )
        raise ProvenanceError(msg)
    whole, width = adata.obsm.get(where.obsm), np.shape(adata.obsm[key])[-1]
    if whole is not None and np.shape(whole)[-1] > width:
        cut_off = squared_norms(np.asarray(whole)[:, width:])
        values = replace(values, left_out=values.left_out + cut_off)
    return Origin(values, where)


def _run_of(adata: AnnData, key: str) -> PcaKeys | None:
    if where := by_name(adata, key):
        return where
    return next((run for run in PcaKeys.with_tables(adata.obsm) if _is_copy(adata, key, run)), None)


def _is_copy(adata: AnnData, key: str, where: PcaKeys) -> bool:
    """Whether every row is the run's, or its first columns. A correction may spare one batch."""

    def agree(n_rows: int | None) -> bool:
        if (rows := as_components(adata.obsm[key], n_rows)) is None:
            return False
        whole = as_components(adata.obsm.get(where.obsm), n_rows)
        if whole is not None and _equal(rows, whole[:, : rows.shape[1]]):
            return True
        return _has_stamps(rows, CellValues.read(adata, where))

    return agree(_SAMPLE) and agree(None)


def _equal(rows: Array, others: Array) -> bool:
    # An outer join gives NaN to cells that had no components. Allowing for that is slow.
    return np.array_equal(rows, others) or np.array_equal(rows, others, equal_nan=True)


def _has_stamps(entry: Any, values: CellValues | None) -> bool:
    """Whether the rows of `entry` are those that the first cells were stamped with."""
    if (rows := as_components(entry)) is None or values is None:
        return False
    return np.array_equal(stamps(rows), values.stamp[: len(rows)])
