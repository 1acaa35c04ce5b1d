"""The groups and arrays of an HDF5 file or a zarr store, looked at so that damage is reported.

Both libraries read a file only as it is walked, so even a look at a name can meet damaged bytes.
"""

from __future__ import annotations

import math
from contextlib import suppress
from importlib import import_module
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from dsscanpy._core.runtime import memory
from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import damage, limits

if TYPE_CHECKING:
    from collections.abc import Iterable

# A name, or any other text of no fixed length, takes about this many bytes in memory.
_TEXT_BYTES = 64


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
    """What a group holds, by name. With `only`, no other member is opened.

    An array is refused here if it claims more than the limit, or needs a filter that is missing.
    """
    present = names(group)
    wanted = present if only is None else [name for name in only if name in present]
    with damage.in_library():
        found = {name: group[name] for name in wanted}
    for array in filter(is_array, found.values()):
        _check_claim(array)
        _check_filters(array)
    return found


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
    """Refuse to load arrays whose stated size is beyond the free memory."""
    memory.require(sum(map(_stated_bytes, elements)), "Loading it", remedy)


def check_sides(element: Any, shape: tuple[int, ...]) -> None:
    """Refuse a matrix with more cells or genes than its file could name, since each gets a name."""
    n_bytes = _TEXT_BYTES * int(max(shape, default=0))
    if _is_beyond_its_file(n_bytes, element):
        raise _beyond_limit(element, shape)


def _stated_bytes(element: Any) -> int:
    if is_array(element):
        return math.prod(element.shape or ()) * element.dtype.itemsize
    return sum(map(_stated_bytes, members(element).values()))


def _check_claim(array: Any) -> None:
    """Both formats fill what was never written with zeros, so a few bytes can claim any shape."""
    with damage.in_library():
        shape = array.shape or ()
        # A chunk is unpacked whole, and may be larger than its array.
        shape = max(shape, array.chunks or (), key=math.prod)
        itemsize = _TEXT_BYTES if array.dtype.kind in "OT" else array.dtype.itemsize
    n_bytes = math.prod(shape) * itemsize
    if _is_beyond_its_file(n_bytes, array) and n_bytes > limits.CLAIMED_TIMES * _stored(array):
        raise _beyond_limit(array, shape)


def _is_beyond_its_file(n_bytes: int, element: Any) -> bool:
    if n_bytes <= limits.UNPACKED_BYTES_OF_ANY_INPUT:
        return False
    if isinstance(element, h5py.HLObject):
        return n_bytes > limits.most_unpacked(element.file.id.get_filesize())
    return not _has_bytes(_folder(element), n_bytes / limits.UNPACKED_TIMES)


def _stored(array: Any) -> int:
    if isinstance(array, h5py.Dataset):
        with damage.in_library():
            return min(array.id.get_storage_size(), array.file.id.get_filesize())
    return sum(path.stat().st_size for path in (_folder(array) / array.path).rglob("*"))


def _folder(element: Any) -> Path:
    """The folder of a zarr store, which versions 3 and 2 of the library name differently."""
    return Path(getattr(element.store, "root", None) or element.store.path)


def _has_bytes(folder: Path, n_bytes: float) -> bool:
    """Whether the files in a folder come to so much. It stops at the first that suffice."""
    sizes = (path.stat().st_size for path in folder.rglob("*") if path.is_file())
    return any(total >= n_bytes for total in accumulate(sizes))


def _beyond_limit(element: Any, shape: tuple[int, ...]) -> UnreadableFileError:
    return UnreadableFileError(
        f"{element.name} claims {' by '.join(f'{side:,}' for side in shape)} values, which is past "
        f"the limit of {limits.UNPACKED_TIMES} times the size of its file. Such a file is damaged, "
        "or was not written to the end: fetch or save it again."
    )


def _check_filters(array: Any) -> None:
    """Name a filter of HDF5 that is missing, once hdf5plugin has had its chance to provide it."""
    if not isinstance(array, h5py.Dataset) or not _missing_filters(array):
        return
    with suppress(ImportError):
        import_module("hdf5plugin")
    if missing := _missing_filters(array):
        msg = (
            f"{array.name} is compressed with HDF5 filter {missing[0]}, which is not installed. "
            "Install hdf5plugin, which has the usual ones, or save the file with gzip."
        )
        raise UnreadableFileError(msg)


def _missing_filters(array: h5py.Dataset) -> list[str]:
    with damage.in_library():
        properties = array.id.get_create_plist()
        filters = map(properties.get_filter, range(properties.get_nfilters()))
        return [
            f"{code} {name.decode(errors='replace').partition(';')[0]}".strip()
            for code, _, _, name in filters
            if not h5py.h5z.filter_avail(code)
        ]
