"""Tools that read a doubly stochastic graph."""

from dsscanpy.tl._abundance.call import abundance, abundance_by
from dsscanpy.tl._clusters import clusters
from dsscanpy.tl._corrected_distances import corrected_distances
from dsscanpy.tl._diffmap import diffmap
from dsscanpy.tl._estimators import density, noise
from dsscanpy.tl._ingest.call import ingest
from dsscanpy.tl._markov import laplacian, transition_matrix
from dsscanpy.tl._mixing import mixing
from dsscanpy.tl._pseudotime.call import pseudotime
from dsscanpy.tl._smooth import smooth
from dsscanpy.tl._transition_error import transition_error

__all__ = [
    "abundance",
    "abundance_by",
    "clusters",
    "corrected_distances",
    "density",
    "diffmap",
    "ingest",
    "laplacian",
    "mixing",
    "noise",
    "pseudotime",
    "smooth",
    "transition_error",
    "transition_matrix",
]
