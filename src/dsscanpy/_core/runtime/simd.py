"""An exponential and a minimum that compiled loops can vectorise.

Numba calls the C library one value at a time, and going through NumPy between two loops makes
threads queue for the GIL.
"""

from __future__ import annotations

from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np
from numba.extending import overload

from dsscanpy._core.runtime.compilation import with_arithmetic

# By the width of a float, the Taylor degree that reaches its precision on ±log(2) / 2.
_DEGREE = {32: 6, 64: 12}


@with_arithmetic({"nnan", "nsz"})
def smallest(values: Any) -> Any:
    """The minimum of values that hold no NaN."""
    best = values[0]
    for j in range(len(values)):
        best = values[j] if values[j] < best else best
    return best


def exp_nonpositive(x: Any) -> Any:
    """`exp(x)` for `x <= 0`, in its precision, but never so small that the square underflows."""
    return np.exp(max(x, lowest_exponent(x)))


def lowest_exponent(x: Any) -> Any:
    """Where `exp_nonpositive` levels off: denormal numbers are very slow."""
    return type(x)(-40 if isinstance(x, np.float32) else -300)


@overload(lowest_exponent, inline="always")
def _compiled_lowest(x: Any) -> Callable[[Any], Any]:
    lowest = lowest_exponent(np.float32(0) if x.bitwidth == 32 else np.float64(0))

    def implementation(x: Any) -> Any:
        return lowest

    return implementation


@overload(exp_nonpositive, jit_options={"fastmath": {"contract"}, "forceinline": True})
def _compiled_exp(x: Any) -> Callable[[Any], Any]:
    real: Any = np.float32 if x.bitwidth == 32 else np.float64
    whole: Any = np.int32 if x.bitwidth == 32 else np.int64
    terms = tuple(real(1 / factorial(k)) for k in range(_DEGREE[x.bitwidth], -1, -1))
    mantissa, bias = np.finfo(real).nmant, np.finfo(real).maxexp - 1
    log2, log2_e = real(np.log(2)), real(1 / np.log(2))

    def implementation(x: Any) -> Any:
        x = x if x > lowest_exponent(x) else lowest_exponent(x)
        twos = np.int32(x * log2_e - real(0.5))
        rest, series = x - real(twos) * log2, real(0)
        for term in terms:
            series = series * rest + term
        return series * whole(whole(twos + bias) << whole(mantissa)).view(real)

    return implementation
