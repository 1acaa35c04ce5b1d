"""One place with counts: `X`, a layer or `raw`, as they are or behind a log."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.pca import recovery
from dsscanpy._core.pca.blocks import Blocks, with_rest
from dsscanpy._core.pca.count_detection import transformation
from dsscanpy._core.pca.recovery import Recipe
from dsscanpy._core.runtime import memory, workers
from dsscanpy._errors import InputError
from dsscanpy._store import keys, matrices
from dsscanpy._store.counts import features

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

# A recovered count takes a value, a column, and room for the work on them.
_BYTES_PER_KEPT_COUNT = 12
# Counts that are recovered from a rounded file can be off by this share.
SAME = 1e-2
# Half precision rounds a log by up to this much.
_FLOAT16 = 4e-3


@dataclass(frozen=True)
class CountMatrix:
    """A matrix that should hold counts, or values from which they follow.

    `recipe` says how to get the counts back, and is None if they are stored. `totals` are the
    cells' true depths, where genes are missing; the difference is then one more gene,
    `keys.OTHER_GENES`.
    """

    matrix: Any
    name: str
    var: pd.DataFrame
    layer: str | None = None
    use_raw: bool = False
    recipe: Recipe | None = None
    totals: Array | None = None
    kept: Array | None = None  # of the genes of `raw`, those that were not filtered out
    no_genes: pd.Index | None = None  # what `var` knows, and the `var` of `raw` may have lost
    asked: Array | None = None  # the features that are recovered although they are no genes

    @classmethod
    def of(cls, adata: AnnData, layer: str | None) -> CountMatrix:
        """`X` or a layer, as it is."""
        return cls(*matrices.slot(adata, layer), adata.var, layer)

    @classmethod
    def of_raw(cls, adata: AnnData) -> CountMatrix:
        """`raw.X`, as it is."""
        if getattr(adata, "raw", None) is None:
            msg = "`use_raw=True` needs `adata.raw`, which is empty. Leave `use_raw` out."
            raise InputError(msg)
        no_genes = adata.var_names[features.other_than_genes(adata.var)]
        return cls(adata.raw.X, "adata.raw.X", adata.raw.var, use_raw=True, no_genes=no_genes)

    def __str__(self) -> str:
        return f"`{self.name}`" if self.recipe is None else f"`{self.name}`, recovered"

    @property
    def gene_names(self) -> pd.Index:
        """The names of the blocks' columns."""
        return (
            self.var.index
            if self.totals is None
            else self.var.index.append(pd.Index([keys.OTHER_GENES]))
        )

    @cached_property
    def genes(self) -> Array:
        """Mark the features that are genes, and not antibodies, guides or controls.

        If there are only antibodies, or only peaks, they take the place of genes.
        """
        others = features.other_than_genes(self.var)
        if self.no_genes is not None:
            # An antibody can have its gene's name.
            names = self.var.index
            others = others | (names.isin(self.no_genes) & ~names.duplicated(keep="last"))
        return others if others.all() and features.are_of_one_kind(self.var) else ~others

    @property
    def expressed(self) -> Array:
        """The same for the blocks' columns."""
        return self.genes if self.totals is None else np.append(self.genes, True)

    @property
    def in_depth(self) -> Array:
        """Mark the blocks' columns that make up a cell's depth."""
        return self.expressed if self.kept is None else self.expressed & self.kept

    @cached_property
    def values(self) -> Csr:
        """The genes of a sample of cells, as they are stored."""
        matrices.check_numeric(self.matrix, self.name)
        values = matrices.sample(self.matrix)
        return values if self.genes.all() else values[:, self.genes]

    @cached_property
    def sample(self) -> Csr:
        """The counts behind those."""
        return self._counts(self.values)

    @property
    def sample_totals(self) -> Array:
        """The total counts of these genes in each cell of the sample."""
        return self.sample @ np.ones(self.sample.shape[1])

    def sampled(self, values: Array) -> Array:
        """Take the sample's part of an array with one value for each cell."""
        return values[matrices.judged_rows(self.matrix)]

    def rows(self, chosen: slice | Array) -> Csr:
        """A few cells' counts of genes; NaN where there are none."""
        return self._counts(matrices.rows(self.matrix, chosen)[:, self.genes])

    def asking(self, wanted: Array) -> CountMatrix:
        """The same, with the counts of the `wanted` columns, even if those are no genes."""
        return replace(self, asked=wanted[: len(self.var)])

    def blocks(self) -> Blocks:
        """The counts. Those that take work are made once if they fit in memory."""
        plain = matrices.blocks(self.matrix)
        if self.recipe is None and self.totals is None:
            return plain
        spans = matrices.block_spans(self.matrix)
        wanted = self.genes if self.asked is None else self.genes | self.asked

        def tasks() -> Any:
            for rows, span in zip(plain(), spans, strict=True):
                yield rows, self.recipe, wanted, None if self.totals is None else self.totals[span]

        if matrices.is_lazy(self.matrix):
            from dask import delayed

            return lambda: (delayed(_restored)(*task) for task in tasks())
        fits = _BYTES_PER_KEPT_COUNT * matrices.n_entries(self.matrix) < memory.available()
        if not (matrices.is_in_memory(self.matrix) and fits):
            return lambda: (_restored(*task) for task in tasks())
        made = list(workers.map_local(lambda task: _restored(*task), tasks()))
        return lambda: made

    def own_totals(self) -> Array:
        """Each cell's counts of these genes; NaN where they are none."""
        tasks = matrices.blocks(self.matrix)()
        totals = workers.map_blocks(recovery.totals_of, tasks, self.recipe, self.genes)
        return np.concatenate(list(totals))

    def usable(self) -> CountMatrix | None:
        """The matrix if it holds counts, with a recipe if they must be recovered; or else None."""
        if len(self.matrix.shape) != 2 or np.dtype(self.matrix.dtype).kind not in "biuf":
            return None
        if (seen := transformation(self.values)) is None:
            return self
        rounding = _FLOAT16 if self.matrix.dtype == np.float16 else None
        if not (seen.is_reversible and (recipe := Recipe.of(self.values, rounding))):
            return None
        recovered = replace(self, recipe=recipe)
        vars(recovered).update(genes=self.genes, values=self.values)  # They take a read.
        return recovered

    def _counts(self, values: Csr) -> Csr:
        return self.recipe.counts(values).matrix(values.shape[1]) if self.recipe else values


def _restored(rows: Any, recipe: Recipe | None, wanted: Array, totals: Array | None) -> Any:
    rows = rows if recipe is None else recipe.counts(rows, wanted)
    return rows if totals is None else with_rest(rows, wanted, totals)
