"""Where the counts of an AnnData are: in `X`, a layer or `raw`, as they are or behind a log."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.pca import recovery
from dsscanpy._core.pca.blocks import SAMPLE_CELLS, Blocks, with_rest
from dsscanpy._core.pca.count_detection import transformation
from dsscanpy._core.runtime import workers
from dsscanpy._store import calls, keys, matrices

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

_USUAL_LAYERS = ("counts", "raw_counts", "count", "raw", "umi", "umis")
_NOT_EXPRESSION = ("antibody", "antigen", "adt", "crispr", "guide", "peak", "atac", "multiplex",
                   "custom", "hto", "protein expression")  # fmt: skip
_SAME = 1e-2  # relative: what recovering counts from a rounded file can be off by


@dataclass(frozen=True)
class CountSource:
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

    @classmethod
    def of(cls, adata: AnnData, layer: str | None) -> CountSource:
        """`X` or a layer, as it is."""
        return cls(*matrices.slot(adata, layer), adata.var, layer)

    @classmethod
    def of_raw(cls, adata: AnnData) -> CountSource:
        """`raw.X`, as it is."""
        if getattr(adata, "raw", None) is None:
            msg = "`use_raw=True` needs `adata.raw`, which is empty. Leave `use_raw` out."
            raise ValueError(msg)
        return cls(adata.raw.X, "adata.raw.X", adata.raw.var, use_raw=True)

    def __str__(self) -> str:
        return f"`{self.name}`" if self.base is None else f"`{self.name}`, recovered"

    @property
    def gene_names(self) -> pd.Index:
        """Those of the blocks' columns."""
        return (
            self.var.index
            if self.totals is None
            else self.var.index.append(pd.Index([keys.OTHER_GENES]))
        )

    @property
    def expressed(self) -> Array:
        """Mark the blocks' columns that are genes, and not antibodies, guides or peaks."""
        genes = np.ones(len(self.gene_names), dtype=bool)
        if column := next((name for name in keys.FEATURE_TYPES if name in self.var), None):
            kinds = self.var[column].astype(str).str.lower()
            other = kinds.str.contains("|".join(_NOT_EXPRESSION)).to_numpy(bool, na_value=False)
            genes[: len(other)] = ~other
        return genes

    @cached_property
    def head(self) -> Csr:
        """The first cells' values, or the counts behind them."""
        matrices.check_numeric(self.matrix, self.name)
        values = matrices.rows(self.matrix, slice(SAMPLE_CELLS))
        if self.base is None:
            return values
        return recovery.counts_of(values, self.base).matrix(values.shape[1])

    def first(self, n: int) -> CountSource:
        """Only the first `n` cells."""
        totals = None if self.totals is None else self.totals[:n]
        return replace(self, matrix=matrices.rows(self.matrix, slice(n)), totals=totals)

    def blocks(self) -> Blocks:
        """The counts. Those that take work are made once if the matrix is in memory."""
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
        if not matrices.is_in_memory(self.matrix):
            return lambda: (_restored(*task) for task in tasks())
        made = list(workers.map_local(lambda task: _restored(*task), tasks()))
        return lambda: made

    def usable(self) -> CountSource | None:
        """Itself if it holds counts, or with the log to undo; None if neither."""
        if np.dtype(self.matrix.dtype).kind not in "biuf":
            return None
        genes = self.head[:, self.expressed]
        if transformation(genes) is None:
            return self
        base = recovery.base_of(self.head)
        return None if base is None else replace(self, base=base)

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole counts, as they are."""
        return self.base is None and self.head.nnz > 0 and bool((self.head.data % 1 == 0).all())

    def equals(self, other: CountSource) -> bool:
        """Judge by the first cells."""
        if self.head.shape != other.head.shape:
            return False
        return bool(abs(self.head - other.head).sum() <= _SAME * self.head.sum())


def _restored(rows: Any, base: float | None, genes: Array, totals: Array | None) -> Any:
    rows = rows if base is None else recovery.counts_of(rows, base)
    return rows if totals is None else with_rest(rows, genes, totals)


def named(adata: AnnData, layer: str | None, *, use_raw: bool | None = None) -> CountSource | None:
    """The place that these arguments name, if they name one."""
    if use_raw and layer is not None:
        msg = "Pass `use_raw=True` or `layer`, not both."
        raise ValueError(msg)
    if use_raw:
        return CountSource.of_raw(adata)
    return None if layer is None else CountSource.of(adata, layer)


def find(
    adata: AnnData,
    given: CountSource | None,
    *,
    use_raw: bool | None = None,
    check_counts: bool = True,
) -> CountSource:
    """The counts in the `given` place, or else wherever they are, with the most genes.

    Where there are none, the place itself is returned, and reading it says what it holds.
    """
    if not check_counts:
        return given or CountSource.of(adata, None)
    found = given.usable() if given else search(adata, use_raw=use_raw is not False)
    if found is None:
        return given or CountSource.of(adata, None)
    return _with_true_depth(adata, found)


def search(adata: AnnData, *, use_raw: bool = True, strict: bool = True) -> CountSource | None:
    """The best place for counts. Unless `strict`, a choice between layers falls on the first."""
    main = None if adata.X is None else CountSource.of(adata, None).usable()
    as_given = main is not None and main.base is None
    has_raw = use_raw and getattr(adata, "raw", None) is not None and adata.raw.X is not None
    raw = (
        CountSource.of_raw(adata).usable()
        if has_raw and (is_cut(adata.var) or not as_given)
        else None
    )
    raw = raw if raw and (raw.base is not None or raw.is_whole) else None
    more_genes = raw is not None and len(raw.var) > adata.n_vars
    if more_genes and is_cut(adata.var):
        return raw
    if as_given:
        return main
    layers = [CountSource.of(adata, key).usable() for key in adata.layers or () if key is not None]
    whole = [layer for layer in layers if layer and layer.is_whole]
    usual = [layer for layer in whole if str(layer.layer).lower() in _USUAL_LAYERS]
    # The layer that the normalised values came from is the one that the analysis means.
    logged = main or (None if more_genes else raw)
    if same := [layer for layer in whole if logged and layer.equals(logged)]:
        return same[0]
    if not usual and (main or raw):
        return raw if raw and (more_genes or raw.base is None or main is None) else main
    choices = usual or whole or [layer for layer in layers if layer and layer.base is not None]
    if strict and whole and not all(choices[0].equals(other) for other in choices[1:]):
        msg = (
            f"The layers {[choice.layer for choice in choices]} hold different counts, and "
            "nothing shows which are meant. Choose with `layer=`."
        )
        raise ValueError(msg)
    return choices[0] if choices else None


def is_cut(var: pd.DataFrame) -> bool:
    """Whether only variable genes are left."""
    return "highly_variable" in var and bool(var["highly_variable"].eq(True).all())  # noqa: FBT003


def listed_totals(adata: AnnData) -> tuple[str, Array] | None:
    """The first usual column of `obs` that holds each cell's counts, and not a sum of logs."""
    for column in keys.TOTAL_COUNTS:
        if column in adata.obs and pd.api.types.is_numeric_dtype(adata.obs[column]):
            values = adata.obs[column].to_numpy(float, na_value=np.nan)
            # Totals taken after normalising are all the same.
            varied = len(values) == 1 or np.ptp(values) > _SAME * values.max()
            if varied and (values >= 0).all() and (values % 1 == 0).all():
                return column, values
    return None


def _with_true_depth(adata: AnnData, found: CountSource) -> CountSource:
    """With the totals of `obs`, if the genes are only the variable ones."""
    listed = listed_totals(adata) if is_cut(found.var) else None
    if listed is None:
        return found
    column, totals = listed
    left = np.ravel(found.head[:, found.expressed].sum(axis=1))
    if (
        not (totals[: len(left)] >= (1 - _SAME) * left).all()
        or totals[: len(left)].sum() <= left.sum()
    ):
        return found
    calls.note(f"`{found.name}` holds only variable genes: taking depth from `obs[{column!r}]`")
    return replace(found, totals=totals)


def warn_if_cut(adata: AnnData, found: CountSource) -> None:
    """Say so if the genes are only the variable ones, and the true depth is nowhere."""
    if found.totals is not None or not is_cut(found.var):
        return
    # A small panel is all variable without having lost a gene.
    if found.base is not None:
        complete = recovery.share_one_total(found.first(SAMPLE_CELLS).matrix, found.base)
    else:
        listed = listed_totals(adata)
        complete = listed is not None and np.allclose(
            listed[1][:SAMPLE_CELLS], found.head.sum(axis=1).T
        )
    if not complete:
        calls.warn(
            f"`{found.name}` holds only variable genes, and the cells' true depth is neither in "
            "`adata.raw` nor in `obs['total_counts']`. Depth is taken from these genes, which "
            "distorts types that express many of them. Run `ds.pp.pca` before cutting the genes: "
            "it needs no selection."
        )
