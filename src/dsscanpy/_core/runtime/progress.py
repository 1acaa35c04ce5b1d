"""A progress bar for each slow pass over blocks of work."""

from __future__ import annotations

import sys
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import TYPE_CHECKING, TypeVar

from tqdm import tqdm

if TYPE_CHECKING:
    from collections.abc import Iterator

_T = TypeVar("_T")
# A bar for a shorter pass would only flicker.
_QUIET_SECONDS = 2.0

_labels: ContextVar[Iterator[str] | None] = ContextVar("dsscanpy_progress", default=None)


@contextmanager
def shown(label: str, *, enabled: bool) -> Iterator[None]:
    """Give the passes in the enclosed call numbered bars with this label."""
    token = _labels.set((f"{label}, pass {k}" for k in count(1)) if enabled else None)
    try:
        yield
    finally:
        _labels.reset(token)


def counted(results: Iterator[_T], n_blocks: int = 0) -> Iterator[_T]:
    """Show one pass as its results arrive. `n_blocks` is 0 if it is not known."""
    if (labels := _labels.get()) is None or n_blocks == 1:
        return results
    # With None, tqdm draws only on a terminal. A notebook is none, but can show a bar.
    disable = False if "ipykernel" in sys.modules else None
    bar = tqdm(results, next(labels), n_blocks or None, unit=" blocks", delay=_QUIET_SECONDS,
               leave=False, disable=disable)  # fmt: skip
    return iter(bar)
