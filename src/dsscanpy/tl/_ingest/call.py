"""The public function, which places the new cells, links them and carries values over."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dsscanpy._core.affinity.adaptive.affinity import Adaptive
from dsscanpy._core.affinity.new_cells import NewCells
from dsscanpy._core.mapping import transfer
from dsscanpy._errors import InputError
from dsscanpy._store import key_clashes, keys
from dsscanpy._store.call import arguments, destination, execution, lazy
from dsscanpy._store.components.study_design import Batches
from dsscanpy._store.graph import cell_outputs, stored_graph
from dsscanpy._store.graph.record import EstimatorRun
from dsscanpy._store.record_kinds import Kind, records_of
from dsscanpy.tl._ingest import estimates, joint, label_transfer, novelty, placing

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.graph.representation import Representation


@lazy.accepted
def ingest(
    adata: AnnData,
    adata_ref: AnnData,
    *,
    obs: str | Iterable[str] | None = None,
    vote: str | Iterable[str] | None = None,
    batch_key: str | Iterable[str] | None = None,
    batch: Any = None,
    align: bool = True,
    layer: str | None = None,
    check_counts: bool = True,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Map new cells on a reference, correcting for their own depth.

    Genes are matched by name and the counts projected on the reference's components. If the new
    cells show a batch effect, they are shifted by the part of it that the reference's own variety
    cannot account for; cells that share little variety with it stay where they are. Each new cell
    then gets the scaling factor that makes its row sum to 1, which cancels its noise. The
    reference is not changed.

    Parameters
    ----------
    adata
        The new cells, with counts wherever :func:`~dsscanpy.pp.pca` would find them. If the
        reference was built on someone else's ``use_rep``, they need that key in ``obsm`` instead.
        If its graph joins modalities, they need all of those.
    adata_ref
        The reference, with a graph from :func:`~dsscanpy.pp.neighbors`.
    obs
        Columns of the reference to carry over. Labels go by weighted vote, numbers by weighted
        mean.
    vote
        Columns to carry over by vote although they hold numbers, such as cluster numbers. By
        default a column in ``obs`` that looks like those is averaged with a warning; ``vote=[]``
        silences that.
    batch_key
        The column of ``adata.obs``, or several, that names the new cells' batches. Each batch is
        aligned by itself. By default all new cells are one batch.
    batch
        Scanpy 1.13's name for ``batch_key``.
    align
        False leaves the new cells' batch effect in. Each cell's place and labels then depend on
        the other new cells only through the genes that all of them lack.
    layer
        The layer of ``adata`` with the counts. By default they are looked for.
    check_counts
        Whether to refuse values that look normalised, and warn of fractional ones.
    neighbors_key
        The reference's graph, if not the default one.
    key_added
        Replaces the prefix ``ds`` of the noise, density and novelty columns.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes the reference's keys for components, noise and density, and for the pseudotime, diffusion
    map and UMAP where it has them; ``obs[name]`` and ``obs[f"{name}_confidence"]``; and
    ``obs["ds_novelty"]``, the cell's distance from its neighbours in units of their spread: below 1
    for most cells like the reference's, and mostly above 1.25 for a type that it lacks.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> cells = ds.datasets.simulated_counts(1000, trajectory_share=0)
    >>> reference, new = cells[:700].copy(), cells[700:].copy()
    >>> ds.pp.neighbors(reference)
    >>> truth = new.obs.pop("label")
    >>> ds.tl.ingest(new, reference, obs="label")
    >>> bool((new.obs["label"] == truth).mean() > 0.95)
    True
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    arguments.check_adata(adata_ref, "adata_ref")
    if adata.n_obs == 0 or (adata is adata_ref and not copy):
        msg = "`adata` must hold at least 1 cell, and be another object than the reference."
        raise InputError(msg)
    voted = label_transfer.columns("vote", vote, adata_ref)
    names = list(dict.fromkeys(label_transfer.columns("obs", obs, adata_ref) + voted))
    if vote is None:
        label_transfer.warn_of_numbered_labels(adata_ref.obs[names])

    arguments.check_flag("align", align)
    batches = Batches.read(adata, batch_key, batch)
    if batches is not None and not align:
        msg = "`batch_key` says which cells to align together. Leave it out with `align=False`."
        raise InputError(msg)
    if batches is not None and (both := [name for name in names if name in batches.columns]):
        msg = f"Carrying over {both[0]!r} would overwrite the new cells' batches. Rename either."
        raise InputError(msg)

    with execution.computing("the mapping of new cells", max(adata, adata_ref, key=len)):
        stored = stored_graph.read(adata_ref, neighbors_key)
        if stored.representation is None:
            msg = "A reference built from `distances=` has no coordinates to map on. Use `use_rep`."
            raise InputError(msg)
        new, parts = joint.place(
            adata, stored, placing.PlacingOptions(layer, check_counts, batches, align)
        )
        if batches is not None and new.mapped is None:
            msg = (
                "`batch_key` needs cells that are placed on the components of `ds.pp.pca`. "
                f"Here the new cells bring their own `{stored.representation.source}`, whose "
                "batches only its own model can correct. Leave `batch_key` out."
            )
            raise InputError(msg)
        moved = stored.record.adjustment.for_new_cells(adata, new.representation)
        reference, points = (
            cast("Representation", stored.adjusted).points,
            moved.apply(new.representation).points,
        )
        beside = NewCells.beside(stored.own_cells, reference, points)
        links, rows = stored.affinity.extend(beside, stored.record.n_neighbors)
        weights = beside.to_caller(rows)
        runs = stored.record.noise or EstimatorRun(), stored.record.density or EstimatorRun()
        most = int(links.edges.degree.max())
        if stored.record.adjustment:
            beside, links = estimates.links_as_given(stored, new.representation, runs[0], most)
        within, density = estimates.noise_and_density(stored, beside, links, *runs)
        noise = {p.modality.name: estimates.noise_of_modality(p, runs[0], most) for p in parts}
        noise[""] = cell_outputs.noise_columns(within, new.representation, new.outside)
        density_key = keys.column("density", key_added) if key_added else runs[1].key
        columns: dict[str, Any] = {density_key or keys.column("density"): density}
        if new.aligned is not None:
            points = moved.apply(new.aligned).points
        around = weights if new.aligned is None else _weights(stored, reference, points)
        scores = novelty.scores(new, around, points, reference)
        columns[keys.column("novelty", key_added)] = scores
        if new.mapped is not None:
            novelty.report_batches(new.mapped, batches, scores)
        for own, query in [(stored, new), *((p.stored, p.query) for p in parts)]:
            if query.foreign and own.representation is not None:
                novelty.warn_of_another_space(query.representation, own.representation, scores)
        evened = isinstance(stored.affinity, Adaptive) and stored.affinity.evened
        for name in names:
            carried = label_transfer.carry(
                weights, adata_ref.obs[name], vote=name in voted, evened=evened
            )
            columns[name], columns[f"{name}_confidence"] = carried
        for name in [keys.pseudotime(None), *records_of(adata_ref, Kind.PSEUDOTIME)]:
            if name in adata_ref.obs and name not in names:
                columns[name] = transfer.average(weights, adata_ref.obs[name].to_numpy(float))
        if (diffusion := estimates.extended_diffmap(stored, weights)) is not None:
            key_clashes.check_diffmap(adata, diffusion[2])
        layouts = {
            key: transfer.median(weights, np.asarray(adata_ref.obsm[key])).astype(np.float32)
            for key in keys.UMAPS
            if key in adata_ref.obsm
        }

    adata = destination.target(adata, copy=copy)
    joint.write(adata, new, parts)
    cell_outputs.write_noise(adata, noise, key_added or runs[0].key)
    for name, values in columns.items():
        adata.obs[name] = values
    if diffusion is not None:
        cell_outputs.write_diffmap(adata, *diffusion)
    adata.obsm.update(layouts)
    return adata if copy else None


def _weights(stored: stored_graph.Graph, reference: Array | Csr, points: Array | Csr) -> Csr:
    beside = NewCells.beside(stored.own_cells, reference, points)
    return beside.to_caller(stored.affinity.extend(beside, stored.record.n_neighbors)[1])
