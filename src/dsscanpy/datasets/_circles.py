"""The paper's simulations: noisy circles in many dimensions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from dsscanpy._store.call import arguments

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Seed

Noise = Literal["none", "varying", "outliers", "scaled_outliers"]
# The angles have this standard deviation, as in the paper.
_ANGLE_SPREAD = 0.4 * np.pi
# This share of the points are outliers, as in the paper.
_OUTLIER_SHARE = 0.1


def circle(
    n_obs: int = 2000,
    n_vars: int | None = None,
    *,
    noise: Noise | None = "varying",
    random_state: Seed = 0,
    rng: Seed = None,
) -> AnnData:
    """Sample the unit circle unevenly, turn it at random into many dimensions, and add noise.

    Parameters
    ----------
    n_obs
        Number of points. Their angles are normal with standard deviation 0.4π, wrapped.
    n_vars
        Number of dimensions; by default ``n_obs``.
    noise
        ``"none"``; ``"varying"``, uniform in a ball of radius ``0.01 + 0.49 (1 + cos θ) / 2``;
        ``"outliers"``, normal with total variance ¼ on a tenth of the points; or
        ``"scaled_outliers"``, the same with a total variance drawn uniformly from 0 to 1.
    random_state
        Seed or generator. The clean points do not depend on ``noise``.
    rng
        Another name for ``random_state``.

    Returns
    -------
    The points in ``X``, the clean ones in ``obsm["X_clean"]`` (in their plane), and the truth in
    ``obs``: ``theta``, ``density``, and the squared lengths ``noise`` and ``signal``.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> ds.datasets.circle(200, 50, noise="outliers").shape
    (200, 50)
    """
    arguments.check_integer("n_obs", n_obs, low=1)
    return _circles(
        [1.0], n_obs, n_obs if n_vars is None else n_vars, noise, arguments.seed(random_state, rng)
    )


def two_circles(
    n_obs: int = 1000,
    n_vars: int = 500,
    *,
    noise: Noise | None = "scaled_outliers",
    random_state: Seed = 0,
    rng: Seed = None,
) -> AnnData:
    """Sample two concentric circles, of radius 1 and ½, at the same uneven angles.

    Parameters
    ----------
    n_obs
        Number of points, half of them on each circle.
    n_vars
        Number of dimensions.
    noise
        As in :func:`circle`.
    random_state
        Seed or generator.
    rng
        Another name for ``random_state``.

    Returns
    -------
    As :func:`circle`, with ``obs["radius"]`` telling the circles apart.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> sorted(set(ds.datasets.two_circles().obs["radius"]))
    [0.5, 1.0]
    """
    arguments.check_integer("n_obs", n_obs, low=2)
    return _circles([1.0, 0.5], n_obs, n_vars, noise, arguments.seed(random_state, rng))


def _circles(radii: list[float], n: int, m: int, noise: str | None, seed: int) -> AnnData:
    arguments.check_integer("n_vars", m, low=2)
    arguments.check_choice("noise", noise, ("none", "varying", "outliers", "scaled_outliers", None))
    generator, each = np.random.default_rng(seed), -(-n // len(radii))
    theta = np.tile(generator.normal(0, _ANGLE_SPREAD, each) % (2 * np.pi), len(radii))[:n]
    radius = np.repeat(radii, each)[:n]
    clean = radius[:, None] * np.column_stack([np.cos(theta), np.sin(theta)])
    plane = np.linalg.qr(generator.standard_normal((m, 2)))[0]
    added = _noise(generator, theta, m, noise)
    windings = (theta[:, None] + 2 * np.pi * np.arange(-3, 4)) / _ANGLE_SPREAD
    by_angle = np.exp(-(windings**2) / 2).sum(axis=1) / (_ANGLE_SPREAD * np.sqrt(2 * np.pi))
    truth = {
        "theta": theta,
        "radius": radius,
        "density": by_angle / (radius * len(radii)),
        "noise": np.einsum("ij,ij->i", added, added),
        "signal": radius**2,
    }
    obs = pd.DataFrame(truth, index=np.arange(n).astype(str))
    return AnnData(clean @ plane.T + added, obs=obs, obsm={"X_clean": clean})


def _noise(generator: np.random.Generator, theta: Array, m: int, kind: str | None) -> Array:
    n = len(theta)
    if kind in (None, "none"):
        return np.zeros((n, m))
    normal = generator.standard_normal((n, m))
    if kind == "varying":
        length = (0.01 + 0.49 * (1 + np.cos(theta)) / 2) * generator.random(n) ** (1 / m)
        return normal * (length / np.linalg.norm(normal, axis=1))[:, None]
    variance = 0.25 if kind == "outliers" else generator.random(n)
    return normal * np.sqrt((generator.random(n) < _OUTLIER_SHARE) * variance / m)[:, None]
