"""Genes that a batch never measured, and that a join has filled with zeros."""

from __future__ import annotations

from dsscanpy._core.types import Array

# Chance hides this many molecules once in 500 million tries, which leaves room for bursts.
_SURELY_SEEN = 20


def unmeasured(seen: Array, expected: Array) -> Array:
    """Mark where a batch has no molecule at all of a gene that it would surely show."""
    return (seen == 0) & (expected >= _SURELY_SEEN)
