"""Robust diffusion maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.diffusion import diffusion_map, pace
from dsscanpy._errors import ArgumentWarning, ConvergenceWarning, GraphWarning
from dsscanpy._store import key_clashes, keys, scanpy_version
from dsscanpy._store.call import accessors, arguments, destination, execution, lazy, messages
from dsscanpy._store.graph import cell_outputs, paper_solves, stored_graph
from dsscanpy._store.graph.record import DiffmapRun

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Seed

# Fewer cells than this are more often outliers or doublets than a type.
_HANDFUL = 10
# Listing no more pieces keeps the warning to a few lines.
_LISTED_PIECES = 8


@lazy.accepted
def diffmap(
    adata: AnnData,
    n_comps: int = 15,
    *,
    alpha: float = 0.5,
    s: float = 2,
    random_state: Seed = 0,
    rng: Seed = None,
    use: Any = None,
    out: Any = False,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | Array | None:
    """Compute the diffusion map: the leading right eigenvectors of the walk on the stored graph.

    Components have unit length, their largest entry is positive, and the trivial one comes first,
    as :func:`scanpy.tl.dpt` expects. A graph in several pieces has eigenvalue 1 once per piece.

    That function misreads any other eigenvalue from 0.9994 on. If there is one, the eigenvalues of
    a walk of ``t`` steps on average are stored, ``λ / (λ + t (1 − λ))``, which give the pseudotime
    that ``λ`` should. ``uns["neighbors"]["ds"]["tools"]["diffmap"]`` has ``t`` as ``steps``, and
    ``λ`` as ``eigenvalues``.

    Parameters
    ----------
    adata
        Cells with a graph from :func:`~dsscanpy.pp.neighbors`.
    n_comps
        Number of components, counting the trivial one.
    alpha
        How much of the density to divide out, from 0 to 1. On an adaptive graph the walk keeps its
        own local speed, so ``alpha=1`` is not the Laplace–Beltrami operator there.
    s
        The exponent of the density estimate, above 0.
    random_state
        Seed or generator, for the solver's start.
    rng
        Another name for ``random_state``.
    use
        Scanpy 1.13's name for the graph: ``"obsp.KEY"`` of its connectivities, or such an accessor.
    out
        Scanpy 1.13's name for ``key_added``: ``"obsm.KEY"``, or such an accessor. True returns the
        components and writes nothing.
    neighbors_key
        The graph to use, if not the default one.
    key_added
        Write to ``obsm[key_added]`` and ``uns[key_added]["evals"]`` instead.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obsm["X_diffmap"]`` and ``uns["diffmap_evals"]``. Under scanpy's V2 preset, it writes
    ``obsm["diffmap"]`` and ``uns["diffmap"]["evals"]`` in their place.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.diffmap(adata)
    >>> adata.obsm["X_diffmap"].shape
    (700, 15)
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    arguments.check_integer("n_comps", n_comps, low=1)
    arguments.check_between("alpha", alpha, 0, 1)
    arguments.check_estimator(s)
    seed = arguments.seed(random_state, rng)
    key_added = accessors.embedding_key(out, key_added, copy=copy)
    with execution.computing("diffusion map", adata):
        stored = stored_graph.read(adata, accessors.neighbors_key(adata, use, neighbors_key))
        if out is not True:
            key_clashes.check_diffmap(adata, key_added)
        if n_comps > adata.n_obs:
            messages.warn(
                ArgumentWarning,
                f"`n_comps={n_comps}` is capped at {adata.n_obs}, the number of cells.",
            )
        factors = paper_solves.density_factors(stored, alpha, s)
        spectrum = diffusion_map.spectrum(
            stored.weights, factors, min(n_comps, adata.n_obs), seed, stored.record.list_of_cell
        )
        _warn_of_troubles(spectrum, adaptive=stored.adaptive)
    if out is True:
        return spectrum.vectors.astype(np.float32, copy=False)
    values, steps = pace.for_dpt(spectrum.values, spectrum.n_constant)
    key = key_added or scanpy_version.diffmap_key() or keys.DIFFMAP
    adata = destination.target(adata, copy=copy)
    cell_outputs.write_diffmap(adata, spectrum.vectors, values, key)
    stored.note(
        diffmap=DiffmapRun(float(alpha), float(s), spectrum.residual, key, steps, spectrum.values)
    )
    stored.save(adata)
    return adata if copy else None


def _warn_of_troubles(spectrum: diffusion_map.Spectrum, *, adaptive: bool) -> None:
    troubles, pieces = [], spectrum.pieces
    if len(pieces) > 1:
        sizes = ", ".join(map(str, pieces[:_LISTED_PIECES])) + ", ..." * (
            len(pieces) > _LISTED_PIECES
        )
        troubles.append(
            f"The graph falls into {len(pieces)} pieces, disconnected or nearly, of {sizes} cells. "
            "The first diffusion components only tell them apart; for a trajectory, take one piece."
        )
    cells = spectrum.participation
    if (narrow := cells < min(_HANDFUL, len(spectrum.vectors) / 10)).any():
        remedy = "Check them for outliers." if adaptive else "The adaptive graph avoids this."
        troubles.append(
            f"{narrow.sum()} diffusion component(s) sit on a handful of cells, the narrowest on "
            f"{cells.min():.0f}. {remedy}"
        )
    if spectrum.residual > 5 * diffusion_map.TOLERANCE:
        messages.warn(
            ConvergenceWarning,
            f"The eigenvectors did not converge: the largest residual is {spectrum.residual:.1e}. "
            "Raise `n_neighbors`, or lower `n_comps`.",
        )
    if troubles:
        messages.warn(GraphWarning, " ".join(troubles))
