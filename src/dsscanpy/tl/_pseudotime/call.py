"""The public function, which orders the cells and says what it had to assume."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.pseudotime import ways
from dsscanpy._errors import GraphWarning, InputError
from dsscanpy._store import key_clashes, keys
from dsscanpy._store.call import destination, execution, lazy, messages
from dsscanpy._store.graph import stored_graph
from dsscanpy._store.key_clashes import Footprint
from dsscanpy._store.record_kinds import Kind
from dsscanpy.tl._pseudotime import root as roots

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr


@lazy.accepted
def pseudotime(
    adata: AnnData,
    root: Any = None,
    *,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Order the cells by how far they have come from a root, in place of :func:`scanpy.tl.dpt`.

    A walk on the graph smooths each cell's noise away. Its pseudotime is then the length of the
    shortest way to it along the other cells, which crosses the gaps between time points.

    Parameters
    ----------
    adata
        Cells with a graph that :func:`~dsscanpy.pp.neighbors` built on coordinates.
    root
        A cell's name or position, a boolean mask, or a column of ``obs`` and its value, such as
        ``("cell_type", "stem")``. A group starts at its typical cell that lies farthest from the
        other cells. By default it is ``uns["iroot"]``.
    neighbors_key
        The graph to use, if not the default one.
    key_added
        Replaces the prefix ``ds`` of the keys.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obs["ds_pseudotime"]``, from 0 at the root to 1 at the farthest cell. It is NaN for
    cells that cannot be reached, because the gap to them is over ten times as long as all the rest
    of the way. ``uns["ds_pseudotime"]["root"]`` names the cell at the start.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.simulated_counts(600, trajectory_share=1)
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.pseudotime(adata, ("label", "trunk"))
    >>> bool(adata.obs["ds_pseudotime"].corr(adata.obs["pseudotime"]) > 0.9)
    True
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    is_root, name = roots.cells(adata, root), keys.pseudotime(key_added)
    with execution.computing("pseudotime"):
        stored = stored_graph.read(adata, neighbors_key)
        if stored.adjusted is None:
            msg = (
                f"The graph in `uns[{stored.where.uns!r}]` was built on distances alone, and the "
                "way is measured in the cells' coordinates. Run `ds.pp.neighbors` with `use_rep`, "
                "or use `ds.tl.diffmap` and `sc.tl.dpt` on this graph."
            )
            raise InputError(msg)
        key_clashes.check(adata, Footprint.at(Kind.PSEUDOTIME, "uns", name))
        order = CellOrder.along(stored.weights, stored.record.list_of_cell)
        weights, is_root = order.pairs_to_solver(stored.weights), order.to_solver(is_root)
        points = order.to_solver(stored.adjusted.points)
        time = ways.pseudotime(weights, points, is_root, stored.record.settings.seed)
        start = int(np.flatnonzero(is_root & (time == 0))[0])
        _warn_of_gaps(weights, time, start)
    adata = destination.target(adata, copy=copy)
    adata.obs[name] = order.to_caller(time)
    adata.uns[name] = {
        "format": keys.FORMAT,
        "params": {"neighbors_key": stored.where.uns},
        "root": str(adata.obs_names[order.cell_of_row[start]]),
    }
    return adata if copy else None


def _warn_of_gaps(weights: Csr, time: Array, start: int) -> None:
    # On a symmetric pattern, strong components need no transposed copy.
    piece, is_reached = connected_components(weights, connection="strong")[1], np.isfinite(time)
    troubles = []
    if n_across := np.count_nonzero(is_reached & (piece != piece[start])):
        troubles.append(
            f"No edge of the graph leads from the root to {n_across} cell(s). They are taken for "
            "later stages, and reached across the narrowest gaps. If they are unrelated types, "
            "remove them and run `ds.pp.neighbors` again."
        )
    if not is_reached.all():
        troubles.append(
            f"{np.count_nonzero(~is_reached)} cell(s) lie too far from the root to be reached, so "
            "their pseudotime is NaN."
        )
    if troubles:
        messages.warn(GraphWarning, " ".join(troubles))
