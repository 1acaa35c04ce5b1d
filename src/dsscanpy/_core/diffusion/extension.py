"""Extending a diffusion map to new cells, by Nyström's formula."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.types import Array, Csr

# This residual is above the solvers' errors, and below those of another graph's vectors.
_EIGENVECTOR_RESIDUAL = 2e-3
# So many leading vectors show whose they are.
_CHECKED = 4
# Dividing by a smaller eigenvalue than this would only blow up noise.
_LEAST_EIGENVALUE = 1e-3


def eigenvalues(weights: Csr, factors: Array | None, vectors: Array) -> Array | None:
    """Those of one step on `weights` reweighted by `factors`; None if `vectors` are another walk's.

    They are measured, because the stored ones may be those of several steps.
    """
    factors = np.ones(weights.shape[0]) if factors is None else factors
    degree, values = weights @ factors, np.empty(vectors.shape[1])
    for k, vector in enumerate(vectors.T):
        stepped = weights @ (factors * vector) / degree
        values[k] = stepped @ vector / max(np.square(vector, dtype=float).sum(), 1e-300)
        if (
            k < _CHECKED
            and not np.linalg.norm(stepped - values[k] * vector) < _EIGENVECTOR_RESIDUAL
        ):
            return None
    return values


def nystrom(transitions: Csr, vectors: Array, values: Array) -> Array:
    """Extend eigenvectors by one step of the walk: `v = Ŵ v / λ`."""
    return transitions @ vectors / np.where(np.abs(values) > _LEAST_EIGENVALUE, values, np.inf)
