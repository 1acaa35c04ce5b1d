"""Any matrix that an AnnData can hold, as blocks of rows or whole, without touching it."""

from __future__ import annotations

import hashlib
import math
import zlib
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from dsscanpy._core.pca.blocks import SAMPLE_CELLS, Block, Blocks
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import dask_client, memory, workers
from dsscanpy._core.sparse import csr
from dsscanpy._errors import InputError, MatrixTypeError, UnreadableFileError
from dsscanpy._store.call import arguments

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr


def main(adata: AnnData) -> Any:
    """`X`, or None. If a backed file has none, anndata raises and mudata gives it no shape."""
    with suppress(KeyError):
        return adata.X if getattr(adata.X, "shape", None) else None
    return None


def slot(adata: AnnData, layer: str | None) -> tuple[Any, str]:
    """`X` or a layer, and its name for messages."""
    if hasattr(adata, "mod"):
        msg = f"A MuData has no matrix of its own. Pass one of its modalities, {list(adata.mod)}."
        raise InputError(msg)
    if layer is not None:
        remedy = "`ds.pp.normalize` makes it." if layer == "proportions" else ""
        arguments.check_present("layer", layer, "adata.layers", adata.layers, remedy)
        return adata.layers[layer], f"adata.layers[{layer!r}]"
    if main(adata) is None:
        layers = [name for name in adata.layers if name is not None]
        msg = f"`adata.X` is empty. Pass `layer=` (there are {layers}) or `use_rep=`."
        raise InputError(msg)
    return adata.X, "adata.X"


def is_lazy(matrix: Any) -> bool:
    """Whether it is a Dask array."""
    return hasattr(matrix, "dask")


def is_in_memory(matrix: Any) -> bool:
    """Whether it is a NumPy or SciPy array."""
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def refuse_gpu(matrix: Any, name: str) -> None:
    """CuPy's arrays, also inside a Dask array."""
    inner = getattr(matrix, "_meta", matrix) if is_lazy(matrix) else matrix
    if any(kind.__module__.startswith("cupy") for kind in type(inner).__mro__):
        msg = (
            f"`{name}` is a CuPy array on the GPU, and dsscanpy works on the CPU. Move it there "
            "with its `.get()`, or with `rsc.get.anndata_to_CPU(adata, convert_all=True)`."
        )
        raise MatrixTypeError(msg)


def check_numeric(matrix: Any, name: str) -> None:
    """It must be a two-dimensional array of real numbers."""
    refuse_gpu(matrix, name)
    if len(matrix.shape) != 2 or np.dtype(matrix.dtype).kind not in "biuf":
        msg = (
            f"`{name}` must be a matrix of real numbers, but has shape {matrix.shape} and dtype "
            f"{matrix.dtype}. Convert it, for instance with `.astype('float32')`."
        )
        raise MatrixTypeError(msg)


def n_entries(matrix: Any) -> int:
    """The number of stored values."""
    if sparse.issparse(matrix):
        return int(matrix.nnz)
    if hasattr(matrix, "group"):  # sparse, on disk
        return int(matrix.group["data"].shape[0])
    return math.prod(map(int, matrix.shape))


def block_spans(matrix: Any) -> list[slice]:
    """The rows of each of `blocks`."""
    n = matrix.shape[0]
    if is_lazy(matrix):
        bounds = np.unique(np.cumsum([0, *matrix.chunks[0]])).tolist()
        return [slice(start, stop) for start, stop in pairwise(bounds)]
    return workers.spans(n, limits().block_entries * n // max(1, n_entries(matrix)))


def blocks(matrix: Any) -> Blocks:
    """Runs of rows. Files and Dask arrays are read again on each pass, and never gathered."""
    spans = block_spans(matrix)
    if is_lazy(matrix):
        whole = matrix.rechunk({1: -1}) if matrix.numblocks[1] > 1 else matrix
        # Optimising would drop what points to persisted chunks.
        delayed = whole.to_delayed(optimize_graph=not dask_client.persisted(whole)).ravel().tolist()
        return lambda: (part for part, size in zip(delayed, whole.chunks[0], strict=True) if size)
    if getattr(matrix, "format", "csr") != "csr":  # rows cannot be cut cheaply from columns
        matrix = (_loaded(matrix) if hasattr(matrix, "to_memory") else matrix).tocsr()
    if sparse.issparse(matrix) and csr.is_canonical(matrix.indptr, matrix.indices):
        return lambda: _views(matrix, spans)
    return lambda: (_cut(matrix, span) for span in spans)


def in_memory(matrix: Any, name: str, n_columns: int | None = None) -> Array | Csr:
    """The first columns as a C-ordered float array or canonical CSR; it may share the buffer."""
    refuse_gpu(matrix, name)
    if isinstance(matrix, pd.DataFrame):
        if not all(pd.api.types.is_numeric_dtype(dtype) for dtype in matrix.dtypes):
            msg = f"`{name}` has columns that are not numbers. Keep only the numeric ones."
            raise MatrixTypeError(msg)
        single = (matrix.dtypes == np.float32).all()
        matrix = matrix.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    elif is_lazy(matrix):
        matrix = workers.computed(matrix)
    elif hasattr(matrix, "to_memory"):
        matrix = _loaded(matrix)
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    check_numeric(matrix, name)
    if sparse.issparse(matrix):
        matrix = csr.canonical(matrix)
        return matrix if n_columns is None else matrix[:, :n_columns]
    return np.ascontiguousarray(matrix[:, :n_columns], dtype=csr.float_type(matrix.dtype))


def judged_rows(matrix: Any) -> slice | Array:
    """A sample from all over the matrix; of a Dask array the first, not to load every chunk."""
    if is_lazy(matrix) or matrix.shape[0] <= SAMPLE_CELLS:
        return slice(SAMPLE_CELLS)
    return np.arange(SAMPLE_CELLS) * matrix.shape[0] // SAMPLE_CELLS


def sample(matrix: Any) -> Csr:
    """The `judged_rows`."""
    return rows(matrix, judged_rows(matrix))


def rows(matrix: Any, chosen: slice | Array) -> Csr:
    """A few rows, in order, from memory or from disk."""
    refuse_gpu(matrix, "adata.X")
    if getattr(matrix, "format", "csr") not in ("csr", "csc"):
        matrix = matrix.tocsr()
    return csr.canonical(in_memory(_cut(matrix, chosen), "X"))


@contextmanager
def from_disk() -> Iterator[None]:
    """A matrix that was left on disk shows its damage late, in its decompressor's words."""
    try:
        yield
    except (OSError, RuntimeError, ValueError, zlib.error) as error:
        memory.raise_if_out_of_memory(error)
        msg = f"A matrix of the input cannot be read: its file is damaged or gone ({error})."
        raise UnreadableFileError(msg) from error


def refuse_not_finite(finite: Array, name: str, cell_names: pd.Index) -> None:
    """Name the first cell that is not marked `finite`, if there is one."""
    if len(bad := np.flatnonzero(~finite)):
        msg = (
            f"`{name}` holds NaN or infinity in {len(bad)} cell(s), first in "
            f"{cell_names[bad[0]]!r} (row {bad[0]}). Drop those cells, or fill in the values."
        )
        raise InputError(msg)


def fingerprint(matrix: Array | Csr) -> str:
    """A digest of the values and their places, whatever the index width."""
    digest = hashlib.sha256(repr(tuple(map(int, matrix.shape))).encode())
    parts = [matrix]
    if not isinstance(matrix, np.ndarray):
        parts = [matrix.indptr.astype("<i8"), matrix.indices.astype("<i4", copy=False), matrix.data]
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:32]


def _cut(matrix: Any, chosen: slice | Array) -> Any:
    if is_in_memory(matrix) or is_lazy(matrix):
        return matrix[chosen]
    if getattr(matrix, "format", None) == "csc":  # anndata loads it whole too, but cuts unchecked
        return _loaded(matrix)[chosen]
    with from_disk():
        return _in_range(matrix[chosen])


def _loaded(matrix: Any) -> Any:
    with from_disk():
        return _in_range(matrix.to_memory())


def _in_range(matrix: Any) -> Any:
    """Compiled code, SciPy's too, takes the indices that came from a file on trust."""
    if sparse.issparse(matrix):
        matrix.check_format()
    return matrix


def _views(matrix: Csr, spans: list[slice]) -> Iterator[Block]:
    for span in spans:
        indptr = matrix.indptr[span.start : span.stop + 1].astype(np.int64)
        entries = slice(indptr[0], indptr[-1])
        indices = np.asarray(matrix.indices[entries], dtype=np.int32)
        yield Block(indptr - indptr[0], indices, np.asarray(matrix.data[entries], np.float32))
