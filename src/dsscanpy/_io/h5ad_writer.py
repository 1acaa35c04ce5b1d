"""Writing h5ad, streaming whatever is still on disk, so that a failure is one plain error.

HDF5 does not survive a write that fails: closing the file then crashes the process. So it writes
through Python, and is never told. The failure is raised once it has closed the file.
"""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata.io import write_elem

from dsscanpy._core.runtime import workers
from dsscanpy._io import h5ad_zarr
from dsscanpy._store import matrices

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

# This many entries are copied at a time, which takes some tens of MB.
_COPIED_ENTRIES = 8_000_000
# HDF5 reads back only its bookkeeping, which it writes in smaller pieces than this.
_REMEMBERED_BYTES = 1 << 20


class _Sink(io.FileIO):
    """A file that stops writing at the first `failure`, but still reads back what it was given."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, view = self.tell(), memoryview(data).cast("B")
        try:
            while self.failure is None and (done := self.tell() - start) < len(view):
                super().write(view[done:])
        except OSError as error:
            self.failure = error
        if self.failure is not None and len(view) <= _REMEMBERED_BYTES:
            self._unwritten.append((start, bytes(view)))
        self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        n_read = super().readinto(view) or 0
        view[n_read:] = bytes(len(view) - n_read)
        for at, data in self._unwritten:
            low, high = max(start, at), min(start + len(view), at + len(data))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        """Raise the failure, outside HDF5's own calls."""
        if self.failure is not None:
            raise self.failure


def write(adata: AnnData, path: Path) -> None:
    """Write `adata`, whose matrices may be in an open store."""
    # It runs on a thread, because Ctrl-C is raised in the main one, and would fail a write there.
    with _Sink(path) as sink, ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(_write, adata, sink).result()
        except BaseException as error:
            sink.failure = sink.failure or error
        pool.shutdown()
        sink.check()
        # A network disk reports a full quota only now.
        os.fsync(sink.fileno())


def _write(adata: AnnData, sink: _Sink) -> None:
    small = h5ad_zarr.with_matrices(adata, None, {}, None)
    small.strings_to_categoricals()
    large = {f"layers/{key}": layer for key, layer in adata.layers.items() if key is not None}
    large["X"] = adata.X
    raw = None if adata.raw is None else {"var": adata.raw.var, "varm": dict(adata.raw.varm)}
    # Left unset, anndata may refuse nullable text that the input held.
    nullable = anndata.settings.allow_write_nullable_strings is not False
    if not nullable:
        for name in ("obs", "var", "obsm", "varm", "uns"):
            setattr(small, name, _with_plain_text(getattr(small, name)))
        raw = _with_plain_text(raw)
    setting = anndata.settings.override(allow_write_nullable_strings=nullable)
    with setting, h5py.File(sink, "w") as file:
        write_elem(file, "/", small)
        # Anndata writes a placeholder for an empty `raw`, and 0.12.0 does so for `X` too.
        for name in ("X", "raw"):
            file.pop(name, None)
        if adata.raw is not None:
            write_elem(file, "raw", raw)
            file["raw"].attrs["encoding-type"], large["raw/X"] = "raw", adata.raw.X
        for place, matrix in large.items():
            sink.check()
            folder, _, name = place.rpartition("/")
            if (stored := h5ad_zarr.disk_element(matrix)) is not None:
                _copy(stored, file[folder or "/"], name, sink)
            elif matrix is not None:
                write_elem(file[folder or "/"], name, matrix)


def _with_plain_text(value: Any) -> Any:
    """Replace pandas' nullable text, wherever it stands, by what anndata before 0.11 reads."""
    if isinstance(value, Mapping):
        return {key: _with_plain_text(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        index = value.index
        if isinstance(index.dtype, pd.StringDtype):
            index = index.fillna("nan").astype(object)
        frame = value.set_axis(index)
        for name, column in value.items():
            if isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
                plain = _with_plain_text(column.array)
                frame[name] = pd.Series(plain, index, dtype=plain.dtype)
        return frame
    if isinstance(value, pd.Categorical) and isinstance(value.categories.dtype, pd.StringDtype):
        return pd.Categorical.from_codes(
            value.codes, value.categories.astype(object), value.ordered
        )
    if isinstance(getattr(value, "dtype", None), pd.StringDtype):
        # Only categories can leave a text missing.
        is_whole = not value.isna().any()
        return value.to_numpy(object) if is_whole else _with_plain_text(pd.Categorical(value))
    return value


def _copy(element: Any, parent: h5py.Group, name: str, sink: _Sink) -> None:
    if not hasattr(element, "dtype"):
        copy = parent.create_group(name)
        for member in element:
            _copy(element[member], copy, member, sink)
    else:
        packing = {}
        if getattr(element, "compression", None) in ("gzip", "lzf"):
            options = ("chunks", "compression", "compression_opts", "shuffle", "maxshape")
            packing = {option: getattr(element, option) for option in options}
        copy = parent.create_dataset(name, element.shape, element.dtype, **packing)
        width = max(1, int(np.prod(element.shape[1:])))
        for rows in workers.spans(element.shape[0], _COPIED_ENTRIES // width):
            sink.check()
            with matrices.from_disk():
                values = element[rows]
            copy[rows] = values
    copy.attrs.update(element.attrs)
