"""One place with counts: `X`, a layer or `raw`, as they are or behind a log."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.pca import recovery
from dsscanpy._core.pca.blocks import SAMPLE_CELLS, Blocks, with_rest
from dsscanpy._core.pca.count_detection import are_whole, transformation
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


@dataclass(frozen=True)
class CountMatrix:
    """A matrix that should hold counts, or values from which they follow.

    `base` is that of the log to undo, and None for counts. `totals` are the cells' true depths,
    where genes are missing; the difference is then one more gene, `keys.OTHER_GENES`.
    """

    matrix: Any
    name: str
    var: pd.DataFrame
    layer: str | None = None
    use_raw: bool = False
    base: float | None = None
    totals: Array | None = None
    kept: Array | None = None  # of the genes of `raw`, those that were not filtered out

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
        return cls(adata.raw.X, "adata.raw.X", adata.raw.var, use_raw=True)

    def __str__(self) -> str:
        return f"`{self.name}`" if self.base is None else f"`{self.name}`, recovered"

    @property
    def gene_names(self) -> pd.Index:
        """The names of the blocks' columns."""
        return (
            self.var.index
            if self.totals is None
            else self.var.index.append(pd.Index([keys.OTHER_GENES]))
        )

    @cached_property
    def expressed(self) -> Array:
        """Mark the blocks' columns that are genes, and not antibodies, guides or controls."""
        genes = ~features.other_than_genes(self.var)
        return genes if self.totals is None else np.append(genes, True)

    @cached_property
    def sample(self) -> Csr:
        """The values of a sample of cells, or the counts behind them."""
        matrices.check_numeric(self.matrix, self.name)
        values = matrices.sample(self.matrix)
        if self.base is None:
            return values
        return _restored(values, self.base, self.expressed[: len(self.var)], None).matrix(
            len(self.var)
        )

    @property
    def sample_totals(self) -> Array:
        """The total counts of these genes in each cell of the sample."""
        return self.sample @ self.expressed[: len(self.var)].astype(float)

    def sampled(self, values: Array) -> Array:
        """Take the sample's part of an array with one value for each cell."""
        return values[matrices.judged_rows(self.matrix)]

    def rows(self, chosen: slice | Array) -> Csr:
        """A few cells' counts of genes; NaN where there are none."""
        values, genes = matrices.rows(self.matrix, chosen), self.expressed[: len(self.var)]
        if self.base is not None:
            values = recovery.counts_of(values, self.base, genes).matrix(len(genes))
        return values[:, genes]

    def first(self, n: int) -> CountMatrix:
        """The same counts, cut to the first `n` cells."""
        totals = None if self.totals is None else self.totals[:n]
        return replace(self, matrix=matrices.rows(self.matrix, slice(n)), totals=totals)

    def blocks(self) -> Blocks:
        """The counts. Those that take work are made once if they fit in memory."""
        plain = matrices.blocks(self.matrix)
        if self.base is None and self.totals is None:
            return plain
        spans, genes = matrices.block_spans(self.matrix), self.expressed[: len(self.var)]

        def tasks() -> Any:
            for rows, span in zip(plain(), spans, strict=True):
                yield rows, self.base, genes, None if self.totals is None else self.totals[span]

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
        genes = self.expressed[: len(self.var)]
        tasks = matrices.blocks(self.matrix)()
        return np.concatenate(list(workers.map_blocks(recovery.totals_of, tasks, self.base, genes)))

    def usable(self) -> CountMatrix | None:
        """The matrix if it holds counts, with the log to undo if there is one; otherwise None."""
        if np.dtype(self.matrix.dtype).kind not in "biuf":
            return None
        genes = self.sample if self.expressed.all() else self.sample[:, self.expressed]
        if (seen := transformation(genes)) is None:
            return self
        base = recovery.base_of(genes) if seen.is_reversible else None
        return None if base is None else replace(self, base=base)

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole counts, as they are."""
        return self.base is None and self.sample.nnz > 0 and are_whole(self.sample.data)

    def equals(self, other: CountMatrix) -> bool:
        """Judge by a sample of cells."""
        if self.matrix.shape != other.matrix.shape:
            return False
        if matrices.is_lazy(self.matrix) != matrices.is_lazy(other.matrix):  # other samples
            return self.first(SAMPLE_CELLS).equals(other.first(SAMPLE_CELLS))
        return bool(abs(self.sample - other.sample).sum() <= SAME * self.sample.sum())


def _restored(rows: Any, base: float | None, genes: Array, totals: Array | None) -> Any:
    rows = rows if base is None else recovery.counts_of(rows, base, genes)
    return rows if totals is None else with_rest(rows, genes, totals)
