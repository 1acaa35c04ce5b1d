"""Joining patterns, against dense matrices."""

import numpy as np
import pytest
from scipy import sparse

from dsscanpy._core.sparse.edges import Edges


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.001, 0.3), (0, 0.01), (0.01, 0), (0, 0)])
def test_a_union_has_each_edge_of_either_once_and_in_order(shares):
    generator = np.random.default_rng(0)
    first, second = (generator.random((900, 900)) < share for share in shares)
    one, other = (Edges.of(sparse.csr_matrix(marks)) for marks in (first, second))
    for found, marks in ((one.union(other), first | second), (one.symmetric(), first | first.T)):
        np.testing.assert_array_equal((found.rows, found.indices), np.nonzero(marks))
