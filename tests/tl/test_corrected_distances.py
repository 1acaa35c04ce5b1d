"""`tl.corrected_distances` against its formula."""

import numpy as np
from scipy.spatial.distance import cdist

import dsscanpy as ds

from support import dense
from support.paper_case import EPSILON, POINTS, D, W, exact_and_pruned, solved


@exact_and_pruned
def test_corrected_distances(exact):
    adata = solved(exact)
    ds.tl.corrected_distances(adata, 20)
    noise = dense.noise(W, D, EPSILON, 2)
    expected = (
        cdist(POINTS, POINTS, "sqeuclidean") - noise[:, None] - noise + np.diag([np.inf] * 250)
    )
    found = adata.obsp["ds_corrected_sqdist"]
    np.testing.assert_array_equal(found.indices.reshape(250, 20), np.argsort(expected)[:, :20])
    np.testing.assert_allclose(found.data.reshape(250, 20), np.sort(expected)[:, :20], atol=1e-5)
    assert found.data.min() < 0
