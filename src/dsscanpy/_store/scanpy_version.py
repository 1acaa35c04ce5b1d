"""What differs between scanpy's versions and presets."""

from __future__ import annotations

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import scanpy as sc

from dsscanpy._store import keys


def pca_keys() -> tuple[str, ...]:
    """The keys of scanpy's PCA, in the order in which it looks for them."""
    return keys.SCANPY_PCA[::-1] if version("scanpy").startswith("1.12.") else keys.SCANPY_PCA


def diffmap_key() -> str | None:
    """The key that the preset gives a diffusion map, unless that is `X_diffmap`."""
    preset = getattr(getattr(sc.settings, "preset", None), "diffmap", None)
    return getattr(preset, "key_added", None)


def embedding_plot() -> Callable[..., Any]:
    """The one that draws with matplotlib, which `sc.pl` does not offer under the V2 preset."""
    return getattr(sc.pl, "legacy", sc.pl).embedding
