"""Several inputs are joined by their genes' names, and nothing is dropped in silence."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dsscanpy as ds
from dsscanpy._cli import joining

from support.checks import assert_names, raises
from support.small import counts


@pytest.fixture
def parts():
    adata = counts(80, 60)
    adata.X = sparse.csr_matrix(adata.X)
    return [adata[:40].copy(), adata[40:].copy()]


def joined(parts):
    """The joined cells, and the text of the warnings."""
    named = {Path(f"{name}.h5ad"): part for name, part in zip("ab", parts, strict=True)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        adata, _ = joining.joined(named, [], None, check_counts=True)
    return adata, " ".join(str(warning.message) for warning in caught)


def test_what_the_inputs_hold_is_kept(parts):
    for k, part in enumerate(parts):
        part.var["kind"] = pd.array(["a", None] * 30, "string")
        part.raw = part[:, ::-1].copy() if k else part.copy()
        part.uns = {"spatial": {f"slide{k}": {"image": np.full((2, 2), k)}}, "lab": "ours"}
        part.obsp["contacts"] = (k + 1) * sparse.identity(40, format="csr")
        part.obsm["place"], part.varm["loadings"] = np.full((40, 2), k), np.ones((60, 2))
        part.varp["network"] = sparse.identity(60, format="csr")
    parts[1].uns["note"] = "only here"
    adata, said = joined(parts)
    assert not said
    assert (set(adata.uns), set(adata.uns["spatial"])) == (
        {"spatial", "lab", "note"},
        {"slide0", "slide1"},
    )
    np.testing.assert_array_equal(adata.obsp["contacts"].toarray(), np.diag([1] * 40 + [2] * 40))
    assert (adata.raw.X != adata.X).nnz == 0
    assert "kind" in adata.raw.var
    assert [*adata.obsm, *adata.varm, *adata.varp] == ["place", "loadings", "network"]


def test_what_is_left_out_is_named(parts):
    for k, part in enumerate(parts):
        part.uns["study"] = {"donor": k, "lab": "ours"}
        part.var["n_cells"], part.varm["loadings"] = k, np.full((60, 2), k)
        part.obsm["X_other"] = np.ones((40, 2 + k))
    parts[0].obsp["contacts"], parts[1].layers["spliced"] = sparse.identity(40).tocsr(), parts[1].X
    parts[0].raw = parts[0]
    adata, said = joined(parts)
    assert_names(said, ["'study'", "n_cells", "loadings", "X_other", "contacts", "spliced"])
    assert "`raw`" in said
    assert "study" not in adata.uns


@pytest.mark.parametrize(
    "names",
    [
        [str(k) for k in range(60)],
        [str(k) for k in range(7, 900, 15)],
        [f"V{k + 1}" for k in range(60)],
        ["", *(f"-{k}" for k in range(1, 60))],
        ["unknown"] * 60,
    ],
)
@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_genes_without_names_are_never_joined(parts, names):
    for part in parts:
        part.var_names = names
    with raises(ds.InputError, "a.h5ad", "position"):
        joined(parts)


def test_nor_are_those_of_raw(parts):
    for part in parts:
        raw = part.copy()
        raw.var_names = [str(k) for k in range(60)]
        part.raw = raw
    adata, said = joined(parts)
    assert adata.raw is None
    assert_names(said, ["`raw`", "position"])


def test_entrez_numbers_are_names(parts):
    for part in parts:
        part.var_names = [*map(str, range(1, 60)), "100287102"]
    adata, _ = joined([parts[0], parts[1][:, ::-1].copy()])
    assert (adata.X[40:] != parts[1].X).nnz == 0


def test_the_batch_key_takes_scanpys_spelling(parts):
    named = dict(zip((Path("a.h5ad"), Path("b.h5ad")), parts, strict=True))
    assert joining.joined(named, ["obs.label"], None, check_counts=True)[1][-1] == "label"
