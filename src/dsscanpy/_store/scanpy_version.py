"""What differs between scanpy's versions and presets."""

from __future__ import annotations

from collections.abc import Callable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import scanpy as sc

from dsscanpy._store import keys

if TYPE_CHECKING:
    from anndata import AnnData


def pca_keys() -> tuple[str, ...]:
    """The keys of scanpy's PCA, in the order in which it looks for them."""
    return keys.SCANPY_PCA[::-1] if version("scanpy").startswith("1.12.") else keys.SCANPY_PCA


def default_representation(adata: AnnData) -> str | None:
    """The key of `obsm` that scanpy's tools read unasked, if there is one."""
    present = (key for key in pca_keys() if key in adata.obsm)
    return next(present, None) if adata.n_vars > sc.settings.N_PCS else None


def pca_key() -> str:
    """The key in `obsm` that the preset gives a PCA."""
    return _preset_key("pca") or keys.SCANPY_PCA[0]


def diffmap_key() -> str | None:
    """The key that the preset gives a diffusion map, unless that is `X_diffmap`."""
    return _preset_key("diffmap")


def embedding_plot() -> Callable[..., Any]:
    """The one that draws with matplotlib, which `sc.pl` does not offer under the V2 preset."""
    return getattr(sc.pl, "legacy", sc.pl).embedding


def _preset_key(tool: str) -> str | None:
    preset = getattr(getattr(sc.settings, "preset", None), tool, None)
    return getattr(preset, "key_added", None)
