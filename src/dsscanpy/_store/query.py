"""Placing new cells in a reference's representation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse

from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.runtime import workers
from dsscanpy._store import (
    calls,
    claims,
    count_search,
    counts,
    gene_names,
    keys,
    matrices,
    provenance,
    query_checks,
    representation,
    results,
    totals,
)
from dsscanpy._store.components import Components
from dsscanpy._store.count_source import CountSource
from dsscanpy._store.pca_record import CellValues, PcaRecord, fit_of

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.graph import Graph
    from dsscanpy._store.representation import Representation


@dataclass(frozen=True)
class Query:
    """New cells' coordinates, and their components if those were computed here."""

    representation: Representation
    outside: results.Outside | None
    components: Components | None = None
    unexplained: Array | float = 0.0  # for the novelty score
    sampling: Array | float = 0.0
    foreign: bool = False  # placed by someone else's model, which only the data can vouch for

    def write(self, adata: AnnData) -> None:
        """Write the components under the reference's keys."""
        if self.components is not None:
            self.components.write(adata)


def place(adata: AnnData, stored: Graph, layer: str | None, *, check_counts: bool) -> Query:
    """Project from counts where the reference's recipe is ours; else read the same slot."""
    adata_ref, reference = stored.adata, cast("Representation", stored.representation)
    source = reference.source
    if source.slot != "obsm":
        return _on_genes(adata, stored, reference, layer, check_counts=check_counts)
    where = provenance.by_name(adata_ref, source.key)
    if where is not None and where.obsm == source.key:
        record = provenance.model_behind(adata_ref, where)
        if record is not None:
            return _on_components(adata, record, reference, layer, check_counts=check_counts)
        # Components that were only copied here are someone else's representation.
        if (
            where.uns in adata_ref.uns
            or CellValues.read(adata_ref, where)
            or source.key not in adata.obsm
        ):
            msg = (
                f"The reference's `obsm[{source.key!r}]` is not what `ds.pp.pca` computed on it, "
                f"or `uns[{where.uns!r}]` is gone or another run's, so new cells cannot be "
                "projected. Run `ds.pp.pca` and `ds.pp.neighbors` on the reference again; keep "
                f"corrected components under a name like '{source.key}_harmony'."
            )
            raise ValueError(msg)
    if source.key not in adata.obsm:
        msg = (
            f"The reference was built on `obsm[{source.key!r}]`, which `adata` lacks (it has "
            f"{list(adata.obsm)}). Place the new cells in that space first, with the model that "
            "made it, or build the reference on `X_ds_pca`."
        )
        raise ValueError(msg)
    found = representation.read(adata, source)
    if found.points.shape[1] != reference.points.shape[1]:
        msg = (
            f"`obsm[{source.key!r}]` has {found.points.shape[1]} columns in `adata` and "
            f"{reference.points.shape[1]} in the reference. Both must come from the same model."
        )
        raise ValueError(msg)
    theirs = stored.origin()
    ours = provenance.find(adata, source, provenance.ANY_PCA) if theirs else None
    if ours and theirs and not ours.may_be(theirs.name):
        msg = (
            f"`obsm[{source.key!r}]` comes from one run of `ds.pp.pca` in `adata` and from another "
            "in the reference, so the two are not one space. Run `ds.pp.pca` on both together, or "
            "build the reference on `X_ds_pca`, on which new cells are projected."
        )
        raise ValueError(msg)
    return Query(found, results.outside(adata, found, ours), foreign=True)


def _on_components(
    adata: AnnData,
    record: PcaRecord,
    reference: Representation,
    layer: str | None,
    *,
    check_counts: bool,
) -> Query:
    source, where = reference.source, keys.PcaKeys.of(reference.source.key)
    claims.of_pca(adata, where)
    if (own := PcaRecord.read(adata, where)) and fit_of(own.model) != fit_of(record.model):
        calls.warn(
            f"The new cells' own PCA in `obsm[{where.obsm!r}]` is replaced by their place on the "
            "reference's components. Pass `copy=True` to keep it."
        )
    given = count_search.find(adata, count_search.named(adata, layer), check_counts=check_counts)
    placed, model, new = Components.project_by_name(
        adata, given, record, where, check_counts=check_counts
    )
    calls.note(f"using the counts in {given}")
    totals.warn_of_clash(adata, where.depth, placed.values.depth)
    found = representation.read(adata, source, placed.coordinates)
    if source.metric != "euclidean":
        return Query(found, None, placed)
    beyond = results.Outside.of_components(placed.coordinates, source.n_pcs, placed.values)
    sampling = model.sampling_share(source.n_pcs) * placed.values.poisson
    return Query(found, beyond, placed, pca.unexplained(new.blocks, model, adata.n_obs), sampling)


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
    places = gene_names.match(
        adata.var_names, adata_ref.var_names, np.ravel(abs(original).sum(axis=0))
    )
    values: Array | Csr
    if source.slot == "layers" and (
        stored.record.origin or totals.read(adata_ref, source.key) is not None
    ):
        new = counts.read(
            adata, CountSource.of(adata, layer), places >= 0, check_counts=check_counts
        )
        rows = workers.map_local(lambda block: Block.of(block).matrix(adata.n_vars), new.blocks())
        scale = mean[places[places >= 0]].sum() / new.summary.depth
        values = sparse.diags(scale) @ sparse.vstack(list(rows), format="csr")
        beyond = results.Outside(np.zeros(adata.n_obs), scale)
    else:
        matrix, name = matrices.slot(adata, layer or source.key or None)
        values = matrices.in_memory(matrix, name)
        query_checks.warn_of_other_values(values, name, original, str(source), places)
    known = np.flatnonzero(places >= 0)
    shape = (adata.n_vars, adata_ref.n_vars)
    aligned = values @ sparse.csr_matrix((np.ones(len(known)), (known, places[known])), shape)
    mean[places[known]] = 0
    if mean.any():
        aligned = aligned + sparse.csr_matrix(np.ones((adata.n_obs, 1))) @ sparse.csr_matrix(mean)
    found = representation.read(adata, source, aligned.astype(original.dtype))
    return Query(found, beyond if source.metric == "euclidean" else None, foreign=beyond is None)
