"""Assertions on results, refusals and warnings."""

import pickle
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import sparse

import dsscanpy as ds


def weights(adata):
    return adata.obsp["connectivities"].toarray()


def overlap(adata, other):
    """Per cell, the weight that both graphs give to the same neighbours."""
    return np.ravel(adata.obsp["connectivities"].minimum(other.obsp["connectivities"]).sum(axis=1))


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
    with raises(kind, *facts):
        yield
    assert snapshot(adata) == before


@contextmanager
def one_warning(kind, *facts):
    with pytest.warns(kind) as caught:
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
