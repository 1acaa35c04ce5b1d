"""`transformer=` replaces the search, and leaves the graph nearly the same."""

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsTransformer

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.affinity.adaptive import depth_term as depth_term

from support.checks import (
    assert_doubly_stochastic,
    overlap,
    refused,
)
from support.small import LISTS, cloud, graph_of, with_rep


class Faulty(KNeighborsTransformer):
    """Returns index -1 and infinite distances in some rows, as approximate searches can."""

    def transform(self, X):
        self.asked_ = self.n_neighbors
        result = super().transform(X)
        result.indices[: result.indptr[20]] = -1
        result.data[result.indptr[20] : result.indptr[40]] = np.inf
        return result


@pytest.mark.parametrize("bandwidth", ["adaptive", 1.0])
@pytest.mark.parametrize(
    "transformer",
    [
        "sklearn",
        pytest.param("pynndescent", marks=pytest.mark.pynndescent),
        KNeighborsTransformer(),
        Faulty(),
    ],
)
def test_transformers(transformer, bandwidth):
    points = cloud(400)
    adata = graph_of(points, transformer=transformer, bandwidth=bandwidth)
    assert_doubly_stochastic(adata)
    assert overlap(adata, graph_of(points, bandwidth=bandwidth)).min() > 0.9
    if isinstance(transformer, Faulty):
        assert transformer.asked_ > transformer.n_neighbors == 5


def test_a_transformer_with_another_metric_is_refused():
    adata = with_rep(cloud())
    with refused(adata, ds.InputError, "`transformer`", "manhattan"):
        ds.pp.neighbors(adata, use_rep="rep", transformer=KNeighborsTransformer(metric="manhattan"))


@pytest.mark.parametrize(
    ("transformer", "approximate"),
    [(None, True), ("sklearn", False), (KNeighborsTransformer(), False)],
)
@plan.forced(**LISTS)
def test_brute_force_is_not_called_approximate(transformer, approximate):
    record = graph_of(cloud(), transformer=transformer).uns["neighbors"]["ds"]
    assert record["approximate"] == approximate
