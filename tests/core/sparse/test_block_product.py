"""The products of sparse matrices with blocks of vectors, against dense ones."""

from itertools import islice

import numpy as np
import pytest
from scipy import sparse

from dsscanpy._core.diffusion import pooling
from dsscanpy._core.pca import products
from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.sparse import block_product
from dsscanpy._core.sparse.edges import Edges


def holed(shape):
    """Most entries are 0, and so are all of the first row and of the last."""
    generator = np.random.default_rng(0)
    matrix = generator.random(shape, np.float32) * (generator.random(shape) < 0.2)
    matrix[[0, -1]] = 0
    return matrix


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_of_the_recurrence(dtype):
    dense = holed((90, 90)).astype(dtype)
    block, out = np.random.default_rng(1).random((2, 90, 64), dtype)
    expected = 1.5 * (dense - 0.25 * np.eye(90)) @ block - out
    graph = sparse.csr_matrix(dense)
    block_product.of_graph(Edges.of(graph), graph.data, block, out, 1.5, 0.25)
    np.testing.assert_allclose(out, expected, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("width", [1, 32, 45])
def test_pooling_takes_any_number_of_columns(width):
    dense, values = holed((90, 90)), np.random.default_rng(1).random((90, width))
    first, second = islice(pooling.steps_of(sparse.csr_matrix(dense), values), 2)
    np.testing.assert_allclose(first, dense @ values, rtol=1e-5)
    np.testing.assert_allclose(second, dense @ dense @ values, rtol=1e-5)


@pytest.mark.parametrize("shape", [(200, 7), (7, 200)])
@pytest.mark.parametrize("ends", [0, 1], ids=["empty ends", "full ends"])
def test_the_pcas_products(shape, ends):
    dense, generator = holed(shape), np.random.default_rng(1)
    dense[[0, -1]] = ends
    scores, loadings = (products.padded(generator.random((n, 50))) for n in shape)
    block, image = Block.of(dense), loadings.copy()
    np.testing.assert_allclose(products.times(*block, loadings), dense @ loadings, rtol=1e-5)
    products.add_transposed(*block, scores, image)
    np.testing.assert_allclose(image, loadings + dense.T @ scores, rtol=1e-5)
