"""`tl.mixing` and `pl.mixing`, on a graph that is worked by hand."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds

from support.checks import refused


@pytest.fixture
def adata():
    """Groups of six cells: fully joined, joined only within batches, and of one batch."""
    batch = np.array([*"aaabbb", *"aaaabb", *"bbbbbb", "a"])
    group = np.array(["mixed"] * 6 + ["split"] * 6 + ["alone"] * 6 + [None])
    edges = (group[:, None] == group) & ((group != "split")[:, None] | (batch[:, None] == batch))
    edges = edges & ~np.eye(19, dtype=bool)
    edges[0, 18] = edges[18, 0] = True
    cells = AnnData(obs=pd.DataFrame({"batch": batch, "group": group}).rename(str))
    cells.obsp["connectivities"] = sparse.csr_matrix(edges, dtype=float)
    cells.uns["neighbors"] = {"connectivities_key": "connectivities"}
    return cells


def test_the_table(adata):
    table = ds.tl.mixing(adata, "batch", groupby="group").loc[["mixed", "split", "alone"]]
    np.testing.assert_allclose(table["mixing"], [1, 0, 0], atol=1e-6)
    np.testing.assert_allclose(table["largest_share"], [1 / 2, 2 / 3, 1])
    assert table["largest_batch"].tolist() == ["a", "a", "b"]
    assert table["n_cells"].tolist() == [6, 6, 6]


def test_the_plot_puts_the_least_mixed_first(adata):
    ax = ds.pl.mixing(adata, "batch", groupby="group", show=False)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["alone (6)", "split (6)", "mixed (6)"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0, 0, 1], atol=1e-6)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], [1, 2 / 3, 1 / 2])


def test_one_batch_is_refused(adata):
    adata.obs["lane"] = "only"
    with refused(adata, ds.DesignError, "'lane'"):
        ds.tl.mixing(adata, "lane", groupby="group")
