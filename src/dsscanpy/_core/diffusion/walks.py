"""Random walks on a kernel, and how often they change label."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime import memory
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

_BYTES_PER_EDGE = 22  # a weight in float64, its column, and one more number on the way


def require_room(weights: Csr, copies: int = 1) -> None:
    """For so many matrices with the pattern of `weights`."""
    size = copies * _BYTES_PER_EDGE * weights.nnz
    memory.require(size, f"A walk on {weights.nnz:,} edges", "Use fewer cells or neighbours.")


def density_weights(entropy: Array, alpha: float) -> Array:
    """`q̂^(½ - α)`, up to a constant: the factor on each row and column of `W`."""
    return np.exp((0.5 - alpha) * (entropy - entropy.mean()))


def robust(weights: Csr, factors: Array | None) -> Csr:
    """The rows of `W_ij factors_j`, scaled to sum 1."""
    require_room(weights)
    out = weights.astype(np.float64)
    edges = Edges.of(out)
    if factors is not None:
        out.data *= factors[out.indices]
    out.data /= np.repeat(edges.row_sums(out.data), edges.degree)
    return out


def traditional(log_kernel: Csr, alpha: float) -> Csr:
    """The rows of `K_ij / k_j^α` scaled to sum 1, in the log domain since `K` can underflow."""
    require_room(log_kernel)
    edges = Edges.of(log_kernel)
    by_column = -alpha * edges.log_row_sums(log_kernel.data)
    return edges.softmax(edges.shifted(log_kernel.data, np.zeros(edges.n), by_column))


def laplacian(transitions: Csr, bandwidth: float) -> Csr:
    """`4 (I - Ŵ) / ε`."""
    return (sparse.identity(transitions.shape[0], format="csr") - transitions) * (4 / bandwidth)


def leaving(transitions: Csr, labels: Array) -> Array:
    """Per cell, the share of its weight on labelled cells that goes to another label."""
    require_room(transitions)
    edges, target = Edges.of(transitions), labels[transitions.indices]
    known = transitions.data * (target >= 0)
    total = edges.row_sums(known)
    wrong = edges.row_sums(known * (target != np.repeat(labels, edges.degree)))
    return np.divide(wrong, total, out=np.full(edges.n, np.nan), where=total > 0)
