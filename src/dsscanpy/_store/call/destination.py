"""The object that a call writes to: checked before the work, and copied only after it."""

from __future__ import annotations

from anndata import AnnData

from dsscanpy._errors import InputError
from dsscanpy._store.call import arguments


def check_writable(adata: AnnData, *, copy: bool, key_added: str | None) -> None:
    """The checks that every writing function starts with."""
    arguments.check_adata(adata)
    arguments.check_key_added(key_added)
    if adata.is_view and adata.isbacked and not copy:
        msg = "A view of a backed AnnData cannot be written to. Call `adata.to_memory()` first."
        raise InputError(msg)
    if copy and adata.isbacked and "X" not in adata.file:
        msg = "Anndata cannot copy a backed file that has no `X`. Read it without `backed`."
        raise InputError(msg)


def target(adata: AnnData, *, copy: bool) -> AnnData:
    """The object to write results to. As in scanpy, a view becomes an object of its own."""
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.is_view:
        adata._init_as_actual(adata.copy())
    return adata
