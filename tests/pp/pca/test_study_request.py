"""A correction needs evidence, or the user's word. What is left apart is named."""

import anndata
import numpy as np
import pytest

import dsscanpy as ds

from support import designs, makers, scores, studies
from support.checks import one_warning, refused
from support.environment import public
from support.small import counts


def corrected(adata, **options):
    adata = ds.pp.pca(adata, batch_key="batch", copy=True, **options)
    ds.pp.neighbors(adata)
    return adata


def kept(adata):
    return 1 - scores.transition_error(adata)


@pytest.mark.filterwarnings("ignore::dsscanpy.DesignWarning")
@pytest.mark.parametrize(("overlap", "seed"), [(0.25, 1), (0.35, 2), (0.5, 3)])
def test_the_days_of_a_time_course_keep_their_order(overlap, seed):
    adata = designs.time_course(overlap, n=1000, seed=seed)
    assert kept(corrected(adata)) > 0.9 * kept(studies.with_graph(adata, None))


@pytest.mark.parametrize(("name", "column"), [("hashed_lines", "sample"), ("pollen", "label")])
def test_cell_lines_in_batches_of_their_own_stay_apart(name, column):
    adata = designs.by_column(public(name), column)
    with one_warning(ds.DesignWarning, "`same_cells=True`"):
        result = corrected(adata)
    assert kept(result) > 0.95 * kept(studies.with_graph(adata, None))


def test_samples_are_matched_only_within_the_preserved_days(tmp_path):
    # The cycle would pair cells of any two days.
    adata = designs.in_two_samples(designs.cycling_time_course(), 0.2)
    result = corrected(adata, preserve="day", same_cells=True)
    assert ds.tl.mixing(result, "batch", groupby="day")["mixing"].min() > 0.85
    assert kept(result) > 0.9 * kept(studies.with_graph(adata, None))
    result.write_h5ad(tmp_path / "saved.h5ad")
    saved = anndata.read_h5ad(tmp_path / "saved.h5ad").uns["ds_pca"]["corrections"]["batches"]
    assert list(saved["preserve"]) == ["day"]


def test_a_preserved_condition_keeps_its_response():
    cells = ds.datasets.simulated_counts(900, 600, trajectory_share=0, median_depth=3000)
    sample = np.arange(900) % 4
    adata = makers.with_batches(makers.with_batches(cells, sample // 2, 0.4, seed=1), sample, 0.2)
    adata.obs["treated"] = sample // 2 == 1

    def mixing(result, key, groupby):
        return ds.tl.mixing(result, key, groupby=groupby)["mixing"].mean()

    result = corrected(adata, preserve="treated")
    assert mixing(corrected(adata), "treated", "label") > 0.9
    assert mixing(result, "treated", "label") < 0.1
    assert mixing(result, "batch", "treated") > 0.9


def test_nothing_is_corrected_if_each_level_is_one_batch():
    adata = makers.with_batches(counts(), np.arange(300) % 2)
    with one_warning(ds.DesignWarning, "`preserve`"):
        result = ds.pp.pca(adata, batch_key="batch", preserve="batch", out=True)
    np.testing.assert_array_equal(result.embedding, ds.pp.pca(adata, out=True).embedding)


@pytest.mark.parametrize(
    ("options", "kind", "facts"),
    [
        ({"preserve": "label"}, ds.DesignError, ["`preserve`", "`batch_key`"]),
        ({"same_cells": True}, ds.DesignError, ["`same_cells`", "`batch_key`"]),
        ({"batch_key": "batch", "same_cells": "yes"}, TypeError, ["`same_cells`", "'yes'"]),
        ({"batch_key": "batch", "preserve": "day"}, ds.InputError, ["preserve", "'day'"]),
        ({"batch_key": "batch", "preserve": "pseudotime"}, ds.DesignError, ["'pseudotime'"]),
    ],
)
def test_refusals(options, kind, facts):
    adata = makers.with_batches(counts(), np.arange(300) % 2)
    with refused(adata, kind, *facts):
        ds.pp.pca(adata, **options)
