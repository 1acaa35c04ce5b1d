"""Preprocessing: from counts to a doubly stochastic graph."""

from dsscanpy.pp._neighbors.call import neighbors
from dsscanpy.pp._normalize import normalize
from dsscanpy.pp._pca.call import pca

__all__ = ["neighbors", "normalize", "pca"]
