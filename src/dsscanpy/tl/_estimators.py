"""Each cell's noise, signal and density."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from dsscanpy._store import key_clashes, keys
from dsscanpy._store.call import arguments, destination, execution, lazy
from dsscanpy._store.graph import cell_outputs, paper_solves, stored_graph
from dsscanpy._store.graph.record import EstimatorRun
from dsscanpy._store.key_clashes import Footprint
from dsscanpy._store.record_kinds import Kind

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array


@lazy.accepted
def noise(
    adata: AnnData,
    *,
    s: float = 2,
    bandwidth: float | Literal["global"] | None = None,
    dim: float | None = None,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Estimate the squared length of each cell's noise, and of its signal.

    Noise is the part of a cell that it shares with no neighbour, and the signal is the rest of its
    squared distance from the origin. Both come from the paper's kernel with one bandwidth ``ε``,
    which has no depth term, also beside an adaptive graph. With the cell's scaling factor ``d_i``
    and its :func:`density` ``q̂_i``, the noise is ``N̂_i = ε log(d_i √((n − 1) q̂_i))`` and the signal
    is ``‖y_i‖² − N̂_i``. On ``X_ds_pca``, what the components leave out is then added to the noise.

    Parameters
    ----------
    adata
        Cells with a graph from :func:`~dsscanpy.pp.neighbors`.
    s
        The exponent of the density estimate ``q̂``, above 0.
    bandwidth
        The ε to solve at. By default the graph's own, or an automatic one for an adaptive graph.
    dim
        The intrinsic dimension. If given, the bias ``ε dim log(s) / (4 (s − 1))`` is removed.
    neighbors_key
        The graph to use, if not the default one.
    key_added
        Replaces the prefix ``ds`` of the columns.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obs["ds_noise"]`` and, unless the graph came from ``distances=``, ``obs["ds_signal"]``.
    On ``X_ds_pca`` and on proportions also ``obs["ds_noise_ratio"]``, the noise over what Poisson
    sampling predicts. That ratio often grows with depth, and is no test for doublets or damage.
    On a graph of several modalities, each also gets its own columns, such as
    ``obs["ds_noise_rna"]``, in its own units and at its own automatic ε.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.simulated_counts(500)
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.noise(adata)
    >>> round(float(adata.obs["ds_noise_ratio"].median()))
    1
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    arguments.check_estimator(s, bandwidth, dim)
    with execution.computing("noise", adata):
        stored = stored_graph.read(adata, neighbors_key)
        estimates = paper_solves.estimates(stored, s, bandwidth)
        columns = {"": _noise_columns(stored, estimates.noise(dim))}
        for modality in stored.record.modalities:
            own = stored.of_modality(modality)
            columns[modality.name] = _noise_columns(own, paper_solves.estimates(own, s).noise(dim))
        stored.note(noise=EstimatorRun(s, estimates.bandwidth, dim, key_added))
    adata = destination.target(adata, copy=copy)
    cell_outputs.write_noise(adata, columns, key_added)
    stored.save(adata)
    return adata if copy else None


def _noise_columns(stored: stored_graph.Graph, within: Array) -> dict[str, Array]:
    beyond = cell_outputs.outer_noise(stored.adata, stored.representation, stored.origin())
    return cell_outputs.noise_columns(within, stored.representation, beyond)


@lazy.accepted
def density(
    adata: AnnData,
    *,
    s: float = 2,
    bandwidth: float | Literal["global"] | None = None,
    dim: float | None = None,
    normalization: Literal["robust", "traditional"] = "robust",
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Estimate the density at each cell, undisturbed by that cell's noise.

    It is about the share of all ``n`` cells that lie within reach of the cell. The formula is
    ``q̂_i = (Σ_j W_ij^s)^(1 / (1 − s)) / (n − 1)``. ``W`` is the paper's kernel with one bandwidth,
    which has no depth term, also beside an adaptive graph.

    Parameters
    ----------
    adata
        Cells with a graph from :func:`~dsscanpy.pp.neighbors`.
    s
        The exponent, above 0. At 1 the estimate is the row's perplexity over ``n − 1``.
    bandwidth
        The ε to solve at. By default the graph's own, or an automatic one for an adaptive graph.
    dim
        The intrinsic dimension. If given, the estimate is divided by its constant, and so becomes
        a probability density on the manifold.
    normalization
        ``"traditional"`` gives the standard kernel density estimate instead, as a baseline.
    neighbors_key
        The graph to use, if not the default one.
    key_added
        The column to write.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obs["ds_density"]``.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.circle(1000, noise="varying")
    >>> ds.pp.neighbors(adata, use_rep="X", bandwidth=0.1)
    >>> ds.tl.density(adata, dim=1)
    >>> bool((adata.obs["ds_density"] - adata.obs["density"]).abs().max() < 0.07)
    True
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    arguments.check_estimator(s, bandwidth, dim)
    arguments.check_choice("normalization", normalization, ("robust", "traditional"))
    column = key_added or keys.column("density")
    key_clashes.check(adata, Footprint.at(Kind.DENSITY, "obs", column))
    with execution.computing("density", adata):
        stored = stored_graph.read(adata, neighbors_key)
        epsilon = paper_solves.scaling_of(stored, bandwidth).bandwidth
        run = EstimatorRun(s, epsilon, dim, key_added, normalization)
        values, last = paper_solves.density(stored, run), stored.record.density or EstimatorRun()
        # A baseline under another name does not take the estimate's place in `tl.ingest`.
        if normalization == "robust" or column == (last.key or keys.column("density")):
            stored.note(density=run)
    adata = destination.target(adata, copy=copy)
    adata.obs[column] = values
    stored.save(adata)
    return adata if copy else None
