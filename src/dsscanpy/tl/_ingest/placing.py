"""Placing new cells in a reference's representation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse

from dsscanpy._core.batches.new_batches import Reference, Verdict
from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.runtime import workers
from dsscanpy._errors import InputError, OverwriteWarning, ProvenanceError
from dsscanpy._store import key_clashes, keys, matrices
from dsscanpy._store.call import messages
from dsscanpy._store.components import provenance
from dsscanpy._store.components.placed_cells import Components, NamedCounts
from dsscanpy._store.components.record import CellValues, PcaRecord
from dsscanpy._store.counts import checked_counts, count_search, gene_matching
from dsscanpy._store.counts.count_matrix import CountMatrix
from dsscanpy._store.graph import cell_outputs, representation
from dsscanpy._store.key_clashes import Footprint
from dsscanpy.tl._ingest import by_batch, new_covariates

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.components.study_design import Batches
    from dsscanpy._store.graph.representation import Representation
    from dsscanpy._store.graph.stored_graph import Graph


@dataclass(frozen=True)
class PlacingOptions:
    """The arguments of `tl.ingest` that say how new cells are placed."""

    layer: str | None
    check_counts: bool
    batches: Batches | None
    align: bool


@dataclass(frozen=True)
class Query:
    """New cells' coordinates, and their components if those were computed here."""

    representation: Representation
    outside: cell_outputs.OuterNoise | None
    components: Components | None = None
    mapped: by_batch.MappedBatches | None = None
    # Novelty is measured from these, and from the coordinates after a full alignment, if any.
    unexplained: Array | float = 0.0
    sampling: Array | float = 0.0
    aligned: Representation | None = None
    foreign: bool = False  # placed by someone else's model, which only the data can vouch for
    # Only if the reference has our copy under scanpy's key. A join would else mix two PCAs there.
    for_scanpy: bool = False

    def write(self, adata: AnnData) -> None:
        """Write the components under the reference's keys."""
        if self.components is not None:
            self.components.write(adata, for_scanpy=self.for_scanpy)
            if (key := self.representation.source.key) != self.components.where.obsm:
                adata.obsm[key] = self.components.coordinates.copy()


def our_model(adata: AnnData, stored: Graph) -> tuple[PcaRecord, keys.PcaKeys] | None:
    """The PCA on which these cells are projected and can be aligned, if there is one."""
    if stored.representation is None or (source := stored.representation.source).slot != "obsm":
        return None
    adata_ref, where = stored.adata, provenance.by_name(stored.adata, source.key)
    if where is None or where.obsm not in adata_ref.obsm:
        return None
    record = provenance.model_behind(adata_ref, where)
    # Someone else's correction of our components has no model, but cells can be aligned to it.
    if record is not None and (
        where.obsm == source.key
        or (
            _needs_placing(adata, source.key, where)
            and provenance.is_a_correction(adata_ref, source.key, where.obsm)
        )
    ):
        return record, where
    return None


def place(adata: AnnData, stored: Graph, options: PlacingOptions) -> Query:
    """Project from counts where the reference's recipe is ours; else read the same slot."""
    adata_ref, reference = stored.adata, cast("Representation", stored.representation)
    source = reference.source
    if source.slot != "obsm":
        return _on_genes(adata, stored, reference, options.layer, check_counts=options.check_counts)
    if (projection := our_model(adata, stored)) is not None:
        placed = _on_components(adata, *projection, stored, options)
        return replace(placed, for_scanpy=bool(provenance.scanpy_copies(adata_ref)))
    where = provenance.by_name(adata_ref, source.key)
    # Components that were only copied here are someone else's representation.
    if (
        where is not None
        and where.obsm == source.key
        and (
            where.uns in adata_ref.uns
            or CellValues.read(adata_ref, where)
            or source.key not in adata.obsm
        )
    ):
        msg = (
            f"The reference's `obsm[{source.key!r}]` is not what `ds.pp.pca` computed on it, "
            f"or `uns[{where.uns!r}]` is gone or another run's, so new cells cannot be "
            "projected. Run `ds.pp.pca` and `ds.pp.neighbors` on the reference again; keep "
            f"corrected components under a name like '{source.key}_harmony'."
        )
        raise ProvenanceError(msg)
    if source.key not in adata.obsm:
        msg = (
            f"The reference was built on `obsm[{source.key!r}]`, which `adata` lacks (it has "
            f"{list(adata.obsm)}). Place the new cells in that space first, with the model that "
            "made it, or build the reference on `X_ds_pca`."
        )
        raise InputError(msg)
    coordinates = representation.read(adata, source)
    if coordinates.points.shape[1] != reference.points.shape[1]:
        msg = (
            f"`obsm[{source.key!r}]` has {coordinates.points.shape[1]} columns in `adata` and "
            f"{reference.points.shape[1]} in the reference. Both must come from the same model."
        )
        raise InputError(msg)
    theirs = stored.origin()
    ours = provenance.find(adata, source, expected=True) if theirs else None
    if ours and theirs and ours.differs_from(theirs.name):
        msg = (
            f"`obsm[{source.key!r}]` comes from one run of `ds.pp.pca` in `adata` and from another "
            "in the reference, so the two are not one space. Run `ds.pp.pca` on both together, or "
            "build the reference on `X_ds_pca`, on which new cells are projected."
        )
        raise ProvenanceError(msg)
    return Query(coordinates, cell_outputs.outer_noise(adata, coordinates, ours), foreign=True)


def _on_components(
    adata: AnnData, record: PcaRecord, where: keys.PcaKeys, stored: Graph, options: PlacingOptions
) -> Query:
    source = cast("Representation", stored.representation).source
    key_clashes.check(adata, Footprint.of_pca(where))
    if (own := PcaRecord.read(adata, where)) and own.fit != record.fit:
        messages.warn(
            OverwriteWarning,
            f"The new cells' own PCA in `obsm[{where.obsm!r}]` is replaced by their place on the "
            "reference's components. Map a copy of them to keep it.",
        )
    checked = options.check_counts
    given = count_search.find(adata, count_search.named(adata, options.layer), check_counts=checked)
    new = NamedCounts.read(adata, given, record, check_counts=checked)
    messages.note(f"using the counts in {given}")
    reference = Reference(np.asarray(source.find(stored.adata), dtype=np.float32))
    covariates = new_covariates.read(adata, record.removed)
    mapped = by_batch.mapped(new, options.batches, covariates, reference if options.align else None)
    placed = Components.of(mapped.projection, new.depth, record.fit, where)
    coordinates, aligned = representation.read(adata, source, placed.coordinates), None
    if Verdict.ALIGNED in mapped.verdicts:
        aligned = representation.read(adata, source, mapped.aligned)
        placed = placed.aligned_in(options.batches.of_cell if options.batches else 0)
    sampling = new.model.sampling_share(source.n_pcs) * placed.values.poisson
    if source.metric != "euclidean":  # the cells were scaled to unit length
        lengths = squared_norms(mapped.aligned[:, : source.n_pcs or None])
        unexplained = mapped.unexplained / lengths
        return Query(coordinates, None, placed, mapped, unexplained, sampling / lengths, aligned)
    beyond = cell_outputs.OuterNoise.of_components(placed.coordinates, source.n_pcs, placed.values)
    return Query(coordinates, beyond, placed, mapped, mapped.unexplained, sampling, aligned)


def _needs_placing(adata: AnnData, key: str, where: keys.PcaKeys) -> bool:
    """Whether the new cells lack `obsm[key]`, or have it only from an earlier mapping."""
    return key not in adata.obsm or np.array_equal(adata.obsm[key], adata.obsm.get(where.obsm, 0))


def _on_genes(
    adata: AnnData,
    stored: Graph,
    reference: Representation,
    layer: str | None,
    *,
    check_counts: bool,
) -> Query:
    adata_ref, source, beyond = stored.adata, reference.source, None
    original = matrices.in_memory(source.find(adata_ref), str(source))
    mean = np.ravel(original.mean(axis=0))
    places = gene_matching.match(
        adata.var_names, adata_ref.var_names, np.ravel(abs(original).sum(axis=0))
    )
    values: Array | Csr
    if source.slot == "layers" and stored.record.origin:
        new = checked_counts.read(
            adata, CountMatrix.of(adata, layer), places >= 0, check_counts=check_counts
        )
        rows = workers.map_local(lambda block: Block.of(block).matrix(adata.n_vars), new.blocks())
        scale = mean[places[places >= 0]].sum() / new.summary.depth
        values = sparse.diags(scale) @ sparse.vstack(list(rows), format="csr")
        beyond = cell_outputs.OuterNoise(np.zeros(adata.n_obs), scale)
    else:
        matrix, name = matrices.slot(adata, layer or source.key or None)
        values = matrices.in_memory(matrix, name)
    known = np.flatnonzero(places >= 0)
    shape = (adata.n_vars, adata_ref.n_vars)
    aligned = values @ sparse.csr_matrix((np.ones(len(known)), (known, places[known])), shape)
    mean[places[known]] = 0
    if mean.any():
        aligned = aligned + sparse.csr_matrix(np.ones((adata.n_obs, 1))) @ sparse.csr_matrix(mean)
    coordinates = representation.read(adata, source, aligned.astype(original.dtype))
    return Query(
        coordinates, beyond if source.metric == "euclidean" else None, foreign=beyond is None
    )
