"""The public function, which checks its arguments, fits and then writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from dsscanpy._errors import InputError
from dsscanpy._store import key_clashes, keys
from dsscanpy._store.call import accessors, arguments, destination, execution, lazy
from dsscanpy._store.components import provenance
from dsscanpy._store.components.study_design import Batches
from dsscanpy._store.counts import count_search
from dsscanpy._store.counts.count_matrix import CountMatrix
from dsscanpy._store.key_clashes import Footprint
from dsscanpy.pp._pca import fitting
from dsscanpy.pp._pca.study_request import StudyRequest

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Seed
    from dsscanpy._store.components.record import PcaRecord


_OUTPUTS = {"embedding": ("obsm",), "loadings": ("varm",)}


class PcaResult(NamedTuple):
    """What `out=True` returns, with the fields of scanpy's."""

    embedding: Array
    loadings: Array


@lazy.accepted
def pca(
    adata: AnnData,
    n_comps: int | None = fitting.DEFAULT_COMPONENTS,
    *,
    batch_key: str | Sequence[str] | None = None,
    batch: Any = None,
    preserve: str | Sequence[str] | None = None,
    same_cells: bool = False,
    covariates: str | Sequence[str] | None = None,
    use: Any = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    mask: Any = None,
    mask_var: Array | str | None = None,
    check_counts: bool = True,
    zero_center: bool | None = True,
    svd_solver: str | None = None,
    random_state: Seed = 0,
    rng: Seed = None,
    out: Any = False,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | PcaResult | None:
    """Reduce counts to principal components, in place of :func:`scanpy.pp.pca`.

    The counts are looked for in ``X``, the layers and ``raw``, or else recovered from
    log-normalised values; the log says where they were. No selection of genes is needed. If ``X``
    was cut to variable genes, all genes are taken from ``raw``, or else the depth from ``obs``.

    An ordinary log turns depth into a shift that no scaling removes. Here high counts are
    compressed in a way that does not depend on depth, weighted by gene, clipped so that no few
    cells own a component, decomposed with each cell weighted by its depth, and shrunk towards the
    noise edge. Backed and Dask arrays are streamed.

    Parameters
    ----------
    adata
        The cells.
    n_comps
        Number of components. None means 50, or as many as fit.
    batch_key
        The column of ``obs`` that names each cell's batch. The components are then corrected: the
        batches' counts are brought to a common level gene by gene, and cells are moved onto their
        counterparts. A type that only some batches have stays apart, unless it is close kin of a
        type in the others. Batches that share too little to show a batch effect are left apart,
        with a warning. Genes that an outer join filled with zeros in some batch are left out. With
        several columns, each combination of their values is a batch.
    batch
        Scanpy 1.13's name for ``batch_key``, which takes ``"obs.KEY"`` and such accessors too.
    preserve
        Columns of ``obs`` whose differences are biology, such as the condition or the day. Batches
        are then matched only within each of their levels.
    same_cells
        True says that the batches hold the same kinds of cell, so they are matched even where the
        data cannot show that, as in a study of one type.
    covariates
        Numeric columns of ``obs`` whose effect on like cells is removed, such as the mitochondrial
        share or cell-cycle scores.
    use
        Scanpy 1.13's name for ``layer``: ``"X"``, ``"layers.KEY"``, or such an accessor.
    layer
        The layer to take the counts from.
    use_raw
        True takes the counts from ``raw``, and False never does.
    mask
        Scanpy 1.13's name for ``mask_var``: booleans, ``"var.KEY"``, or such an accessor.
    mask_var
        The features to use, as booleans or a column of ``var``. By default all genes, whatever
        ``highly_variable`` says, and no antibodies, guides or peaks. Depth is taken before
        the mask.
    check_counts
        False takes the values of ``X``, or of the place that you name, for counts, as they are.
    zero_center
        Only True, as in scanpy's default.
    svd_solver
        Accepted so that a call written for scanpy runs; there is one solver.
    random_state
        Seed or generator.
    rng
        Another name for ``random_state``.
    out
        Scanpy 1.13's name for ``key_added``: ``"obsm.KEY"``, or such an accessor. A mapping names
        the places of ``embedding`` and ``loadings``. True returns both and writes nothing.
    key_added
        The key in ``obsm``, ``varm`` and ``uns``, and the prefix of the ``obs`` columns.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obsm["X_ds_pca"]``; ``varm["ds_loadings"]``, which is zero for genes that were not
    used; ``obs["ds_total_counts"]``, ``obs["ds_left_out"]`` and ``obs["ds_poisson_noise"]``;
    ``obsm["ds_pca_cells"]``, which ties each cell to this fit; and in ``uns["ds_pca"]`` what
    mapping new cells needs. Without ``key_added``, scanpy's tools get a copy in ``obsm["X_pca"]``
    and its variances in ``uns["pca"]``, unless those hold another PCA.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.pca(adata)
    >>> adata.obsm["X_ds_pca"].shape
    (700, 50)
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    if n_comps is not None:
        arguments.check_integer("n_comps", n_comps, low=1)
    if zero_center is not None and not zero_center:
        msg = "`zero_center=False` is refused: the components are always centred. Leave it out."
        raise InputError(msg)
    seed, where = arguments.seed(random_state, rng), _keys(out, key_added, copy=copy)
    batches = Batches.read(adata, batch_key, batch)
    request = StudyRequest.read(adata, batches, covariates, preserve, same_cells)
    if out is not True:
        key_clashes.check(adata, Footprint.of_pca(where))
        provenance.warn_of_stale_forms(adata, where)
    with execution.computing("principal components", adata):
        result = fitting.compute(
            adata,
            n_comps,
            where,
            given=_named_counts(adata, use, layer, use_raw=use_raw),
            use_raw=use_raw,
            mask_var=accessors.gene_mask(mask, mask_var),
            check_counts=check_counts,
            request=request,
            seed=seed,
        )
    if out is True:
        fit = cast("PcaRecord", result.record)
        return PcaResult(result.coordinates, fit.loadings_of(adata.var_names))
    adata = destination.target(adata, copy=copy)
    result.write(adata)
    return adata if copy else None


def _keys(out: Any, key_added: str | None, *, copy: bool) -> keys.PcaKeys:
    if not isinstance(out, Mapping):
        return keys.PcaKeys.of(accessors.embedding_key(out, key_added, copy=copy))
    accessors.refuse_beside("out", key_added=key_added)
    places = accessors.outputs(out, _OUTPUTS)
    where = keys.PcaKeys.of(places["embedding"].key)
    return replace(where, loadings=places["loadings"].key if "loadings" in places else None)


def _named_counts(
    adata: AnnData, use: Any, layer: str | None, *, use_raw: bool | None
) -> CountMatrix | None:
    if use is None:
        return count_search.named(adata, layer, use_raw=use_raw)
    accessors.refuse_beside("use", layer=layer, use_raw=use_raw)
    return CountMatrix.of(adata, accessors.place("use", use, ("X", "layers")).key or None)
