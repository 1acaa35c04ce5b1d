"""Mending the names and columns that anndata reads, but refuses to write."""

from __future__ import annotations

from collections.abc import MutableMapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

# The keys of these slots become names in the file.
_MAPPINGS = ("uns", "obsm", "varm", "obsp", "varp", "layers")
# HDF5 or anndata reserves these names, so each has a replacement.
_RESERVED = {"_index": "index", "": "unnamed", ".": "unnamed", "..": "unnamed"}


def make_writable(adata: AnnData) -> list[str]:
    """Change `adata` in place, and say what was renamed."""
    places = {name: getattr(adata, name) for name in ("obs", "var", *_MAPPINGS)}
    if adata.raw is not None:
        places |= {"raw.var": adata.raw.var, "raw.varm": adata.raw.varm}
    renamed = [pair for place, value in places.items() for pair in _mend(value, place)]
    if not renamed:
        return []
    old, new = (listed(pair[k] for pair in renamed) for k in (0, 1))
    return [f"An h5ad file cannot hold {old}, so the name(s) became {new}."]


def _mend(value: Any, place: str) -> list[tuple[str, str]]:
    if isinstance(value, pd.DataFrame):
        return _mend_frame(value, place)
    if not isinstance(value, MutableMapping):
        return []
    old, renamed = [key for key in value if key is not None], []
    for key, name in zip(old, _names(old, reserved=False), strict=True):
        if name != key:
            value[name] = value.pop(key)
            renamed.append((f"{place}[{key}]", name))
        renamed += _mend(value[name], f"{place}[{name}]")
    return renamed


def _mend_frame(frame: pd.DataFrame, place: str) -> list[tuple[str, str]]:
    old = list(frame.columns)
    new = _names(old, reserved=True)
    renamed = [(f"{place}[{a}]", b) for a, b in zip(old, new, strict=True) if a != b]
    if renamed:
        frame.columns = pd.Index(new)
    title = frame.index.name
    clashes = title in new and frame[title].tolist() != frame.index.tolist()
    if title is not None and (clashes or _names([title], reserved=False) != [title]):
        frame.index.name = None
        renamed.append((f"the index name {title} of {place}", "_index"))
    for name in new:
        if frame[name].dtype == object and not all(isinstance(x, str) for x in frame[name]):
            frame[name] = pd.Categorical(frame[name].map(str, na_action="ignore"))
    return renamed


def _names(old: Iterable[Any], *, reserved: bool) -> list[str]:
    """Make names distinct and free of slashes. With `reserved`, none is called `_index`."""
    old, new = list(old), dict[str, None]()
    taken = set(old)
    for key in old:
        name = str(key).replace("/", "_")
        name = _RESERVED.get(name, name) if reserved or name != "_index" else name
        while name in new or (name != key and name in taken):
            name += "_"
        new[name] = None
    return list(new)
