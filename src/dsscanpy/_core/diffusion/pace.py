"""Eigenvalues for scanpy's DPT, which takes any from 0.9994 on for that of a constant component.

DPT weighs a component by `λ / (1 - λ)`. A walk that stops after each step with probability `1 / t`
takes `t` steps on average, and has the same eigenvectors with the values `λ / (λ + t (1 - λ))`.
That divides every weight by `t`, so pseudotime is what it would be without the cut-off. The powers
`λ^t` would instead wipe out the later components wherever the first is very slow.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core.types import Array

_CUT_OFF = np.float32(0.9994)
# The slowest component is brought to this weight. Float32 holds it to four digits.
_LARGEST_WEIGHT = 1000
# A smaller gap under 1 is lost in the rounding of the weights, and may even come out as 0.
_LEAST_GAP = 1e-10


def for_dpt(values: Array, n_constant: int) -> tuple[Array, int]:
    """The eigenvalues to store, and `t`. The first `n_constant` are of pieces, and stay 1."""
    moving = np.minimum(values[n_constant:], 1 - _LEAST_GAP)
    if not (moving.astype(np.float32) >= _CUT_OFF).any():
        return values, 1
    steps = int(np.ceil(moving[0] / (1 - moving[0]) / _LARGEST_WEIGHT))
    return np.append(values[:n_constant], moving / (moving + steps * (1 - moving))), steps
