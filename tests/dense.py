"""The paper's formulas, dense and in float64, sharing no code with the package."""

import numpy as np
from scipy.spatial.distance import cdist


def kernel(points, epsilon):
    matrix = np.exp(-cdist(points, points, "sqeuclidean") / epsilon)
    np.fill_diagonal(matrix, 0)
    return matrix


def scaled(points, epsilon):
    """W and d."""
    matrix, d = kernel(points, epsilon), np.ones(len(points))
    for _ in range(20_000):
        if np.abs(d * (matrix @ d) - 1).max() < 1e-12:
            return d[:, None] * matrix * d, d
        d = np.sqrt(d / (matrix @ d))
    msg = "the reference did not converge"
    raise AssertionError(msg)


def density(w, s):
    if s == 1:
        return np.exp(-(w * np.log(np.where(w > 0, w, 1))).sum(axis=1)) / (len(w) - 1)
    return (w**s).sum(axis=1) ** (1 / (1 - s)) / (len(w) - 1)


def noise(w, d, epsilon, s):
    return epsilon * np.log(d * np.sqrt((len(w) - 1) * density(w, s)))


def stochastic(matrix):
    return matrix / matrix.sum(axis=1, keepdims=True)


def robust(w, alpha, s):
    q = density(w, s)
    return stochastic(w / np.outer(q, q) ** (alpha - 0.5))


def traditional(matrix, alpha):
    k = matrix.sum(axis=1)
    return stochastic(matrix / np.outer(k, k) ** alpha)
