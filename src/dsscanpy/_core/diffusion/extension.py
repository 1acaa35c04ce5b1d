"""Extending a diffusion map to new cells, by Nyström's formula."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.types import Array, Csr

# This residual is above the solvers' errors, and below those of another graph's vectors.
_EIGENVECTOR_RESIDUAL = 2e-3
# Dividing by a smaller eigenvalue than this would only blow up noise.
_LEAST_EIGENVALUE = 1e-3


def are_eigenvectors(weights: Csr, factors: Array | None, vectors: Array, values: Array) -> bool:
    """Whether the leading `vectors` belong to the walk on `weights` reweighted by `factors`."""
    if vectors.shape[1] != len(values):
        return False
    factors = np.ones(weights.shape[0]) if factors is None else factors
    leading = vectors[:, :4]
    stepped = weights @ (factors[:, None] * leading) / (weights @ factors)[:, None]
    residuals = np.linalg.norm(stepped - leading * values[:4], axis=0)
    return bool(residuals.max() < _EIGENVECTOR_RESIDUAL)


def nystrom(transitions: Csr, vectors: Array, values: Array) -> Array:
    """Extend eigenvectors by one step of the walk: `v = Ŵ v / λ`."""
    return transitions @ vectors / np.where(np.abs(values) > _LEAST_EIGENVALUE, values, np.inf)
