"""The counts behind an `X` that `sc.pp.scale` made, which its columns of `var` let us undo."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from dsscanpy._core.pca.recovery import Recipe
from dsscanpy._core.runtime import workers
from dsscanpy._store import matrices
from dsscanpy._store.counts.count_matrix import CountMatrix

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

_SCALING = ("mean", "std")
# A zero comes back from float32 as less than this share of its gene's mean and spread.
_ROUNDING = 1e-5
# Other values come back within this, also from a file that was rounded.
_SCALED_BACK = 1e-3


@dataclass(frozen=True)
class ScaledCounts:
    """They are only nearly right, since a value that was clipped counts as one molecule."""

    matrix: Any
    var: pd.DataFrame
    mean: Array
    std: Array
    genes: Array
    recipe: Recipe

    @classmethod
    def of(cls, adata: AnnData) -> ScaledCounts | None:
        """Return None unless undoing the scaling gives normalised counts."""
        if matrices.main(adata) is None or not all(
            name in adata.var and pd.api.types.is_float_dtype(adata.var[name]) for name in _SCALING
        ):
            return None
        mean, std = (adata.var[name].to_numpy(float, na_value=np.nan) for name in _SCALING)
        sample, genes = matrices.sample(adata.X), CountMatrix.of(adata, None).genes
        mean = mean * (sample.data.min(initial=0) < 0)  # with `zero_center=False` it was left in
        recipe = Recipe.of(_unscaled(sample.toarray(), mean, std, genes)[0], _SCALED_BACK)
        return recipe and cls(adata.X, adata.var, mean, std, genes, recipe)

    def __str__(self) -> str:
        return "`adata.X`, recovered from scaled values"

    def rows(self, chosen: slice | Array) -> Csr:
        """The counts of a few cells; NaN where there are none."""
        values = matrices.rows(self.matrix, chosen).toarray()
        normalised, clipped = _unscaled(values, self.mean, self.std, self.genes)
        return self.recipe.counts(normalised).matrix(len(self.mean)) + clipped

    def own_totals(self) -> Array:
        """Each cell's counts of these genes."""
        spans = workers.spans(self.matrix.shape[0], workers.BLOCK_ROWS)
        return np.concatenate([np.ravel(self.rows(span).sum(axis=1)) for span in spans])


def _unscaled(values: Array, mean: Array, std: Array, genes: Array) -> tuple[Csr, Csr]:
    """The values before scaling, without those at the clip; and a one for each of those."""
    before = values * std + mean
    seen = (np.abs(before) > _ROUNDING * (mean + std)) & genes
    clipped = np.abs(values) == np.abs(values).max()
    return (
        sparse.csr_matrix(before * (seen & ~clipped), dtype=np.float32),
        sparse.csr_matrix(seen & clipped & (values > 0), dtype=np.float32),
    )
