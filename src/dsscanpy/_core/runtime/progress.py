"""How much of a call is done, shown as a bar, or in a log file as a few lines.

Solvers stop when they have converged, so the total is never known. Each part of a call takes its
usual share of what is left, and each pass over the blocks its usual share of that part.
"""

from __future__ import annotations

import sys
import time
import warnings
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from collections.abc import Iterator

_T = TypeVar("_T")
_QUIET_SECONDS = 2.0  # a bar for a shorter call would only flicker
_LINE_SECONDS, _LINE_SHARE = 30.0, 0.1  # between two lines of a log: both must have passed
_RESERVE, _EXTRA = 0.3, 0.25  # passes kept for an overrun; the share of the rest that each takes
_FORMAT = "{desc}: {percentage:3.0f}%{bar} {elapsed} so far, about {remaining} left"


class _Lines:
    """In the place of a bar where nothing can be overwritten."""

    def __init__(self, label: str) -> None:
        self.label, self.n, self.said = label, 0.0, 0.0
        self.start = self.last = time.monotonic()

    def update(self, step: float) -> None:
        self.n, now = self.n + step, time.monotonic()
        if now - self.last >= _LINE_SECONDS and self.n - self.said >= _LINE_SHARE:
            self.last, self.said = now, self.n
            left = (now - self.start) * (1 - self.n) / self.n
            print(f"{self.label}: {self.n:.0%}, about {left:.0f} s left", file=sys.stderr)

    def close(self) -> None:
        """Nothing is left to clear."""


@dataclass
class _Part:
    end: float
    passes: int  # that are still expected
    local: bool  # whether light passes count too


@dataclass
class _Call:
    display: Any
    parts: list[_Part]
    done: float = 0.0
    n_blocks: int = 1  # in the latest pass, as a guess for the next

    def reach(self, done: float) -> None:
        self.display.update(step := max(0.0, done - self.done))
        self.done += step


_call: ContextVar[_Call | None] = ContextVar("dsscanpy_progress", default=None)


@contextmanager
def shown(label: str, passes: int, *, enabled: bool) -> Iterator[None]:
    """Show the progress of the enclosed call, once it proves slow."""
    if not enabled or _call.get() is not None:
        yield
        return
    call = _Call(_display(label), [_Part(1.0, passes, local=False)])
    token = _call.set(call)
    try:
        yield
    finally:
        _call.reset(token)
        call.display.close()


@contextmanager
def part(share: float, passes: int = 1, *, local: bool = False) -> Iterator[None]:
    """The enclosed work usually takes `share` of what is left, in so many passes."""
    if (call := _call.get()) is None:
        yield
        return
    call.parts.append(_Part(call.done + share * (call.parts[-1].end - call.done), passes, local))
    try:
        yield
    finally:
        call.reach(call.parts.pop().end)


def expect(n_blocks: int) -> None:
    """The next passes will have this many blocks."""
    if (call := _call.get()) is not None:
        call.n_blocks = max(1, n_blocks)


def reach(share: float) -> None:
    """For a call that knows how far it is."""
    if (call := _call.get()) is not None:
        call.reach(min(share, 1.0))


def counted(results: Iterator[_T], n_blocks: int, *, light: bool) -> Iterator[_T]:
    """Count one pass as its results arrive. `n_blocks` is 0 if it is not known."""
    if (call := _call.get()) is None:
        yield from results
        return
    current, start, width, count = call.parts[-1], call.done, 0.0, 0
    if not light or (current.local and n_blocks != 1):
        share = 1 / (current.passes + _RESERVE) if current.passes > 0 else _EXTRA
        width, current.passes = share * (current.end - start), current.passes - 1
    for count, result in enumerate(results, 1):
        call.reach(start + width * min(1, count / (n_blocks or call.n_blocks)))
        yield result
    if not (light or n_blocks):
        expect(count)


def _display(label: str) -> Any:
    if not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        return _Lines(label)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(desc=label, total=1.001, bar_format=_FORMAT, smoothing=0, miniters=0,
                delay=_QUIET_SECONDS, leave=False)  # fmt: skip
