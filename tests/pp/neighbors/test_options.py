"""Arguments that `pp.neighbors` refuses, with the name of each."""

import numpy as np
import pytest

import dsscanpy as ds

from support.checks import refused
from support.small import analysed, counts


@pytest.fixture(scope="module")
def finished():
    return analysed(counts())


@pytest.mark.parametrize(
    ("options", "kind", "facts"),
    [
        ({"use_rep": "X_scvi"}, ds.InputError, ["X_scvi", "X_ds_pca"]),
        ({"layer": "proportions"}, ds.InputError, ["ds.pp.normalize"]),
        ({"layer": "a", "use_rep": "X"}, ds.InputError, ["`use_rep`", "`layer`"]),
        ({"depth": "umis"}, ds.InputError, ["umis", "adata.obs"]),
        ({"depth": "label"}, ds.InputError, ["depth='label'", "300 cell"]),
        ({"depth": np.ones(300)}, TypeError, ["`depth`", "`obs`"]),
        ({"depth": "depth", "bandwidth": 1}, ds.InputError, ["`depth`", "adaptive"]),
        ({"n_neighbors": 1}, ds.InputError, ["n_neighbors", "2"]),
        ({"n_neighbors": 2.5}, TypeError, ["n_neighbors", "2.5"]),
        ({"n_pcs": 51}, ds.InputError, ["n_pcs", "50", "51"]),
        ({"bandwidth": 0}, ds.InputError, ["`bandwidth`", "0"]),
        ({"bandwidth": np.nan}, ds.InputError, ["`bandwidth`", "0"]),
        ({"bandwidth": "auto"}, ds.InputError, ["'adaptive'", "'global'"]),
        ({"bandwidth": 1, "perplexity": 9}, ds.InputError, ["`perplexity`", "`bandwidth`"]),
        ({"perplexity": 1}, ds.InputError, ["`perplexity`"]),
        ({"exact": True}, ds.InputError, ["exact=True", "bandwidth='global'"]),
        ({"metric": "manhattan"}, ds.InputError, ["'euclidean'", "'cosine'"]),
        ({"metric_kwds": {"p": 3}}, ds.InputError, ["metric_kwds"]),
        ({"method": "gauss"}, ds.InputError, ["`method`"]),
        ({"knn": False}, ds.InputError, ["knn=False", "exact=True"]),
        ({"transformer": "rapids"}, ds.InputError, ["'rapids'", "'pynndescent'"]),
        ({"random_state": 1, "rng": 2}, TypeError, ["`random_state`", "`rng`"]),
        ({"distances": np.ones((3, 3))}, ds.InputError, ["`distances`", "300", "(3, 3)"]),
        ({"distances": -np.ones((300, 300))}, ds.InputError, ["`distances`", "-1"]),
        ({"distances": np.ones((300, 300)), "n_pcs": 5}, ds.InputError, ["`distances`", "`n_pcs`"]),
        ({"key_added": "a/b"}, ds.InputError, ["key_added"]),
    ],
)
def test_refused_arguments(finished, options, kind, facts):
    with refused(finished, kind, *facts):
        ds.pp.neighbors(finished, **options)
