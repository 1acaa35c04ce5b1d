"""Principal components that keep sampling noise additive."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dsscanpy._store import arguments, calls, claims, components, keys, provenance

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Seed


def pca(
    adata: AnnData,
    n_comps: int = components.DEFAULT_COMPONENTS,
    *,
    layer: str | None = None,
    mask_var: Array | str | None = None,
    check_counts: bool = True,
    random_state: Seed = 0,
    rng: Seed = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Reduce raw counts to principal components, with no log and no gene selection.

    A log turns depth into a shift that no scaling removes. Here proportions are weighted by gene,
    clipped so that no few cells own a component, decomposed with each cell weighted by its depth,
    and shrunk towards the noise edge. Backed and Dask arrays are streamed.

    Parameters
    ----------
    adata
        Cells with raw counts.
    n_comps
        Number of components.
    layer
        The layer with the counts, if they are not in ``X``.
    mask_var
        The features to use, as booleans or a column of ``var``. By default all genes, whatever
        ``highly_variable`` says, and no antibodies, guides or peaks. Depth is taken before
        the mask.
    check_counts
        Whether to refuse values that look normalised, and warn of fractional ones.
    random_state
        Seed or generator.
    rng
        Another name for ``random_state``.
    key_added
        The key in ``obsm`` and ``uns``, and the prefix of the ``obs`` columns.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obsm["X_ds_pca"]``; ``obs["ds_total_counts"]``, ``obs["ds_left_out"]`` and
    ``obs["ds_poisson_noise"]``; ``obsm["ds_pca_cells"]``, which ties each cell to this fit; and in
    ``uns["ds_pca"]`` what mapping new cells needs.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.pca(adata)
    >>> adata.obsm["X_ds_pca"].shape
    (700, 50)
    """
    calls.check_writable(adata, copy=copy, key_added=key_added)
    arguments.check_integer("n_comps", n_comps, low=1)
    seed = arguments.seed(random_state, rng)
    claims.of_pca(adata, where := keys.PcaKeys.of(key_added))
    provenance.warn_of_stale_forms(adata, where)
    with calls.computing("principal components"):
        result = components.compute(
            adata,
            n_comps,
            where,
            layer=layer,
            mask_var=mask_var,
            check_counts=check_counts,
            seed=seed,
        )
    adata = calls.target(adata, copy=copy)
    result.write(adata)
    return adata if copy else None
