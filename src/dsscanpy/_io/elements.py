"""The groups and arrays of an HDF5 file or a zarr store, looked at so that damage is reported.

Both libraries read a file only as it is walked, so even a look at a name can meet damaged bytes.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from dsscanpy._core.runtime import memory
from dsscanpy._io import damage

if TYPE_CHECKING:
    from collections.abc import Iterable


def is_array(element: Any) -> bool:
    """Whether it is an array, and not a group."""
    with damage.in_library():
        return hasattr(element, "dtype")


def names(group: Any) -> list[str]:
    """The names of what a group holds."""
    if is_array(group):
        detail = f"{group.name} is an array, where a group should be"
        raise damage.error(detail)
    with damage.in_library():
        return [str(name) for name in group]


def members(group: Any, only: Iterable[str] | None = None) -> dict[str, Any]:
    """What a group holds, by name. With `only`, no other member is opened."""
    present = names(group)
    wanted = present if only is None else [name for name in only if name in present]
    with damage.in_library():
        return {name: group[name] for name in wanted}


def encoding(element: Any) -> str:
    """What anndata says that an element is, such as `csr_matrix`; empty if it does not say."""
    with damage.in_library():
        return str(element.attrs.get("encoding-type", ""))


def shape_of_numbers(element: Any, n_axes: int) -> tuple[int, ...]:
    """The shape of an element that must be an array of numbers with this many axes."""
    if not is_array(element) or element.ndim != n_axes or element.dtype.kind not in "biufc":
        detail = f"{element.name} is not an array of numbers with {n_axes} dimension(s)"
        raise damage.error(detail)
    return element.shape


def require_room(elements: Iterable[Any], remedy: str = "Use a larger machine.") -> None:
    """Refuse to load arrays whose stated size is beyond the free memory.

    A small file can state any size, and its library would then fill the memory with zeros.
    """
    memory.require(sum(map(_stated_bytes, elements)), "Loading it", remedy)


def _stated_bytes(element: Any) -> int:
    if is_array(element):
        return math.prod(element.shape or ()) * element.dtype.itemsize
    return sum(map(_stated_bytes, members(element).values()))
