"""Data and assertions that several test files use."""

import os
import pickle
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version

import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds

from support import makers

# Scanpy 1.11 passes pynndescent 0.8 a tree count of None, whatever the graph.
SCANPY_INGEST_BROKEN = version("scanpy").startswith("1.11") and (
    tuple(map(int, version("pynndescent").split(".")[:2])) >= (0, 8)
)
needs_scanpy_ingest = pytest.mark.skipif(
    SCANPY_INGEST_BROKEN, reason="sc.tl.ingest of scanpy 1.11 fails with pynndescent 0.8"
)
needs_zarr_3 = pytest.mark.skipif(
    version("zarr").startswith("2"), reason="anndata's read_lazy fails on the tables of zarr 2"
)
# UMAP, which scanpy's graph needs too, compiles for over a minute: one process is to do that.
uses_umap = pytest.mark.xdist_group("umap")
# Thresholds for `plan.forced` that treat a few hundred cells as the defaults treat 100,000.
LISTS = {
    "all_pairs_search_cells": 100,
    "all_pairs_sum_cells": 100,
    "list_size": 48,
    "fewest_scanned": 200,
    "most_scanned": 500,
    "affordable_pairs": 0,
    "unsampled_cells": 200,
    "near_sample": 200,
    "farthest_sample": 64,
}


def public(name):
    if not os.environ.get("DSSCANPY_DATA"):
        pytest.skip("DSSCANPY_DATA does not name a folder with the public count files")
    return makers.public(name)


@cache
def _counts(n_obs, n_vars, depth):
    return ds.datasets.simulated_counts(n_obs, n_vars, trajectory_share=1, median_depth=depth)


def counts(n_obs=300, n_vars=200, depth=500):
    return _counts(n_obs, n_vars, depth).copy()


def cloud(n=200, width=6, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(size=(n, width)) * generator.uniform(0.6, 1.4, (n, 1))


def with_rep(points):
    return AnnData(shape=(points.shape[0], 0), obsm={"rep": points})


def graph_of(points, **options):
    adata = with_rep(points)
    ds.pp.neighbors(adata, use_rep="rep", **options)
    return adata


def with_own_coordinates(points, extra):
    """Adds extra[i] + extra[j] to every squared distance."""
    return np.hstack([points, np.diag(np.sqrt(extra))])


def weights(adata):
    return adata.obsp["connectivities"].toarray()


def overlap(adata, other):
    """Per cell, the weight that both graphs give to the same neighbours."""
    return np.ravel(adata.obsp["connectivities"].minimum(other.obsp["connectivities"]).sum(axis=1))


def tools(adata, **options):
    for tool in (ds.tl.noise, ds.tl.density, ds.tl.diffmap):
        tool(adata, **options)
    return adata


def analysed(adata, **options):
    ds.pp.pca(adata, **options)
    ds.pp.neighbors(adata)
    return tools(adata)


def assert_doubly_stochastic(adata):
    matrix, record = adata.obsp["connectivities"], adata.uns["neighbors"]
    assert type(matrix) is sparse.csr_matrix
    assert (matrix != matrix.T).nnz == 0
    assert not matrix.diagonal().any()
    assert (matrix.data > 0).all()
    np.testing.assert_allclose(matrix.astype(float).sum(axis=1), 1, atol=1e-5)
    assert record["ds"]["converged"]
    distances = adata.obsp["distances"]
    assert (np.diff(distances.indptr) == record["params"]["n_neighbors"] - 1).all()
    assert (distances.data > 0).all()
    assert np.isfinite(distances.data).all()
    assert not distances.diagonal().any()


def assert_finite_results(adata):
    for values in (adata.obs["ds_noise"], adata.obs["ds_signal"], adata.obsm["X_diffmap"]):
        assert np.isfinite(np.asarray(values)).all()
    assert (adata.obs["ds_density"] > 0).all()


def assert_same_results(found, expected, order=slice(None), tolerance=2e-3):
    """`found` holds the cells of `expected[order]`."""
    np.testing.assert_allclose(
        weights(found), weights(expected)[order][:, order], atol=3 * tolerance
    )
    for name in ("ds_noise", "ds_density"):
        np.testing.assert_allclose(
            found.obs[name], expected.obs[name].to_numpy()[order], rtol=tolerance
        )
    np.testing.assert_allclose(
        found.uns["diffmap_evals"], expected.uns["diffmap_evals"], atol=tolerance
    )


def snapshot(adata):
    def state(value):
        if sparse.issparse(value) and value.format != "coo":
            return [state(part) for part in (value.data, value.indices, value.indptr)]
        if hasattr(value, "items") and not hasattr(value, "shape"):
            return {key: state(item) for key, item in value.items()}
        if isinstance(value, np.ndarray):
            return value.tolist() if value.dtype == object else value.tobytes()
        return value.to_csv() if hasattr(value, "to_csv") else pickle.dumps(value)

    slots = ("X", "layers", "obs", "var", "obsm", "varm", "obsp", "uns")
    return {slot: state(getattr(adata, slot)) for slot in slots}


@contextmanager
def raises(kind, *facts):
    """The facts are what the message must name, such as an argument, a cell or a count."""
    with pytest.raises(kind) as caught:
        yield
    assert_names(str(caught.value), facts)


@contextmanager
def refused(adata, kind, *facts):
    """Like `raises`, and `adata` stays as it was."""
    before = snapshot(adata)
    if isinstance(kind, str):  # LEGACY
        with pytest.raises((ValueError, TypeError), match=kind):
            yield
    else:
        with raises(kind, *facts):
            yield
    assert snapshot(adata) == before


@contextmanager
def one_warning(kind, *facts):
    kind, match = (UserWarning, kind) if isinstance(kind, str) else (kind, None)  # LEGACY
    with pytest.warns(kind, match=match) as caught:
        yield
    assert len(caught) == 1, [str(warning.message) for warning in caught]
    assert_names(str(caught[0].message), facts)


def assert_names(message, facts):
    assert [fact for fact in facts if fact not in message] == [], message


@contextmanager
def any_warnings():
    """Any but that a solve did not converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", ds.ConvergenceWarning)
        yield


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stderr
    return result
