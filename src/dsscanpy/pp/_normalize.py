"""Counts over each cell's total."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from anndata.experimental import read_elem_lazy
from scipy import sparse

from dsscanpy._core.pca.blocks import proportions
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import workers
from dsscanpy._errors import InputError, OverwriteWarning
from dsscanpy._store import keys, matrices
from dsscanpy._store.call import accessors, destination, execution, lazy, messages
from dsscanpy._store.counts import checked_counts, proportion_totals
from dsscanpy._store.counts.count_matrix import CountMatrix

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

# Such a chunk has 32 MB, which is within the range that Dask advises.
_LAZY_CHUNK_ENTRIES = 4_000_000
_OUTPUTS = {"normalized": ("X", "layers"), "norm_factor": ("obs",)}


class NormalizeResult(NamedTuple):
    """What `out=True` returns, with the fields of scanpy's."""

    normalized: Any
    norm_factor: Array


@lazy.accepted
def normalize(
    adata: AnnData,
    *,
    use: Any = None,
    layer: str | None = None,
    check_counts: bool = True,
    out: Any = False,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | NormalizeResult | None:
    """Divide each cell's counts by its total, as the paper does. ``X`` is left alone.

    Sparse counts stay sparse. A Dask array gives a lazy layer, and so does a backed matrix of over
    16 million entries if Dask is installed.

    Parameters
    ----------
    adata
        Cells with raw counts.
    use
        Scanpy 1.13's name for ``layer``: ``"X"``, ``"layers.KEY"``, or such an accessor.
    layer
        The layer with the counts, if they are not in ``X``.
    check_counts
        Whether to refuse values that look normalised, and warn of fractional ones.
    out
        Scanpy 1.13's name for ``key_added``: ``"layers.KEY"``, or such an accessor; ``"X"``
        replaces the counts. A mapping names the places of ``normalized`` and of ``norm_factor``,
        the totals. True returns both and writes nothing.
    key_added
        The layer to write, and the prefix of the ``obs`` column.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``layers["proportions"]`` and the totals: to ``obs["proportions_total_counts"]``, to
    ``obs["ds_total_counts"]`` unless that is a PCA's depth, and to ``obsm["ds_proportions_cells"]``
    for later calls.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.normalize(adata)
    >>> round(float(adata.layers["proportions"][0].sum()), 4)
    1.0
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    if use is not None:
        accessors.refuse_beside("use", layer=layer)
        layer = accessors.place("use", use, ("X", "layers")).key or None
    places = {"normalized": accessors.Place("layers", key_added or keys.PROPORTIONS)}
    if out is not False:
        accessors.refuse_beside("out", key_added=key_added, copy=copy and out is True)
        places = {} if out is True else accessors.outputs(out, _OUTPUTS)
    name = places["normalized"].key if places else ""
    if places and not name and adata.isbacked and not copy:
        msg = "`out='X'` would overwrite the counts in the file. Write to a layer instead."
        raise InputError(msg)
    if name == layer:
        messages.warn(
            OverwriteWarning,
            f"This replaces the counts in `layers[{name!r}]` by their proportions. Choose another "
            "`key_added` to keep them.",
        )
    with execution.computing("proportions", adata):
        counted = np.ones(adata.n_vars, bool)
        source = checked_counts.read(
            adata, CountMatrix.of(adata, layer), counted, check_counts=check_counts
        )
        shares, depth = _proportions(source), source.summary.depth
    if not places:
        return NormalizeResult(shares, depth)
    adata = destination.target(adata, copy=copy)
    if not name:
        adata.X = shares
    else:
        adata.layers[name] = shares
        proportion_totals.write(adata, name, depth)
    if "norm_factor" in places:
        adata.obs[places["norm_factor"].key] = depth
    return adata if copy else None


def _proportions(source: checked_counts.Counts) -> Any:
    matrix = source.matrix
    on_disk = not (matrices.is_in_memory(matrix) or matrices.is_lazy(matrix))
    if on_disk and matrices.n_entries(matrix) > limits().loaded_proportions and find_spec("dask"):
        matrix = _lazy(matrix)
    if matrices.is_lazy(matrix):
        empty = sparse.csr_matrix((0, 0), dtype=np.float32)
        return matrix.rechunk({1: -1}).map_blocks(proportions, matrix.shape[1], meta=empty)
    is_dense = isinstance(matrix, np.ndarray)
    blocks = workers.map_local(proportions, source.blocks(), matrix.shape[1])
    shares = sparse.vstack(list(blocks), format="csr")
    return shares.toarray() if is_dense else shares


def _lazy(matrix: Any) -> Any:
    n, width = matrix.shape
    if getattr(matrix, "format", "csr") == "csc":
        return read_elem_lazy(matrix.group)
    rows = max(1, _LAZY_CHUNK_ENTRIES * n // matrices.n_entries(matrix))
    return read_elem_lazy(getattr(matrix, "group", matrix), chunks=(rows, width))
