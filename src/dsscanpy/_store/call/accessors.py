"""Scanpy 1.13's `use=` and `out=`, as accessors or as strings. The strings work on any version."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from dsscanpy._errors import InputError
from dsscanpy._store import keys
from dsscanpy._store.call import arguments
from dsscanpy._store.keys import GraphKeys
from dsscanpy._store.record_kinds import Kind, records_of

if TYPE_CHECKING:
    from anndata import AnnData

# The accessor classes of `anndata.acc`, by name: older anndata has none to import.
_SUFFIXES = {"MultiAcc": "m", "GraphAcc": "p"}


class Place(NamedTuple):
    """A place in an AnnData. `slot` is `"X"`, `"layers"`, `"obsm"`, `"obsp"` and so on."""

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
    elif type(getattr(value, "acc", None)).__name__ == "MetaAcc":
        slot, key = value.acc.dim, value.idx
    if slot not in slots or (slot == "X") == bool(key):
        forms = " or ".join(repr(s if s == "X" else f"{s}.KEY") for s in slots)
        msg = f"`{name}` must be {forms}, or such an accessor of `anndata.acc.A`, not {value!r}."
        raise InputError(msg)
    return Place(slot, key)


def refuse_beside(name: str, **older: Any) -> None:
    """The keywords that `name` replaces must be left at their defaults."""
    for other, value in older.items():
        if value is not None and value is not False:
            msg = f"Pass `{name}` or `{other}`, not both."
            raise TypeError(msg)


def representation(use: Any, use_rep: Any, layer: str | None) -> tuple[Any, str | None]:
    """Translate `use` into `use_rep` and `layer`."""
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
        raise InputError(msg)
    key = named["connectivities"]
    is_default = key == GraphKeys.of(None).connectivities
    return GraphKeys(keys.NEIGHBORS if is_default else key, key, named.get("distances"))


def outputs(out: Any, kinds: Mapping[str, tuple[str, ...]]) -> dict[str, Place]:
    """Where `out` sends each result. `kinds` has their slots by name, the main result first."""
    main = next(iter(kinds))
    named = out if isinstance(out, Mapping) else {main: out}
    if main not in named or set(named) - set(kinds):
        msg = f"`out` must name {main!r}, and may name {list(kinds)[1:]}; it names {list(named)}."
        raise InputError(msg)
    places = {name: place("out", value, kinds[name]) for name, value in named.items()}
    for slot, key in places.values():
        arguments.check_key_added(None if slot == "X" else key, "out")
    return places


def embedding_key(out: Any, key_added: str | None, *, copy: bool) -> str | None:
    """Translate `out` into `key_added`. That is None if the result is to be returned."""
    if out is False:
        return key_added
    refuse_beside("out", key_added=key_added, copy=copy and out is True)
    return None if out is True else _written(out, "obsm")


def neighbors_key(adata: AnnData, use: Any, older: str | None) -> str | None:
    """Translate `use` into the `neighbors_key` of the graph with these connectivities."""
    if use is None:
        return older
    refuse_beside("use", neighbors_key=older)
    key = place("use", use, ("obsp",)).key
    graphs = {
        one["connectivities_key"]: name for name, one in records_of(adata, Kind.GRAPH).items()
    }
    if key not in graphs:
        msg = f"`use` must name the connectivities of a graph, one of {list(graphs)}, not {key!r}."
        raise InputError(msg)
    return graphs[key]


def column(adata: AnnData, name: str, value: Any) -> Any:
    """A column of `obs` by its name, if `value` is an accessor or a string like `"obs.KEY"`."""
    spelled = isinstance(value, str) and value.startswith("obs.") and value not in adata.obs
    return place(name, value, ("obs",)).key if spelled or hasattr(value, "acc") else value


def listed(given: Any) -> list[Any]:
    """The names or accessors in an argument that takes none, one or several."""
    if isinstance(given, Iterable) and not isinstance(given, str) and not hasattr(given, "acc"):
        return list(given)
    return [] if given is None else [given]


def gene_mask(mask: Any, mask_var: Any) -> Any:
    """Translate `mask` into `mask_var`."""
    if mask is None:
        return mask_var
    refuse_beside("mask", mask_var=mask_var)
    return (
        place("mask", mask, ("var",)).key if isinstance(mask, str) or hasattr(mask, "acc") else mask
    )


def _written(out: Any, slot: str) -> str:
    key = place("out", out, (slot,)).key
    arguments.check_key_added(key, "out")
    return key
