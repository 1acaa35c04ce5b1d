"""Doubly stochastic neighbour graphs, noise, density and diffusion maps for scanpy."""

from __future__ import annotations

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from dsscanpy._settings import CACHE_REMEDY, settings

if TYPE_CHECKING:
    from dsscanpy import datasets, pl, pp, tl
    from dsscanpy._read import read

__all__ = ["__version__", "datasets", "pl", "pp", "read", "settings", "tl"]
__version__ = version("dsscanpy")


def __getattr__(name: str) -> Any:
    # Submodules load on first use, so that `dsscanpy --help` does not wait for scanpy.
    if name not in __all__:
        msg = f"module {__name__!r} has no attribute {name!r}"
        raise AttributeError(msg)
    try:
        if name == "read":
            return import_module(f"{__name__}._read").read
        return import_module(f"{__name__}.{name}")
    except RuntimeError as error:  # scanpy's own compiled code insists on a cache
        if "cannot cache function" not in str(error):
            raise
        msg = f"Numba has no folder for its cache, which scanpy needs. {CACHE_REMEDY}"
        raise OSError(msg) from error


def __dir__() -> list[str]:
    return __all__
