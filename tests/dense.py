"""The documented formulas, dense and in float64, sharing no code with the package."""

import numpy as np
from scipy.spatial.distance import cdist


def distances(points, others=None):
    return cdist(points, points if others is None else others, "sqeuclidean")


def kernel(points, epsilon):
    matrix = np.exp(-distances(points) / epsilon)
    np.fill_diagonal(matrix, 0)
    return matrix


def scaled(points, epsilon, pattern=1):
    """W and d."""
    matrix, d = kernel(points, epsilon) * pattern, np.ones(len(points))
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


def perplexity(w):
    return density(stochastic(w), 1) * (len(w) - 1)


def adaptive(points, potential, bandwidth):
    """Without the depth term."""
    exponents = (potential + potential[:, None] - distances(points)) / (
        bandwidth + bandwidth[:, None]
    )
    np.fill_diagonal(exponents, -np.inf)
    return np.exp(2 * exponents)


def clipped_proportions(counts, clip_depth):
    depth = counts.sum(axis=1, keepdims=True)
    share, prior = counts.sum(axis=0) / depth.sum(), 0.1 / np.median(depth)
    residual = max(np.sqrt(len(counts) / 30), 2)
    return np.minimum(counts / depth, share + residual * np.sqrt((share + prior) / clip_depth))


def gene_weights(counts):
    """For counts whose genes are all seen in 3 cells."""
    depth = counts.sum(axis=1, keepdims=True)
    share, clipped = counts.sum(axis=0) / depth.sum(), clipped_proportions(counts, depth)
    variance = (depth * (clipped - np.average(clipped, 0, depth[:, 0])) ** 2).mean(axis=0)
    # Bins are half a unit of log share wide, merged from the top until each holds 30 genes.
    level, bins = np.floor(2 * np.log(share)), [[]]
    for value in np.unique(level)[::-1]:
        if len(bins[-1]) >= 30 and (level <= value).sum() >= 30:
            bins.append([])
        bins[-1] += list(np.flatnonzero(level == value))
    knots = [[np.median(np.log(v[b])) for b in bins[::-1]] for v in (share, variance / share)]
    typical = share * np.maximum(1, np.exp(np.interp(np.log(share), *knots)))
    sampling = np.mean(share / typical) ** 5
    kept = sampling + (1 - sampling) * np.maximum(1 - typical / variance, 0)
    return np.sqrt(kept / (typical + 0.1 / np.median(depth)))
