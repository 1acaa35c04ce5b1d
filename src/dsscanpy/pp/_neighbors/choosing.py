"""Choosing the coordinates of a graph, and running a PCA first if there are none."""

from __future__ import annotations

from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from dsscanpy._errors import ArgumentWarning, CountsWarning, InputError
from dsscanpy._store import key_clashes, keys, matrices, scanpy_version
from dsscanpy._store.call import arguments, messages
from dsscanpy._store.components import provenance
from dsscanpy._store.components.provenance import Origin
from dsscanpy._store.counts import checked_counts
from dsscanpy._store.graph import representation
from dsscanpy._store.graph.inputs import Coordinates, ScanpyPca
from dsscanpy._store.graph.representation import Location
from dsscanpy._store.key_clashes import Footprint
from dsscanpy.pp._pca import fitting


def choose(
    adata: AnnData, use_rep: Any, layer: str | None, n_pcs: int | None, metric: str
) -> Location | None:
    """Apply the rule of `pp.neighbors`; None if a PCA has to be run first."""
    if use_rep is not None and layer is not None:
        msg = "Pass `use_rep` or `layer`, not both."
        raise InputError(msg)
    scanpy_pca = next((key for key in scanpy_version.pca_keys() if key in adata.obsm), None)
    if use_rep is None and layer is None and n_pcs != 0:
        if keys.PCA in adata.obsm:
            use_rep = keys.PCA
        elif adata.n_vars > sc.settings.N_PCS or matrices.main(adata) is None:
            if scanpy_pca is None:
                remedy = f"Pass `use_rep=`; `adata.obsm` has {list(adata.obsm)}."
                if matrices.main(adata) is None:
                    raise InputError("`adata.X` is empty, and there is no PCA. " + remedy)
                return None
            use_rep = scanpy_pca
        elif checked_counts.are_small_panel(adata):
            return None
    if use_rep is None or (use_rep == "X" and "X" not in adata.obsm):
        name = matrices.slot(adata, layer)[1]
        if n_pcs:
            messages.warn(
                ArgumentWarning, f"`n_pcs={n_pcs}` has no effect: all columns of `{name}` are used."
            )
        return Location("X" if layer is None else "layers", layer or "", 0, metric)
    arguments.check_present("use_rep", use_rep, "adata.obsm", adata.obsm, "'X' is allowed too.")
    if n_pcs is not None:
        width = (*adata.obsm[use_rep].shape, 1)[1]
        if not 1 <= n_pcs <= width:
            msg = f"`n_pcs` must be from 1 to {width}, the columns of `{use_rep}`, not {n_pcs}."
            raise InputError(msg)
    if use_rep in keys.SCANPY_PCA and _repeats_our_components(adata, use_rep):
        # On the original, the graph outlives a later `sc.pp.pca`, and new cells can be projected.
        use_rep = keys.PCA
    return Location("obsm", use_rep, int(n_pcs or 0), metric)


def _repeats_our_components(adata: AnnData, key: str) -> bool:
    return key in provenance.scanpy_copies(adata) and np.array_equal(
        adata.obsm[key], adata.obsm.get(keys.PCA, 0)
    )


def read_coordinates(
    adata: AnnData,
    use_rep: Any,
    layer: str | None,
    n_pcs: int | None,
    metric: str,
    seed: int,
    *,
    joined: bool,
) -> Coordinates:
    """Choose the representation and read it. A PCA that is missing is run, but not yet written."""
    source = choose(adata, use_rep, layer, n_pcs, metric)
    if source is not None:
        made_by = provenance.for_new_graph(adata, source)
        found = Coordinates(representation.read(adata, source), made_by)
    elif adata.n_vars <= sc.settings.N_PCS:
        found = (_with_our_pca if joined else _of_small_panel)(adata, n_pcs, metric, seed)
    elif checked_counts.look_like_counts(adata.X):
        found = _with_our_pca(adata, n_pcs, metric, seed)
    else:
        found = _with_scanpys_pca(adata, n_pcs, metric, seed)
    chosen = found.representation
    messages.note(f"using `{chosen.source}`, with {chosen.points.shape[1]} columns")
    return found


def _with_our_pca(adata: AnnData, n_pcs: int | None, metric: str, seed: int) -> Coordinates:
    messages.note("`adata.X` holds counts and there is no PCA: running `ds.pp.pca`")
    key_clashes.check(adata, Footprint.of_pca(where := keys.PcaKeys.of(None)))
    pca = fitting.compute(adata, n_pcs, where, seed=seed)
    source = Location("obsm", keys.PCA, min(n_pcs or 0, pca.coordinates.shape[1]), metric)
    found = representation.read(adata, source, pca.coordinates)
    return Coordinates(found, Origin(pca.values, pca.where), pca)


def _of_small_panel(adata: AnnData, n_pcs: int | None, metric: str, seed: int) -> Coordinates:
    """Scanpy takes so few columns as they are, so what the PCA cannot take must still work."""
    try:
        return _with_our_pca(adata, n_pcs, metric, seed)
    except InputError as error:
        found = representation.read(adata, Location("X", metric=metric))
        messages.warn(
            CountsWarning,
            "`adata.X` looks like counts, but its values are used as they are, so the graph will "
            f"follow sequencing depth: `ds.pp.pca` cannot run on it. {error} If they are "
            "coordinates, `use_rep='X'` silences this.",
        )
        return Coordinates(found)


def _with_scanpys_pca(adata: AnnData, n_pcs: int | None, metric: str, seed: int) -> Coordinates:
    values = representation.read(adata, Location("X")).points
    messages.warn(
        ArgumentWarning,
        f"`adata.X` has {adata.n_vars} columns, is not counts, and has no PCA: running "
        "`sc.pp.pca`, as scanpy does. Pass `use_rep='X'` to use the values themselves.",
    )
    columns = [c for c in ["highly_variable"] if c in adata.var]
    var = adata.var[columns].set_axis(np.arange(adata.n_vars).astype(str))
    scratch = AnnData(values, var=var)
    most = min(adata.n_obs, int(var[columns[0]].sum()) if columns else adata.n_vars) - 1
    if n_pcs is not None:
        arguments.check_integer("n_pcs", n_pcs, low=1, high=most)
    sc.pp.pca(scratch, n_comps=n_pcs or min(sc.settings.N_PCS, most), random_state=seed)
    source = Location("obsm", next(iter(scratch.obsm)), int(n_pcs or 0), metric)
    found = representation.read(adata, source, source.find(scratch))
    return Coordinates(found, new_pca=ScanpyPca(scratch))
