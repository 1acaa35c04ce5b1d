"""The lists in `distances`, which are cut from the stored weights."""

import numpy as np
from scipy import sparse

from dsscanpy._core.affinity import neighbor_lists


def test_a_hub_is_listed_only_by_the_cells_that_weigh_it_most():
    values = np.random.default_rng(0).uniform(0.001, 0.002, (60, 60))
    values[:, 0] = np.linspace(0.01, 0.02, 60)
    np.fill_diagonal(values, 0)
    listing = np.nonzero(neighbor_lists.heaviest(sparse.csr_matrix(values), 3) == 0)[0]
    np.testing.assert_array_equal(listing, np.arange(45, 60))
