"""Scanpy 1.13's `use=` and `out=`, as accessors or as strings. The strings work on any version."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from dsscanpy._store import arguments, keys
from dsscanpy._store.keys import GraphKeys

# The accessor classes of `anndata.acc`, by name: older anndata has none to import.
_SUFFIXES = {"MultiAcc": "m", "GraphAcc": "p"}


class Place(NamedTuple):
    """`slot` is `"X"`, `"layers"`, `"obsm"`, `"obsp"` and so on."""

    slot: str
    key: str


def place(name: str, value: Any, slots: tuple[str, ...]) -> Place:
    """Where an accessor, or a string such as `"obsm.X_pca"`, points. It must be in `slots`."""
    slot, key, kinds = "", "", {kind.__name__ for kind in type(value).__mro__}
    if isinstance(value, str):
        slot, _, key = value.partition(".")
    elif "LayerAcc" in kinds:
        slot, key = ("X", "") if value.k is None else ("layers", value.k)
    elif kind := next(iter(kinds & _SUFFIXES.keys()), None):
        slot, key = value.dim + _SUFFIXES[kind], value.k
    if slot not in slots or (slot == "X") == bool(key):
        forms = " or ".join(repr(s if s == "X" else f"{s}.KEY") for s in slots)
        msg = f"`{name}` must be {forms}, or such an accessor of `anndata.acc.A`, not {value!r}."
        raise ValueError(msg)
    return Place(slot, key)


def refuse_beside(name: str, **older: Any) -> None:
    """The keywords that `name` replaces must be left at their defaults."""
    for other, value in older.items():
        if value is not None and value is not False:
            msg = f"Pass `{name}` or `{other}`, not both."
            raise TypeError(msg)


def representation(use: Any, use_rep: Any, layer: str | None) -> tuple[Any, str | None]:
    """`use`, as the `use_rep` and `layer` that mean the same."""
    if use is None:
        return use_rep, layer
    refuse_beside("use", use_rep=use_rep, layer=layer)
    slot, key = place("use", use, ("X", "layers", "obsm"))
    return (None, key) if slot == "layers" else (key or "X", None)


def graph_keys(out: Any, key_added: str | None, *, copy: bool) -> GraphKeys | None:
    """Where to write a graph, by scanpy's rules; None to return it."""
    if out is False:
        return GraphKeys.of(key_added)
    refuse_beside("out", key_added=key_added, copy=copy and out is True)
    if out is True:
        return None
    if not isinstance(out, Mapping):
        key = _written(out, "obsp")
        return GraphKeys(key, key, f"{key}_distances")
    named = {name: _written(value, "obsp") for name, value in out.items()}
    if set(named) - {"distances"} != {"connectivities"} or len(set(named.values())) < len(named):
        msg = (
            "A mapping as `out` must name 'connectivities', and may name another place for "
            f"'distances'; it is {named}."
        )
        raise ValueError(msg)
    key = named["connectivities"]
    is_default = key == GraphKeys.of(None).connectivities
    return GraphKeys(keys.NEIGHBORS if is_default else key, key, named.get("distances"))


def _written(out: Any, slot: str) -> str:
    key = place("out", out, (slot,)).key
    arguments.check_key_added(key, "out")
    return key
