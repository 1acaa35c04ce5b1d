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


def common_depth(counts):
    depth = counts.sum(axis=1, keepdims=True)
    mean = counts.mean(axis=0)
    variance = (depth * (counts / depth * depth.mean() - mean) ** 2).sum(axis=0) / depth.sum()
    excess = (variance - mean) / mean**2
    order = np.argsort(excess)
    telling = np.cumsum((mean / (1 + mean))[order] ** 2)
    steady = np.interp(telling[-1] / 4, telling, excess[order])
    return np.clip(4 * steady * depth.mean(), 1e-6, np.quantile(depth, 0.05))


def compressed(counts):
    """Each whole count's sum, term by term, and the variance that sampling gives it."""
    kept = np.minimum(common_depth(counts) / counts.sum(axis=1, keepdims=True), 1.75)
    k = np.arange(1, counts.max() + 1)
    terms = np.pad((1 - (1 - kept) ** k) / k / kept, [(0, 0), (1, 0)])
    sums, last = (np.take_along_axis(x, counts.astype(int), 1) for x in (terms.cumsum(1), terms))
    return sums, counts * last**2


def clipped(values, counts, clip_depth):
    depth = counts.sum(axis=1, keepdims=True)
    share, prior = counts.sum(axis=0) / depth.sum(), 0.1 / np.median(depth)
    residual = max(np.sqrt(len(counts) / 30), 2)
    return np.minimum(values / depth, share + residual * np.sqrt((share + prior) / clip_depth))


def gene_weights(counts):
    """For counts whose genes are all seen in 3 cells; also each gene's sampling variance."""
    share, prior = counts.sum(axis=0) / counts.sum(), 0.1 / np.median(counts.sum(axis=1))
    mean = share * common_depth(counts)
    compression = common_depth(counts) / np.quantile(counts.sum(axis=1), 0.05)
    weight = (share + prior) ** (-0.5 + 0.2 * min(2 * compression, 1))
    sampling = share * (weight * np.expm1(-mean) / mean) ** 2
    unit = (share / (share + prior)).sum() / sampling.sum()
    return weight * np.sqrt(unit), sampling * unit
