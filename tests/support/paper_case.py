"""One cloud of points, solved with one bandwidth by the dense oracle and by the package."""

import pytest

from support import dense
from support.small import cloud, graph_of

EPSILON = 3.0
POINTS = cloud(250) + 2
W, D = dense.scaled(POINTS, EPSILON)
exact_and_pruned = pytest.mark.parametrize("exact", [True, False], ids=["exact", "pruned"])


def solved(exact):
    return graph_of(POINTS, bandwidth=EPSILON, exact=exact)
