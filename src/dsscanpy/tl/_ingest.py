"""Mapping new cells on a reference."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core import adaptive, mapping, markov
from dsscanpy._core import cells as core_cells
from dsscanpy._core import graph as core_graph
from dsscanpy._core.space import squared_norms
from dsscanpy._store import arguments, graph, keys, query, results, runtime, solves

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from dsscanpy._core.space import Space
    from dsscanpy._core.types import Array, Csr

_SAME_CELL = 1e-11  # of the squared length: what rounding to float32 can leave


def ingest(
    adata: AnnData,
    adata_ref: AnnData,
    *,
    obs: str | Iterable[str] | None = None,
    layer: str | None = None,
    check_counts: bool = True,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Map new cells on a reference, correcting for their own depth.

    Genes are matched by name and the counts projected on the reference's components. Each new
    cell then gets the scaling factor that makes its row sum to 1, which cancels its noise. The
    reference is not changed. New cells affect each other only in the novelty score.

    Parameters
    ----------
    adata
        The new cells, with raw counts. If the reference was built on someone else's ``use_rep``,
        they need that key in ``obsm`` instead.
    adata_ref
        The reference, with a graph from :func:`~dsscanpy.pp.neighbors`.
    obs
        Columns of the reference to carry over. Labels go by weighted vote, numbers by weighted
        mean; make integer labels categorical.
    layer
        The layer of ``adata`` with the counts, if they are not in ``X``.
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
    Writes the reference's keys for components, noise and density, and for the diffusion map and
    UMAP where it has them; ``obs[name]`` and ``obs[f"{name}_confidence"]``; and
    ``obs["ds_novelty"]``, the cell's distance from its neighbours in units of their spread: about 1
    for a cell like the reference's, and more for a type that it lacks.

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
    runtime.check_writable(adata, copy=copy, key_added=key_added)
    arguments.check_adata(adata_ref, "adata_ref")
    if adata.n_obs == 0 or (adata is adata_ref and not copy):
        msg = "`adata` must hold at least 1 cell, and be another object than the reference."
        raise ValueError(msg)
    names = [obs] if isinstance(obs, str) else list(() if obs is None else obs)
    for name in names:
        arguments.check_present("obs", name, "adata_ref.obs", adata_ref.obs.columns)

    with runtime.computing("the mapping of new cells"):
        stored = graph.read(adata_ref, neighbors_key)
        if stored.representation is None:
            msg = "A reference built from `distances=` has no coordinates to map on. Use `use_rep`."
            raise ValueError(msg)
        new = query.place(adata, adata_ref, stored.representation, layer, check_counts=check_counts)
        mapped = _Mapped.of(stored, stored.representation.points, new.representation.points)
        within = mapped.estimates(*solves.recalled(stored, "noise")[:2])
        noise = results.noise_columns(
            within.noise(solves.recalled(stored, "noise").dim), new.representation, new.outside
        )
        asked = solves.recalled(stored, "density")
        density_key = keys.column("density", key_added) if key_added or not asked.key else asked.key
        columns: dict[str, Any] = {density_key: mapped.estimates(*asked[:2]).density(asked.dim)}
        columns[keys.column("novelty", key_added)] = mapping.novelty(
            mapped.weights,
            new.representation.points,
            stored.representation.points,
            new.unexplained,
            new.sampling,
        )
        for name in names:
            columns[name], columns[f"{name}_confidence"] = _carry(
                mapped.weights, adata_ref.obs[name]
            )
        diffusion = _diffusion(mapped)

    adata = runtime.target(adata, copy=copy)
    new.write(adata)
    results.write_noise(adata, noise, key_added or solves.recalled(stored, "noise").key)
    for name, values in columns.items():
        adata.obs[name] = values
    if diffusion is not None:
        results.write_diffmap(adata, *diffusion)
    if keys.UMAP in adata_ref.obsm:
        layout = np.asarray(adata_ref.obsm[keys.UMAP])
        adata.obsm[keys.UMAP] = mapping.median(mapped.weights, layout).astype(np.float32)
    return adata if copy else None


@dataclass
class _Mapped:
    """New cells linked to the reference. Row `k` of `space` is new cell `order[k]`."""

    stored: graph.Graph
    space: Space
    order: Array
    links: mapping.Links
    weights: Csr  # new cells by reference cells, each in their own order
    _estimates: dict[tuple[float, float], solves.Estimates] = field(default_factory=dict)

    @classmethod
    def of(cls, stored: graph.Graph, reference: Array | Csr, new: Array | Csr) -> _Mapped:
        space, order = core_cells.of_new_points(stored.cells, reference, new)
        cell, record = stored.cells.copies.cell, stored.record
        same_below = _SAME_CELL * squared_norms(new)[order]
        if stored.adaptive:
            potential, bandwidth = (
                np.asarray(record[k])[cell] for k in ("potential", "cell_bandwidth")
            )
            perplexity = float(record["perplexity"])
            # A wide row lowers a cell's potential without making it any less of a neighbour.
            ranked = potential + bandwidth * np.log(perplexity) / 2
            links = mapping.link(
                space, ranked, adaptive.candidates(perplexity) * 4 // 3, same_below
            )
            rows = mapping.adaptive_weights(links, potential, bandwidth, perplexity)
        else:
            solved = solves.scaling_of(stored)
            entries = core_graph.stored_entries(max(space.shape), stored.n_neighbors)
            links = mapping.link(space, solved.potential, entries, same_below)
            rows = mapping.one_bandwidth_weights(links, solved)
        rows = rows[np.argsort(order)]
        weights = type(rows)(
            (rows.data, cell[rows.indices], rows.indptr), (len(order), stored.adata.n_obs)
        )
        return cls(stored, space, order, links, weights)

    def estimates(self, s: float, bandwidth: float | None) -> solves.Estimates:
        solved = solves.scaling_of(self.stored, bandwidth)
        if (s, solved.bandwidth) not in self._estimates:
            back = np.argsort(self.order)
            potential, entropy = mapping.one_bandwidth(self.space, self.links, solved, s)
            self._estimates[s, solved.bandwidth] = solves.Estimates(
                solved.bandwidth, potential[back], entropy[back], s, self.space.n - 1
            )
        return self._estimates[s, solved.bandwidth]


def _carry(weights: Csr, column: pd.Series) -> tuple[Any, Array]:
    """The column's values for the new cells, and how well their neighbours agree, from 0 to 1."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return mapping.mean_and_agreement(weights, column.to_numpy(float, na_value=np.nan))
    labels = pd.Categorical(column)
    codes, confidence = mapping.vote(weights, labels.codes.astype(np.int32))
    values = pd.Categorical.from_codes(codes, dtype=labels.dtype)
    return (np.asarray(values, dtype=bool) if column.dtype == bool else values), confidence


def _diffusion(mapped: _Mapped) -> tuple[Array, Array, str | None] | None:
    stored = mapped.stored
    used = stored.recall("diffmap")
    key = str(used["key"]) if used else None
    if (found := results.read_diffmap(stored.adata, key)) is None:
        return None
    vectors, values = found
    # Scanpy's diffusion map of this graph is ours at alpha = ½.
    for alpha in dict.fromkeys([float(used.get("alpha", 0.5)), 0.5]):
        factors = solves.density_factors(stored, alpha, float(used.get("s", 2)))
        if mapping.are_eigenvectors(stored.weights, factors, vectors, values):
            return (
                mapping.nystrom(markov.robust(mapped.weights, factors), vectors, values),
                values,
                key,
            )
    runtime.warn(
        "The reference's diffusion map is not of this graph, so it is not carried over. Run "
        "`ds.tl.diffmap` on the reference again."
    )
    return None
