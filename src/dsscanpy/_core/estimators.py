"""The paper's estimators, from a row's potential `f = ε log d` and Rényi entropy `H`."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.types import Array


def density(entropy: Array, n_others: int, bandwidth: float, s: float, dim: float | None) -> Array:
    """The DS-KDE `exp(H) / (n - 1)`; given `dim`, over its constant `C`."""
    log_constant = 0 if dim is None else dim / 2 * (np.log(np.pi * bandwidth) + _log_ratio(s))
    return np.exp(entropy - np.log(n_others) - log_constant)


def standard_density(log_sums: Array, bandwidth: float, dim: float | None) -> Array:
    """The plain KDE, from the unscaled kernel's log row sums; given `dim`, over its constant."""
    log_constant = 0 if dim is None else dim / 2 * np.log(np.pi * bandwidth)
    return np.exp(log_sums - np.log(len(log_sums) - 1) - log_constant)


def noise(potential: Array, entropy: Array, bandwidth: float, s: float, dim: float | None) -> Array:
    """`N̂ = ε log(d √((n - 1) q̂))`; given `dim`, less its bias."""
    bias = 0 if dim is None else bandwidth * dim * _log_ratio(s) / 4
    return potential + bandwidth * entropy / 2 - bias


def _log_ratio(s: float) -> float:
    """`log(s) / (s - 1)`, which is 1 at `s = 1`."""
    return 1.0 if s == 1 else float(np.log(s) / (s - 1))
