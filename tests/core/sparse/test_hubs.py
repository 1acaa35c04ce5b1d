"""The count of rows that find no column of their own, against an assignment on the dense matrix."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from dsscanpy._core.sparse import hubs
from dsscanpy._core.sparse.edges import Edges


@pytest.mark.parametrize("degree", [0, 0.5, 1.5, 3, 10])
@pytest.mark.parametrize("with_hubs", [False, True])
def test_the_matching_is_as_large_as_any(degree, with_hubs):
    for seed in range(20):
        generator = np.random.default_rng(seed)
        appeal = generator.pareto(1.5, 150) if with_hubs else np.ones(150)
        pattern = generator.random((150, 150)) < degree * appeal / appeal.sum()
        pattern |= pattern.T
        matched = pattern[linear_sum_assignment(pattern, maximize=True)].sum()
        assert hubs.n_unmatched(Edges.of(sparse.csr_matrix(pattern))) == 150 - matched


def test_offsets_beyond_32_bits():
    """The last rows of a huge pattern. The pages before them are never touched, so take no room."""
    start = 2**31 - 2
    indices = np.zeros(start + 6, np.int8)
    # Cell 0 is the only partner of the other three.
    indices[start:] = 1, 2, 3, 0, 0, 0
    assert hubs.n_unmatched(Edges(start + np.array([0, 3, 4, 5, 6]), indices, 4)) == 2
    indices[start:] = 1, 2, 3, 0, 3, 2
    assert hubs.n_unmatched(Edges(start + np.array([0, 3, 4, 5, 6]), indices, 4)) == 0
