"""New cells that are not in the space of someone else's model get a warning."""

import pytest
import scanpy as sc

import dsscanpy as ds

from support.checks import one_warning
from support.small import counts

pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")


def test_someone_elses_pca_of_the_new_cells_is_noticed():
    cells = counts(900, 400, 5000)
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    reference, new = cells[:600].copy(), cells[600:].copy()
    sc.pp.pca(reference, 20)
    ds.pp.neighbors(reference)
    projected = (new.X.toarray() - reference.X.toarray().mean(axis=0)) @ reference.varm["PCs"]
    new.obsm["X_pca"] = projected
    ds.tl.ingest(new, reference, copy=True)
    signs = {
        "uncorrelated": sc.pp.pca(new, 20, copy=True).obsm["X_pca"],
        "novelty": projected + 30,
    }
    for sign, new.obsm["X_pca"] in signs.items():
        with one_warning(ds.MappingWarning, sign):
            ds.tl.ingest(new, reference, copy=True)


def test_raw_counts_against_a_reference_on_logs():
    reference = sc.pp.log1p(counts(), copy=True)
    ds.pp.neighbors(reference, use_rep="X")
    ds.tl.ingest(sc.pp.log1p(counts(), copy=True), reference)
    with one_warning(ds.MappingWarning, "median novelty", "target_sum"):
        ds.tl.ingest(counts(), reference)


def test_a_pca_of_all_cells_is_no_pca_of_the_new_ones():
    cells = sc.pp.log1p(counts(), copy=True)
    sc.pp.pca(cells, 10)
    ds.tl.ingest(cells, ds.pp.neighbors(cells[:200], copy=True))
    assert cells.obs["ds_novelty"].median() < 1.5
