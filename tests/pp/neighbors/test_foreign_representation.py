"""The adaptive graph on someone else's representation: it finds depth, and does not follow it."""

from functools import cache

import anndata
import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan

from support import dense, makers, scores
from support.checks import assert_doubly_stochastic, one_warning, overlap, snapshot, weights
from support.environment import needs_scanpy_ingest, uses_umap
from support.small import LISTS, cloud


@cache
def _prepared():
    adata = ds.datasets.simulated_counts(
        900, 600, median_depth=600, trajectory_share=0, depth_spread=0.7
    )
    adata.layers["umis"], adata.obs["depth"] = adata.X.copy(), np.ravel(adata.X.sum(axis=1))
    makers.scanpy_pca(adata)
    return adata


def prepared():
    return _prepared().copy()


def bare(**columns):
    obs = _prepared().obs[[]].assign(**columns)
    return AnnData(obs=obs, obsm={"X_pca": _prepared().obsm["X_pca"].copy()})


def following(adata):
    depth = np.log(_prepared().obs["depth"].to_numpy())
    return np.corrcoef(depth, adata.obsp["connectivities"] @ depth)[0, 1]


def built(adata, **options):
    return ds.pp.neighbors(adata, copy=True, **options)


def shifted_by_depth(n=900):
    """Two types that touch, one four times as deep. Depth also moves a cell along one axis."""
    generator, second = np.random.default_rng(0), np.arange(n) % 2
    truth = generator.normal(size=(n, 8)) + np.outer(second, [0, 5, 0, 0, 0, 0, 0, 0])
    own = generator.normal(0, 0.5, n)
    adata = AnnData(shape=(n, 0), obsm={"rep": truth + np.outer(own, [3, 0, 0, 0, 0, 0, 0, 0])})
    adata.obs["total_counts"] = np.rint(1000 * np.exp(own) * 4.0**second)
    adata.obs["label"], adata.obs["own"] = second.astype(str), own
    return adata


@pytest.mark.parametrize(
    "forced", [{}, LISTS | {"most_scanned": 900, "flattening_cells": 400}], ids=["plain", "lists"]
)
def test_depth_is_not_followed_and_the_representation_stays(forced):
    adata = prepared()
    before = snapshot(adata)
    with plan.forced(**forced):
        ds.pp.neighbors(adata)
    assert_doubly_stochastic(adata)
    assert all(snapshot(adata)[slot] == before[slot] for slot in ("X", "obs", "obsm"))
    assert abs(following(adata)) < 0.25 < 0.7 < following(plain := built(adata, depth=False))
    assert scores.transition_error(adata) < scores.transition_error(plain)


def test_the_shift_is_learnt_and_depth_between_types_stays():
    adata = built(shifted_by_depth(), use_rep="rep")
    record, own = adata.uns["neighbors"]["ds"]["corrections"]["depth"], adata.obs["own"]
    np.testing.assert_allclose(record["slope"], [3, 0, 0, 0, 0, 0, 0, 0], atol=0.4)
    assert np.corrcoef(record["contrast"], own)[0, 1] > 0.9
    assert abs(np.corrcoef(own, weights(adata) @ own)[0, 1]) < 0.2
    total = np.log(adata.obs["total_counts"])
    assert np.corrcoef(total, weights(adata) @ total)[0, 1] > 0.7
    assert scores.transition_error(adata) < 0.01


def test_a_trajectory_along_which_depth_grows_stays_ordered():
    generator = np.random.default_rng(0)
    adata = AnnData(shape=(600, 0), obsm={"rep": generator.normal(0, 0.03, (600, 6))})
    adata.obsm["rep"][:, 0] += (time := generator.random(600))
    adata.obs["total_counts"] = np.rint(500 * np.exp(3 * time + generator.normal(0, 0.1, 600)))
    ds.pp.neighbors(adata, use_rep="rep")
    assert abs(spearmanr(time, ds.tl.diffmap(adata, 3, out=True)[:, 1])[0]) > 0.98


@pytest.mark.parametrize(("key", "width"), [("X_spatial", 4), ("X_umap", 2)])
def test_positions_are_left_alone(key, width):
    adata = AnnData(shape=(300, 0), obsm={key: cloud(300, width)})
    adata.obs["total_counts"] = np.rint(np.exp(6 + adata.obsm[key][:, 0] + cloud(300, 1, 1)[:, 0]))
    found, plain, asked = (
        built(adata, use_rep=key, depth=d) for d in (None, False, "obs.total_counts")
    )
    np.testing.assert_array_equal(weights(found), weights(plain))
    assert overlap(asked, plain).mean() < 0.9


@pytest.mark.parametrize(
    "place", ["total_counts", "n_counts", "layer", "raw", "logs", "raw logs", "X"]
)
def test_depth_is_found_wherever_it_is(place):
    whole = prepared()
    adata = AnnData(np.zeros(whole.shape) - 0.5, obs=whole.obs[[]], obsm=bare().obsm)
    adata.obs["total_counts"] = np.ravel(whole.X.sum(axis=1))  # of logs, which is no depth
    if place.endswith("_counts"):
        adata.obs[place] = whole.obs["depth"]
    elif place == "layer":
        adata.layers["mine"] = whole.layers["umis"]
    elif place.startswith("raw"):
        adata.raw = AnnData(whole.X if "logs" in place else whole.layers["umis"])
    else:
        adata.X = whole.X if place == "logs" else whole.layers["umis"]
    np.testing.assert_allclose(
        weights(built(adata)), weights(built(whole, depth="depth")), atol=1e-6
    )


def test_detected_genes_stand_in_after_scaling():
    adata = AnnData(sc.pp.scale(_prepared().X.toarray()), obsm=bare().obsm)
    listed = bare(n_genes=np.diff(_prepared().X.indptr))
    assert overlap(adata := built(adata), built(listed)).mean() > 0.99
    assert abs(following(adata)) < 0.35


def test_without_depth_noise_stands_in_and_that_is_said_once():
    with one_warning(ds.CountsWarning, "noise", "`depth=`"):
        adata = built(bare())
    assert following(adata) < following(built(bare(), depth=False)) - 0.15
    with one_warning(ds.CountsWarning, "`depth=`"):
        built(AnnData(shape=(200, 0), obsm={"X_latent": cloud()}), use_rep="X_latent")


@pytest.mark.parametrize("options", [{"use_rep": "X"}, {"metric": "cosine"}, {"n_pcs": 8}])
def test_other_representations(options):
    adata = prepared()
    assert (
        abs(following(built(adata, **options)))
        < following(built(adata, depth=False, **options)) - 0.2
    )


def test_one_bandwidth_and_the_estimators_take_the_representation_as_given():
    for options in ({"bandwidth": "global"}, {}):
        found, plain = built(prepared(), **options), built(bare(), depth=False, **options)
        assert (weights(found) == weights(plain)).all() == bool(options)
        for adata in (found, plain):
            ds.tl.noise(adata)
        np.testing.assert_array_equal(found.obs["ds_noise"], plain.obs["ds_noise"])


def test_order_scale_and_odd_cells_change_little():
    adata = bare(total_counts=_prepared().obs["depth"])
    expected, order = built(adata), np.random.default_rng(0).permutation(900)
    moved = adata[order].copy()
    moved.obsm["X_pca"] = moved.obsm["X_pca"].astype(float) * 1e3 + 1e4
    np.testing.assert_allclose(weights(built(moved)), weights(expected)[order][:, order], atol=3e-3)
    adata.obsm["X_pca"][0] = 1e6
    adata.obs.iloc[1, 0] *= 1000
    assert overlap(built(adata), expected).mean() > 0.9
    assert_doubly_stochastic(built(bare(total_counts=np.full(900, 7.0)), depth="total_counts"))


@pytest.mark.parametrize("depth", [None, "depth"])
def test_new_cells_get_the_same_adjustment(depth, tmp_path):
    reference = built(prepared()[:600].copy(), depth=depth)
    ds.tl.noise(reference)
    reference.obs["log_depth"] = np.log(reference.obs.pop("depth"))
    del reference.layers["umis"], reference.X
    reference.write_h5ad(tmp_path / "reference.h5ad")
    new, saved = prepared(), anndata.read_h5ad(tmp_path / "reference.h5ad")
    ds.tl.ingest(new, saved, obs=["label", "log_depth"])
    assert (new.obs["label"] == _prepared().obs["label"]).mean() > 0.95
    record, points = reference.uns["neighbors"]["ds"], reference.obsm["X_pca"].astype(float)
    shift, spread = record["corrections"]["depth"], points.std(axis=0)
    points = points - np.outer(shift["contrast"], shift["slope"])
    points *= np.sqrt(1 - 0.65 * (spread.min() / spread) ** 2)
    rows = dense.stochastic(dense.adaptive(points, record["potential"], record["cell_bandwidth"]))
    expected = rows @ reference.obs["log_depth"].to_numpy()
    assert np.median(np.abs(new.obs["log_depth"][:600] - expected)) < 0.07 * expected.std()
    np.testing.assert_allclose(new.obs["ds_noise"][:600], reference.obs["ds_noise"], rtol=1e-3)
    with one_warning(ds.MappingWarning, "depth", "`obs`"):
        ds.tl.ingest(new := bare(), saved, obs="log_depth")
    assert np.median(np.abs(new.obs["log_depth"][:600] - expected)) > 0.1 * expected.std()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.pynndescent
@needs_scanpy_ingest
@uses_umap
def test_scanpys_ingest_does_as_well_as_on_its_own_graph():
    right = []
    for package in (sc, ds):
        reference, new = prepared()[:600].copy(), prepared()[600:].copy()
        sc.pp.pca(reference)
        package.pp.neighbors(reference)
        truth = new.obs.pop("label").to_numpy(str)
        sc.tl.ingest(new, reference, obs="label", embedding_method="pca")
        right.append((new.obs["label"].to_numpy(str) == truth).mean())
    assert right[1] > right[0] - 0.03 > 0.8
