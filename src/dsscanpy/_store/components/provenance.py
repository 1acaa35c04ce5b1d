"""Where a representation came from: which of our fits made it, and whether its parts agree."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.pca import model as pca
from dsscanpy._errors import ProvenanceError, ProvenanceWarning
from dsscanpy._store import keys
from dsscanpy._store.call import messages
from dsscanpy._store.components.placed_cells import Components, read_by_name
from dsscanpy._store.components.record import CellValues, PcaRecord, fit_of, stamps
from dsscanpy._store.counts import count_search, proportion_totals
from dsscanpy._store.keys import PcaKeys

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.graph.representation import Location

ANY_PCA = "pca"  # the name of a fit whose cells have no stamps
_PROPORTIONS = "proportions"
_SAMPLE = 64  # cells that show whether two matrices are the same
_SAME = 1e-4  # of the largest component: what another machine's rounding can change
_MISSING = (
    "so the graph may not know the cells' depth, and `ds_noise` covers only the small part of the "
    "noise that lies within the components"
)


@dataclass(frozen=True)
class Origin:
    """The run of `pp.pca` or `pp.normalize` behind a representation; `where` is the former's."""

    values: CellValues
    where: PcaKeys | None = None

    @property
    def name(self) -> str:
        """What a graph's record keeps, to notice later that the run is gone or replaced."""
        if self.where is None:
            return _PROPORTIONS
        return ANY_PCA if self.values.fit is None else f"pca {self.values.fit[0]:.0f}"

    def may_be(self, name: str) -> bool:
        """Whether it is the origin of this name, or that cannot be told."""
        return name == self.name or ANY_PCA in (name, self.name)


def find(adata: AnnData, source: Location, earlier: str | None = None) -> Origin | None:
    """The origin of `source`, if it is ours. Parts that are missing or do not agree are named.

    `earlier` is the name of the origin when a graph was built on it, and None while one is built.
    """
    if source.slot == "obsm":
        origin = _of_components(adata, source.key, earlier)
        if origin and earlier and not origin.may_be(earlier):
            messages.warn(
                ProvenanceWarning,
                f"`ds.pp.pca` ran again after the graph was built on `{source}`, so the noise "
                "outside the components is another fit's. Make it anew from the present "
                "components, and run `ds.pp.neighbors` again.",
            )
        return origin
    if source.slot != "layers":
        return None
    if (depth := proportion_totals.read(adata, source.key)) is not None:
        return Origin(CellValues(depth, np.zeros(len(depth)), 1 / depth))
    if earlier:
        messages.warn(
            ProvenanceWarning,
            f"The totals behind `{source}` are gone, so there is no `ds_noise_ratio`. Run "
            "`ds.pp.normalize` again to restore them.",
        )
    return None


def by_name(adata: AnnData, key: str) -> PcaKeys | None:
    """The run that `obsm[key]` is named after: `X_ds_pca_harmony` is a form of `X_ds_pca`."""
    parts = key.split("_")
    for end in range(len(parts), 0, -1):
        where = PcaKeys.of("_".join(parts[:end]))
        has_columns = where.obsm in adata.obsm and all(c in adata.obs for c in where.columns)
        has_model = where.obsm in adata.obsm and PcaRecord.is_one(adata.uns.get(where.uns))
        if where.obsm == keys.PCA or where.cells in adata.obsm or has_columns or has_model:
            return where
    return None


def model_behind(adata: AnnData, where: PcaKeys) -> PcaRecord | None:
    """The saved model, if the components are still exactly what it gave these cells."""
    record, values = PcaRecord.read(adata, where), CellValues.read(adata, where)
    if record is None or (components := _matrix(adata.obsm[where.obsm])) is None:
        return None
    if values is not None and values.fit is not None:
        sound = (values.fit == fit_of(record.model)).all() and _unedited(components, values)
        return record if sound else None
    if not record.made(components):
        return None
    again = _projected_again(adata, record, where, _SAMPLE)
    return record if again is None or _agree(again.coordinates, components[:_SAMPLE]) else None


def _of_components(adata: AnnData, key: str, earlier: str | None) -> Origin | None:
    where = by_name(adata, key) or _by_content(adata, key)
    values = None if where is None else CellValues.read(adata, where) or _restored(adata, where)
    if where is None or values is None:
        if where is not None or earlier:
            messages.warn(
                ProvenanceWarning,
                f"`obsm[{key!r}]` lacks the values that `ds.pp.pca` keeps beside its components, "
                f"{_MISSING}. Copy `obsm[{(where or PcaKeys.of(key)).cells!r}]` along with it, or "
                "run `ds.pp.pca` on these cells.",
            )
        return None
    _refuse_several_fits(key, values)
    if key == where.obsm and (doubt := _doubt(adata, where, values, building=earlier is None)):
        messages.warn(ProvenanceWarning, doubt)
    whole, width = adata.obsm.get(where.obsm), np.shape(adata.obsm[key])[-1]
    if whole is not None and np.shape(whole)[-1] > width:
        values = replace(
            values, left_out=values.left_out + squared_norms(np.asarray(whole)[:, width:])
        )
    return Origin(values, where)


def warn_of_stale_forms(adata: AnnData, where: PcaKeys) -> None:
    """Before a new fit erases the sign that other entries of `obsm` mix several fits."""
    values = CellValues.read(adata, where)
    if values is None or not _several_fits(values):
        return
    others = (key for key in adata.obsm if key != where.obsm and not key.endswith("_cells"))
    if forms := [
        key for key in others if (by_name(adata, key) or _by_content(adata, key)) == where
    ]:
        messages.warn(
            ProvenanceWarning,
            f"{forms} in `obsm` were made from separate runs of `ds.pp.pca` on the joined samples, "
            "and will make them seem to differ. Delete them, or make them anew from this run.",
        )


def _by_content(adata: AnnData, key: str) -> PcaKeys | None:
    """The run whose components, or the first of them, were copied to `obsm[key]`."""
    tables = [name for name in adata.obsm if name.endswith(keys.PCA_CELLS)]
    if not tables or (head := _matrix(adata.obsm[key], _SAMPLE)) is None:
        return None
    for name in tables:
        where = PcaKeys.of(name.removesuffix(keys.PCA_CELLS)[:-1] or None)
        values = CellValues.read(adata, where)
        if values is not None and _unedited(head, values):
            return where
        theirs = _matrix(adata.obsm.get(where.obsm), _SAMPLE)
        if theirs is not None and _close(head, theirs[:, : head.shape[1]]):
            return where
    return None


def _several_fits(values: CellValues) -> bool:
    unplaced = not np.isfinite(values.depth + values.left_out + values.poisson).all()
    return unplaced or bool(values.fit is not None and np.ptp(values.fit) > 0)


def _refuse_several_fits(key: str, values: CellValues) -> None:
    if _several_fits(values):
        msg = (
            f"The cells in `obsm[{key!r}]` are not all from one run of `ds.pp.pca`, as after "
            "joining samples that each ran it. Each run has axes of its own, so the samples would "
            "seem to differ. Run `ds.pp.pca` on the joined counts."
        )
        raise ProvenanceError(msg)


def _doubt(adata: AnnData, where: PcaKeys, values: CellValues, *, building: bool) -> str | None:
    components = _matrix(adata.obsm[where.obsm])
    record = PcaRecord.read(adata, where) if values.stamp is None else None
    if values.stamp is None and record is None:
        unverified = (
            f"`obsm[{where.obsm!r}]` has lost the record of its fit, so nothing shows that all "
            "cells are from one run of `ds.pp.pca`. If samples were joined after each ran it, run "
            "it on the joined counts."
        )
        return unverified if building else None
    if components is not None and (
        (record.made(components) or _restored(adata, where))
        if record
        else _unedited(components, values)
    ):
        return None
    return (
        f"`obsm[{where.obsm!r}]` is not what `ds.pp.pca` computed on these cells: it was edited, "
        "or replaced by another run's. Depth and the noise outside the components are still taken "
        f"from that run. Keep corrected components under a name like '{where.obsm}_harmony', cut "
        "them with `n_pcs`, or run `ds.pp.pca` again."
    )


def _restored(adata: AnnData, where: PcaKeys) -> CellValues | None:
    """From the model and the counts, if those still give the stored components."""
    record = PcaRecord.read(adata, where)
    if record is None or (components := _matrix(adata.obsm.get(where.obsm))) is None:
        return None
    again = _projected_again(adata, record, where, None)
    if again is None or not _close(again.coordinates, components):
        return None
    messages.note(f"restored the values behind `obsm[{where.obsm!r}]` from the counts")
    values = again.values
    return CellValues(values.depth, values.left_out, values.poisson, values.fit, stamps(components))


def _projected_again(
    adata: AnnData, record: PcaRecord, where: PcaKeys, n_rows: int | None
) -> Components | None:
    """None if the counts that were fitted are no longer there, or do not suffice."""
    if record.removed:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # whatever applies was said when the model was fitted
            found = count_search.find(
                adata, count_search.named(adata, record.layer, use_raw=record.use_raw)
            )
            found = found if n_rows is None else found.first(n_rows)
            source, model = read_by_name(adata, found, record, check_counts=True)
            placed = pca.project(source.blocks, model)
            return Components.of(placed, source.summary.depth, fit_of(record.model), where)
    except (ValueError, TypeError):
        return None


def _matrix(entry: Any, n_rows: int | None = None) -> Array | None:
    """An entry of `obsm` as an array, unless it cannot be components."""
    values = np.asarray(entry[:n_rows]) if hasattr(entry, "__array__") else None
    return values if values is not None and values.ndim == 2 and values.dtype.kind == "f" else None


def _unedited(components: Array, values: CellValues) -> bool:
    return values.stamp is not None and np.array_equal(
        stamps(components), values.stamp[: len(components)]
    )


def _close(found: Array, expected: Array) -> bool:
    if found.shape != expected.shape:
        return False
    return bool(np.abs(found - expected).max() <= _SAME * np.abs(expected).max())


def _agree(again: Array, stored: Array) -> bool:
    """Whether `stored` components came from these counts, or from them before a change."""
    if _close(again[:, 0], stored[:, 0]):  # an edit of the first would have been noticed
        return _close(again, stored)
    return bool((np.einsum("ij,ij->j", again, stored) > 0).all())
