"""Doubly stochastic neighbour graphs, noise, density and diffusion maps for scanpy."""

from __future__ import annotations

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from dsscanpy._settings import settings

if TYPE_CHECKING:
    from types import ModuleType

    from dsscanpy import datasets, pl, pp, tl

__all__ = ["__version__", "datasets", "pl", "pp", "settings", "tl"]
__version__ = version("dsscanpy")


def __getattr__(name: str) -> ModuleType:
    # Submodules load on first use, so that `dsscanpy --help` does not wait for scanpy.
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    msg = f"module {__name__!r} has no attribute {name!r}"
    raise AttributeError(msg)


def __dir__() -> list[str]:
    return __all__
