"""Converting what earlier releases saved, as it is read. No other code knows their formats.

Reading changes nothing in `adata`. It gives what the present release would have saved.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._errors import InputError
from dsscanpy._store import keys
from dsscanpy._store.components.stamps import as_components, fit_number, stamps
from dsscanpy._store.record_kinds import Kind, kind_of

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

# What a PCA did, or did not measure, if its record does not say.
_PCA_DEFAULTS = {
    "common_depth": 0,
    "noise_kept": 0.01,
    "residual": np.nan,
    "passes": 0,
    keys.CORRECTIONS: {},
}
# The same for a graph.
_GRAPH_DEFAULTS = {
    "evened": False,
    "tied": False,
    "perplexity_reached": np.nan,
    "largest_in_degree": -1,
    keys.CORRECTIONS: {},
}
# At this many times the largest squared distance, a bandwidth makes every row flat.
_ENDLESS = 10
# In format 2, the columns of a PCA's table are a cell's three values, its fit and its stamp.
_OLD_WIDTH = 5
# The cell's batch, the share of its counts in shared genes and its preserved level follow them.
_TABLE_WIDTH = 8
# Among this many scaled cells, a gene's lowest value was a zero if this share of all are lowest.
_FEWEST_SCALED, _SCALED_ZEROS = 50, 0.2


def pca_record(saved: Mapping[str, Any], place: str) -> dict[str, Any]:
    """The record of a PCA. `place` names it in messages."""
    _refuse_later(saved, place, (keys.BATCHES, keys.COVARIATES))
    record = {**_PCA_DEFAULTS, **saved, "params": {"use_raw": False, **saved["params"]}}
    if keys.BATCHES in (corrections := record[keys.CORRECTIONS]):
        batches = {"preserve": (), **corrections[keys.BATCHES]}
        record[keys.CORRECTIONS] = {**corrections, keys.BATCHES: batches}
    return record


def pca_table(adata: AnnData, where: keys.PcaKeys) -> Array | None:
    """The table of the cells' values, or None if there is no trace of that PCA.

    Format 1 has the values only in `obs`, and an outer join with such cells leaves gaps in the
    table. Those rows are rebuilt, with NaN for whatever is not known.
    """
    saved = adata.obsm.get(where.cells)
    table = np.full((adata.n_obs, _TABLE_WIDTH), np.nan)
    if has_table := np.ndim(saved) == 2 and saved.shape[1] >= _OLD_WIDTH:
        table[:, : saved.shape[1]] = np.asarray(saved, dtype=float)[:, :_TABLE_WIDTH]
    if (older := np.isnan(table[:, _OLD_WIDTH])).any():
        table[older, _OLD_WIDTH] = _batches_in_obs(adata, adata.uns.get(where.uns))[older]
        table[older, _OLD_WIDTH + 1 :] = 1
    if not (gaps := np.isnan(table[:, 0])).any():
        return table
    if has_columns := all(name in adata.obs for name in where.columns):
        table[gaps, :3] = adata.obs[list(where.columns)].to_numpy(float)[gaps]
    record, components = adata.uns.get(where.uns), as_components(adata.obsm.get(where.obsm))
    if kind_of(record) is not Kind.PCA or components is None:
        return table if has_table or has_columns else None
    table[gaps, 3] = fit_number(np.asarray(record["loadings"]))
    # The record keeps the first component of the fit's own cells, which vouches for their rows.
    if components.shape[1] == len(record["variance"]):
        own = gaps & np.isin(components[:, 0], record["first_component"])
        table[own, 4] = stamps(components)[own]
    return table


def proportion_totals(adata: AnnData, layer: str) -> Array | None:
    """The totals behind a layer of proportions. Format 1 has them only in `obs`."""
    if (table := adata.obsm.get(keys.proportions_cells(layer))) is not None:
        return np.asarray(table, dtype=float)[:, 0]
    names = [keys.column("total_counts", layer)]
    names += [keys.column("total_counts")] * (layer == keys.PROPORTIONS)
    return next((adata.obs[name].to_numpy(float) for name in names if name in adata.obs), None)


def rescue_proportion_totals(adata: AnnData, column: str) -> None:
    """Give the totals of format 1 their table, before a PCA writes its depth over their column."""
    table = keys.proportions_cells(keys.PROPORTIONS)
    is_theirs = column == keys.column("total_counts") and keys.PROPORTIONS in adata.layers
    if is_theirs and (totals := proportion_totals(adata, keys.PROPORTIONS)) is not None:
        adata.obsm.setdefault(table, totals[:, None].copy())


def graph_record(adata: AnnData, saved: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Our part of the record of a graph. `place` names it in messages."""
    _refuse_later(saved, place, (keys.DEPTH, keys.SHRINKAGE))
    record = {**_GRAPH_DEFAULTS, **saved}
    if int(saved["format"]) == 1:
        record |= _solves_of_format_1(saved)
        source = saved.get("representation", {})
        on_layer = source.get("slot") == "layers"
        has_totals = on_layer and proportion_totals(adata, str(source["key"])) is not None
        record["origin"] = keys.PROPORTIONS if has_totals else ""
    elif record["origin"] == "pca":  # it was built on components of format 1, whose fit had no name
        record["origin"] = ""
    if "diffmap" in (tools := record.get("tools", {})):  # the map itself had those of one step
        run = {"steps": 1, "eigenvalues": np.empty(0), **tools["diffmap"]}
        record["tools"] = {**tools, "diffmap": run}
    if (shift := record[keys.CORRECTIONS].get(keys.DEPTH)) is not None:
        none = np.zeros((0, len(shift["slope"])))  # format 2 moved all cells in one direction
        shift = {"axes": none, "turn": none, **shift}
        record[keys.CORRECTIONS] = {**record[keys.CORRECTIONS], keys.DEPTH: shift}
    return record


def stand_in(
    adata: AnnData, measure: str, points: Array | Csr, spread: Array | None
) -> Array | None:
    """For new cells, what format 2 took for depth where it found none: noise, or genes seen."""
    if measure == "noise" and spread is not None:
        later = slice(len(spread) // 3, None)
        size = abs(points[:, later]) @ (1 / spread[later]) / len(spread[later])
        return 1 / np.maximum(size, 0.1) ** 2
    if measure == "detected genes" and isinstance(scaled := adata.X, np.ndarray):
        zeros = scaled == scaled.min(axis=0)
        if zeros.size and adata.n_obs >= _FEWEST_SCALED and zeros.mean() >= _SCALED_ZEROS:
            return np.maximum((~zeros).sum(axis=1), 1)
    return None


def tool_record(saved: Mapping[str, Any], place: str) -> Mapping[str, Any]:
    """The record of a tool, unless a later release wrote it."""
    _refuse_later(saved, place, ())
    return saved


def abundance_record(saved: Mapping[str, Any], place: str) -> Mapping[str, Any]:
    """Format 2 knew no donors, and kept only the share of the cells that `relative_to` gave."""
    relative_to = "unchanged" if tool_record(saved, place)["background_share"] < 1 else "all"
    return {"donor_key": (), "relative_to": relative_to, **saved}


def _batches_in_obs(adata: AnnData, record: Any) -> Array:
    """Each cell's batch. Format 2 only names their columns, in the record of the PCA."""
    corrections = record.get(keys.CORRECTIONS, {}) if kind_of(record) is Kind.PCA else {}
    if keys.BATCHES not in corrections:
        return np.zeros(adata.n_obs)
    columns = list(corrections[keys.BATCHES]["columns"])
    if not all(name in adata.obs for name in columns):
        return np.full(adata.n_obs, np.nan)
    return adata.obs.groupby(columns, observed=True, dropna=False).ngroup().to_numpy() + 1


def _solves_of_format_1(saved: Mapping[str, Any]) -> dict[str, Any]:
    """On given distances, format 1 could solve at an endless bandwidth. Such solves are dropped."""
    given = saved.get("given_distances")
    endless = np.inf if given is None else _ENDLESS * given.max()
    scalings = {
        name: {**solve, "perplexity": np.nan, "wanted_perplexity": np.nan}
        for name, solve in saved.get("scalings", {}).items()
        if name == keys.OWN_SCALING or solve["bandwidth"] < endless
    }
    tools = {
        name: run if name == "diffmap" else {**run, "normalization": "robust"}
        for name, run in saved.get("tools", {}).items()
        if run.get("bandwidth", 0) < endless
    }
    return {"scalings": scalings, "tools": tools}


def _refuse_later(saved: Mapping[str, Any], place: str, corrections: tuple[str, ...]) -> None:
    """Refuse a record that a later release wrote, or that needs a step which this one lacks."""
    if (number := int(saved["format"])) > keys.FORMAT:
        msg = (
            f"{place} is in dsscanpy's format {number}, and this release reads up to format "
            f"{keys.FORMAT}. Please upgrade dsscanpy."
        )
        raise InputError(msg)
    if unknown := [name for name in saved.get(keys.CORRECTIONS, {}) if name not in corrections]:
        msg = (
            f"{place} holds corrections that this release cannot apply, {unknown}. Please upgrade "
            "dsscanpy."
        )
        raise InputError(msg)
