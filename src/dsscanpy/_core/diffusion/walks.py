"""Random walks on a kernel, and how often they change label."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr


def density_weights(entropy: Array, alpha: float) -> Array:
    """`q̂^(½ - α)`, up to a constant: the factor on each row and column of `W`."""
    return np.exp((0.5 - alpha) * (entropy - entropy.mean()))


def robust(weights: Csr, factors: Array | None) -> Csr:
    """The rows of `W_ij factors_j`, scaled to sum 1."""
    out = weights.astype(np.float64)
    edges = Edges.of(out)
    if factors is not None:
        out.data *= factors[out.indices]
    out.data /= np.repeat(edges.row_sums(out.data), edges.degree)
    return out


def traditional(log_kernel: Csr, alpha: float) -> Csr:
    """The rows of `K_ij / k_j^α` scaled to sum 1, in the log domain since `K` can underflow."""
    edges = Edges.of(log_kernel)
    by_column = -alpha * edges.log_row_sums(log_kernel.data)
    return edges.softmax(edges.shifted(log_kernel.data, np.zeros(edges.n), by_column))


def laplacian(transitions: Csr, bandwidth: float) -> Csr:
    """`4 (I - Ŵ) / ε`."""
    return (sparse.identity(transitions.shape[0], format="csr") - transitions) * (4 / bandwidth)


def leaving(transitions: Csr, labels: Array) -> Array:
    """Per cell, the share of its weight on labelled cells that goes to another label."""
    edges, target = Edges.of(transitions), labels[transitions.indices]
    known = transitions.data * (target >= 0)
    total = edges.row_sums(known)
    wrong = edges.row_sums(known * (target != np.repeat(labels, edges.degree)))
    return np.divide(wrong, total, out=np.full(edges.n, np.nan), where=total > 0)
