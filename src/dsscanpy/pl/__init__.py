"""Plots. As in scanpy, each takes `ax` and `show`, and returns the axes unless it shows them."""

from dsscanpy.pl._abundance import abundance
from dsscanpy.pl._bandwidth import bandwidth
from dsscanpy.pl._clusters import clusters
from dsscanpy.pl._components import loadings, spectrum
from dsscanpy.pl._diffmap import diffmap
from dsscanpy.pl._mixing import mixing
from dsscanpy.pl._noise import noise
from dsscanpy.pl._transition_error import transition_error
from dsscanpy.pl._trend import trend

__all__ = [
    "abundance",
    "bandwidth",
    "clusters",
    "diffmap",
    "loadings",
    "mixing",
    "noise",
    "spectrum",
    "transition_error",
    "trend",
]
