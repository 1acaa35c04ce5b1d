"""What our principal components are made of, and how many of them stand above the noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np

from dsscanpy._errors import InputError
from dsscanpy._store import keys
from dsscanpy._store.call import arguments, lazy
from dsscanpy._store.components.record import PcaRecord
from dsscanpy._store.record_kinds import Kind, records_of
from dsscanpy.pl import _style

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes

# More panels than this go into a further row.
_PANELS_PER_ROW = 4


@lazy.accepted
def spectrum(
    adata: AnnData, *, key: str | None = None, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the variance of each component beside the most that sampling noise can give one.

    It takes the place of :func:`scanpy.pl.pca_variance_ratio`. Components under the line are noise,
    and :func:`~dsscanpy.pp.pca` has already shrunk them, so there is no need to cut them off. If
    the last one is still far above it, more components may show more types.

    Parameters
    ----------
    adata
        Cells on which :func:`~dsscanpy.pp.pca` ran.
    key
        Its ``key_added``, if it had one.
    ax
        The axes to draw on.
    show
        Whether to show the figure; by default ``scanpy.settings.autoshow``.

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.pca(adata)
    >>> ax = ds.pl.spectrum(adata, show=False)
    """
    model = _fit(adata, key).model
    ranks, above = np.arange(1, len(model.variance) + 1), model.variance > model.noise_edge
    ax = _style.axes(ax)
    for chosen, name, face in ((above, "above it", None), (~above, "within the noise", "none")):
        if chosen.any():
            label = f"{chosen.sum()} {name}"
            ax.plot(
                ranks[chosen],
                model.variance[chosen],
                "o",
                color=_style.COLORS[0],
                ms=4,
                mfc=face,
                label=label,
            )
    edge = ax.axhline(
        model.noise_edge, color=_style.COLORS[1], ls="--", label="edge of sampling noise"
    )
    ax.set(yscale="log", xlabel="component", ylabel="variance, before shrinking")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(handles=[edge, *ax.lines[-1 - above.any() - (~above).any() : -1]], frameon=False)
    return _style.finish(ax, show=show)


@lazy.accepted
def loadings(
    adata: AnnData,
    components: int | Sequence[int] | str | None = None,
    *,
    n_genes: int = 8,
    gene_symbols: str | None = None,
    key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the genes that weigh most at each end of some components.

    It takes the place of :func:`scanpy.pl.pca_loadings`, and shows all genes of the fit, also
    those that only ``adata.raw`` still has.

    Parameters
    ----------
    adata
        Cells on which :func:`~dsscanpy.pp.pca` ran.
    components
        Their numbers, counted from 1, such as ``[1, 2]`` or ``"1,2"``. By default the first three,
        or as many as ``ax`` holds.
    n_genes
        The number of genes at each end.
    gene_symbols
        A column of ``var`` with the names to show.
    key
        The ``key_added`` of the PCA, if it had one.
    ax
        The axes to draw on, one for each component.
    show
        Whether to show the figure; by default ``scanpy.settings.autoshow``.

    Returns
    -------
    The axes, as a list if there are several, unless they are shown.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.pca(adata)
    >>> axes = ds.pl.loadings(adata, show=False)
    """
    record, panels = _fit(adata, key), [] if ax is None else list(np.ravel(np.array(ax)))
    arguments.check_integer("n_genes", n_genes, low=1)
    numbers = _numbers(components, len(panels) or 3, len(record.model.variance))
    if panels and len(panels) != len(numbers):
        msg = f"`ax` holds {len(panels)} axes for {len(numbers)} components; pass one for each."
        raise InputError(msg)
    used = record.model.genes.slot >= 0
    names, values = (
        _names(adata, record, gene_symbols)[used],
        record.loadings_of(record.gene_names)[used],
    )
    panels = panels or _grid(len(numbers), height=1 + 0.4 * n_genes)
    for panel, number in zip(panels, numbers, strict=True):
        order = np.argsort(column := values[:, number - 1])
        shown = order if len(order) <= 2 * n_genes else np.r_[order[:n_genes], order[-n_genes:]]
        colors = np.where(column[shown] > 0, *_style.COLORS[:2])
        _style.axes(panel).barh(np.arange(len(shown)), column[shown], color=colors)
        panel.set_yticks(np.arange(len(shown)), names[shown], parse_math=False, fontsize="small")
        panel.set(title=f"component {number}", xlabel="loading")
        panel.grid(visible=False)
    return _style.finish(panels if len(panels) > 1 else panels[0], show=show)


def _fit(adata: AnnData, key: str | None) -> PcaRecord:
    arguments.check_adata(adata)
    where = keys.PcaKeys.of(key)
    if (record := PcaRecord.read(adata, where)) is None:
        fits = list(records_of(adata, Kind.PCA))
        remedy = f"`key` can be one of {fits}." if fits else "Run `ds.pp.pca` first."
        msg = f"`uns[{where.uns!r}]` holds no fit of `ds.pp.pca`. {remedy}"
        raise InputError(msg)
    return record


def _numbers(components: int | Sequence[int] | str | None, usual: int, most: int) -> list[int]:
    if components is None:
        return list(range(1, min(usual, most) + 1))
    if isinstance(components, str):
        parts = [part.strip() for part in components.split(",")]
        numbers = [int(part) if part.isdigit() else part for part in parts]
    else:
        numbers = np.ravel(components).tolist() or ["nothing"]
    for number in numbers:
        arguments.check_integer("components", number, low=1, high=most)
    return [int(number) for number in numbers]


def _names(adata: AnnData, record: PcaRecord, column: str | None) -> np.ndarray:
    names = record.gene_names.astype(str)
    if column is None:
        return names.to_numpy()
    tables = [adata.var] if adata.raw is None else [adata.raw.var, adata.var]
    arguments.check_present("gene_symbols", column, "adata.var", [c for var in tables for c in var])
    symbols = {k: v for var in tables if column in var for k, v in var[column].dropna().items()}
    return np.array([str(symbols.get(name, name)) for name in names])


def _grid(n: int, height: float) -> list[Axes]:
    columns = min(n, _PANELS_PER_ROW)
    rows = -(-n // columns)
    figure = plt.figure(figsize=(3 * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(n)]
