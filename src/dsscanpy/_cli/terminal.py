"""Printing that survives any terminal."""

from __future__ import annotations

from contextlib import suppress
from typing import TextIO


def show(text: str, stream: TextIO | None) -> None:
    """With escapes for what its encoding lacks. A terminal that has gone is no failure of a run."""
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with suppress(OSError):
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
