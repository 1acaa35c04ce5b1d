"""A log of counts that does not depend on depth.

`log1p` of a shallow cell's normalised counts is smaller on average than a deep cell's. Here a count
`x` is replaced by the mean of the harmonic number `1 + 1/2 + … + 1/y` over all ways of keeping `y`
of its molecules, each with the chance `t` that brings the cell to a common depth. That is
`Σ_{k ≤ x} (1 - (1 - t)^k) / k`. It is linear in low counts, grows as the log of high ones, and has
the same expectation in every cell that is not much shallower than the common depth.
"""

from __future__ import annotations

import numpy as np
from scipy.special import exp1

from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.types import Array

# Counts up to this are summed term by term. Beyond it, an integral is right to 1e-4.
TABLE = 24
# The sum keeps its expectation for `t` up to 2, but ever more noisily. Cells that are shallower
# than this allows are compressed too little.
MOST_KEPT = 1.75
# From here on, `Ein(u)` is `log(u) + γ` to 1e-8.
_LOGARITHMIC = 16.0
# Below that, the smooth `Ein(u) / u` is read from a table with this many steps.
_STEPS = 1024
_GRID = np.maximum(np.linspace(0, _LOGARITHMIC, _STEPS + 1), 1e-6)
_EIN_OVER_U = (exp1(_GRID) + np.log(_GRID) + np.euler_gamma) / _GRID


def slope(mean: Array) -> Array:
    """The share of a small change that remains, for genes with this mean at the common depth."""
    mean = np.maximum(mean, 1e-12)
    return -np.expm1(-mean) / mean


@compiled
def tabulate(kept: float, out: Array) -> None:
    """Fill `out[x]` with the sum for the count `x`, over `kept`, so that a count of 1 stays 1."""
    out[0], total, power, partial = 0, 0.0, 1.0, 0.0
    for k in range(1, TABLE + 1):
        partial, power = partial + power, power * (1 - kept)
        total += partial / k
        out[k] = total


@compiled
def tabulate_variances(kept: float, out: Array) -> None:
    """Fill `out[x]` with `variance(x, kept)`."""
    out[0], power, partial = 0, 1.0, 0.0
    for k in range(1, TABLE + 1):
        partial, power = partial + power, power * (1 - kept)
        out[k] = partial * partial / k


@compiled
def compressed(count: float, kept: float, table: Array) -> float:
    """The sum for any count, fractional ones too."""
    if count < TABLE:
        whole = int(count)
        return table[whole] + (count - whole) * (table[whole + 1] - table[whole])
    # Where `kept` is above 1, just as at 1, only the harmonic terms are left.
    rate = -np.log1p(-min(kept, 1 - 1e-9))
    return table[TABLE] + (_ein(rate * (count + 0.5)) - _ein(rate * (TABLE + 0.5))) / kept


@compiled
def variance(count: float, kept: float) -> float:
    """What Poisson sampling adds to the sum: the count, times the square of its last term."""
    if count <= 1:
        return count
    if kept >= 1:
        return ((1 - (1 - kept) ** int(min(count, 1000))) / kept) ** 2 / count
    return (np.expm1(count * np.log1p(-kept)) / kept) ** 2 / count


@compiled
def _ein(u: float) -> float:
    """`∫₀ᵘ (1 - exp(-v)) / v dv`."""
    if u >= _LOGARITHMIC:
        return np.log(u) + np.euler_gamma
    place = u * (_STEPS / _LOGARITHMIC)
    step = int(place)
    return u * (_EIN_OVER_U[step] + (place - step) * (_EIN_OVER_U[step + 1] - _EIN_OVER_U[step]))
