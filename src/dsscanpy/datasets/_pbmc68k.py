"""Real counts that need no download."""

from __future__ import annotations

import warnings

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse


def pbmc68k_counts() -> AnnData:
    """Return raw counts of 700 blood cells and 765 genes, from Zheng et al. (2017).

    They come from :func:`scanpy.datasets.pbmc68k_reduced`, which ships with scanpy. Where that has
    no counts, they are recovered by undoing its log and its normalisation.

    Returns
    -------
    Sparse counts in ``X``, and the study's cell types in ``obs["bulk_labels"]``.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> ds.datasets.pbmc68k_counts().shape
    (700, 765)
    """
    with warnings.catch_warnings():
        # Anndata warns of the old layout of scanpy's own file.
        warnings.simplefilter("ignore")
        reduced = sc.datasets.pbmc68k_reduced()
    if "counts" in reduced.layers:
        counts = reduced.layers["counts"]
    else:
        logged = sparse.csr_matrix(reduced.raw.X).toarray().astype(np.float64)
        counts = np.rint(np.expm1(logged) * reduced.obs["n_counts"].to_numpy()[:, None] / 1e4)
    obs, var = reduced.obs[["bulk_labels"]].copy(), reduced.var[[]].copy()
    return AnnData(sparse.csr_matrix(counts.astype(np.float32)), obs=obs, var=var)
