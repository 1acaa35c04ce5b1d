"""Placing new cells in a reference's representation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.runtime import workers
from dsscanpy._store import components, counts, gene_names, keys, matrices, representation, results
from dsscanpy._store.components import Components
from dsscanpy._store.pca_record import PcaRecord

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.representation import Representation


@dataclass(frozen=True)
class Query:
    """New cells' coordinates, and their components if those were computed here."""

    representation: Representation
    outside: results.Outside | None
    components: Components | None = None
    unexplained: Array | float = 0.0  # for the novelty score
    sampling: Array | float = 0.0

    def write(self, adata: AnnData) -> None:
        """Write the components under the reference's keys."""
        if self.components is not None:
            self.components.write(adata)


def place(
    adata: AnnData,
    adata_ref: AnnData,
    reference: Representation,
    layer: str | None,
    *,
    check_counts: bool,
) -> Query:
    """Project from counts where the reference's recipe is ours; else read the same slot."""
    source = reference.source
    if source.slot != "obsm":
        return _on_genes(adata, adata_ref, reference, layer, check_counts=check_counts)
    run = components.behind(adata_ref, source.key)
    if run is not None and run[0].obsm == source.key:
        return _on_components(adata, adata_ref, reference, layer, check_counts=check_counts)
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
    return Query(found, results.outside(adata, found) if run is not None else None)


def _on_components(
    adata: AnnData,
    adata_ref: AnnData,
    reference: Representation,
    layer: str | None,
    *,
    check_counts: bool,
) -> Query:
    source = reference.source
    where = keys.PcaKeys.of(source.key)
    record = PcaRecord.read(adata_ref, where)
    if record is None or not record.made(np.asarray(source.find(adata_ref))):
        msg = (
            f"The reference's `obsm[{source.key!r}]` is not what `ds.pp.pca` computed on it, so "
            "new cells cannot be projected. Run `ds.pp.pca` and `ds.pp.neighbors` on the "
            f"reference again; keep corrected components under a name like '{source.key}_harmony'."
        )
        raise ValueError(msg)
    model, names = record.model, record.gene_names
    model = model.for_genes(
        gene_names.match(adata.var_names, names, model.genes.share * model.genes.counted)
    )
    new = counts.read(adata, layer, model.genes.counted, check_counts=check_counts)
    placed = Components.project(new, model, where)
    found = representation.read(adata, source, placed.coordinates)
    if source.metric != "euclidean":
        return Query(found, None, placed)
    beyond = results.Outside.of_components(placed.coordinates, source.n_pcs, placed.values)
    sampling = model.sampling_share(source.n_pcs) * placed.values.poisson
    return Query(found, beyond, placed, pca.unexplained(new.blocks, model, adata.n_obs), sampling)


def _on_genes(
    adata: AnnData,
    adata_ref: AnnData,
    reference: Representation,
    layer: str | None,
    *,
    check_counts: bool,
) -> Query:
    source, beyond = reference.source, None
    original = matrices.in_memory(source.find(adata_ref), str(source))
    mean = np.ravel(original.mean(axis=0))
    places = gene_names.match(
        adata.var_names, adata_ref.var_names, np.ravel(abs(original).sum(axis=0))
    )
    values: Array | Csr
    if source.slot == "layers" and keys.proportions_depth(source.key) in adata_ref.obs:
        new = counts.read(adata, layer, places >= 0, check_counts=check_counts)
        rows = workers.map_local(lambda block: Block.of(block).matrix(adata.n_vars), new.blocks())
        scale = mean[places[places >= 0]].sum() / new.summary.depth
        values = sparse.diags(scale) @ sparse.vstack(list(rows), format="csr")
        beyond = results.Outside(np.zeros(adata.n_obs), scale)
    else:
        values = matrices.in_memory(*matrices.slot(adata, layer or source.key or None))
    known = np.flatnonzero(places >= 0)
    shape = (adata.n_vars, adata_ref.n_vars)
    aligned = values @ sparse.csr_matrix((np.ones(len(known)), (known, places[known])), shape)
    mean[places[known]] = 0
    if mean.any():
        aligned = aligned + sparse.csr_matrix(np.ones((adata.n_obs, 1))) @ sparse.csr_matrix(mean)
    found = representation.read(adata, source, aligned.astype(original.dtype))
    return Query(found, beyond if source.metric == "euclidean" else None)
