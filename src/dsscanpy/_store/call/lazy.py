"""Objects from `anndata.experimental.read_lazy`, whose tables and graphs are still on disk.

A function works on a twin that has those in memory and shares the matrices of counts. What it
writes is then handed to the caller's object, so a failed call leaves that as lazy as it was.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

import pandas as pd
from anndata import AnnData

from dsscanpy._core.runtime import dask_client, workers
from dsscanpy._store import matrices

_F = TypeVar("_F", bound=Callable[..., Any])
_LOADED = ("obs", "var", "uns", "obsm", "varm", "obsp")
_SHARED = ("layers", "varp")
# Functions write to these slots.
_MAPPINGS = ("uns", "obsm", "varm", "obsp", "layers")


def accepted(function: _F) -> _F:
    """Let a public function take such objects, in any of its arguments."""

    @wraps(function)
    def on_twins(*arguments: Any, **keywords: Any) -> Any:
        given = [a for a in (*arguments, *keywords.values()) if isinstance(a, AnnData)]
        twins = {id(adata): _Twin(adata) for adata in given if _is_lazy(adata)}

        def swapped(value: Any) -> Any:
            return twins[id(value)].adata if id(value) in twins else value

        try:
            result = function(
                *map(swapped, arguments), **{k: swapped(v) for k, v in keywords.items()}
            )
        except TypeError:  # as a GPU's array answers NumPy, wherever that happens to read it
            for adata in given:
                for key, entry in adata.obsm.items():
                    matrices.refuse_gpu(entry, f"adata.obsm[{key!r}]")
            raise
        for twin in twins.values():
            twin.hand_back()
        return result

    return cast("_F", on_twins)


class _Twin:
    def __init__(self, given: AnnData) -> None:
        parts = {name: _loaded(getattr(given, name)) for name in _LOADED}
        parts |= {name: _entries(getattr(given, name)) for name in _SHARED}
        if given.raw is not None:
            parts["raw"] = {
                "X": given.raw.X,
                "var": _loaded(given.raw.var),
                "varm": dict(given.raw.varm),
            }
        self.given, self.main = given, given.X
        self.adata = AnnData(self.main, **parts)
        self.obs = self.adata.obs.copy()
        self.before = {name: _entries(getattr(self.adata, name)) for name in _MAPPINGS}

    def hand_back(self) -> None:
        """Give the caller's object only what was changed, so that the rest stays on disk."""
        given, adata = self.given, self.adata
        changes = [
            (name, key)
            for name, before in self.before.items()
            for key in before.keys() | _entries(getattr(adata, name)).keys()
            if not _is_same(before.get(key), getattr(adata, name).get(key))
        ]
        new_obs, new_main = not adata.obs.equals(self.obs), adata.X is not self.main
        if given.is_view and (changes or new_obs or new_main):
            given._init_as_actual(adata)
            return
        for name, key in changes:
            if key in (slot := getattr(adata, name)):
                getattr(given, name)[key] = slot[key]
            else:
                del getattr(given, name)[key]
        if new_obs:
            given.obs = adata.obs
        if new_main:
            given.X = adata.X


def _is_lazy(value: AnnData) -> bool:
    if value.isbacked:
        return False
    whole = value._adata_ref if value.is_view else value
    tables = isinstance(whole.obs, pd.DataFrame) and isinstance(whole.var, pd.DataFrame)
    return not tables or any(map(matrices.is_lazy, whole.obsp.values()))


def _entries(slot: Mapping[Any, Any]) -> dict[str, Any]:
    """A copy of nested mappings, since a record may be changed in place."""
    items = ((key, value) for key, value in slot.items() if key is not None)
    return {key: _entries(value) if isinstance(value, dict) else value for key, value in items}


def _loaded(value: Any) -> Any:
    if hasattr(value, "to_memory") and hasattr(value, "ds"):
        table = value.copy()
        table.ds.load(scheduler=dask_client.this_thread())  # else it would wait for any cluster
        return table.to_memory()
    if isinstance(value, pd.DataFrame):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: _loaded(item) for key, item in value.items()}
    if not matrices.is_lazy(value):
        return value
    matrices.refuse_gpu(value, "adata")
    return workers.computed(value)


def _is_same(before: Any, after: Any) -> bool:
    if isinstance(before, dict) and isinstance(after, Mapping):
        return before.keys() == after.keys() and all(_is_same(before[k], after[k]) for k in before)
    return before is after
