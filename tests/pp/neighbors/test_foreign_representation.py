"""The adaptive graph on someone else's representation: it finds depth, and does not follow it."""

from functools import cache

import anndata
import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._store import matrices

from support import makers, scores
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


def with_counts(**columns):
    adata = bare(**columns)
    return AnnData(_prepared().layers["umis"].copy(), adata.obs, obsm=adata.obsm)


def corrections(adata):
    return adata.uns["neighbors"]["ds"]["corrections"]


def moves(adata, key="X_pca"):
    """Each cell's shift for a unit of log depth, from the saved record."""
    shift = corrections(adata)["depth"]
    return shift["slope"] + adata.obsm[key] @ shift["axes"].T @ shift["turn"]


def lineage(fold, scatter, recipe, *, types=False, n=700):
    """Depth grows `fold` times along a trajectory, or between two close types. Only `X` is kept."""
    generator = np.random.default_rng(0)
    time = np.arange(n) % 2 * 0.3 + 0.35 if types else generator.random(n)
    change = generator.normal(size=800) * (generator.random(800) < 0.15)
    shares = generator.lognormal(0, 1.5, 800) * np.exp(np.outer(time - 0.5, change))
    depth = 1500 * fold ** ((time - 0.5) / np.ptp(time)) * generator.lognormal(0, scatter, n)
    counts = generator.poisson(shares / shares.sum(axis=1, keepdims=True) * depth[:, None])
    adata = AnnData(counts.astype(np.float32), {"time": time, "total_counts": counts.sum(axis=1)})
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata, target_sum=1e4 if recipe == "scaled" else None)
    sc.pp.log1p(adata)
    if recipe == "scaled":
        sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata)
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


def test_the_shift_is_where_the_true_recipe_takes_thinned_cells():
    adata, generator = built(prepared()), np.random.default_rng(0)
    copies = sparse.vstack([adata.layers["umis"]] * 20, format="csr")
    thinned = AnnData(makers.sampled(copies, np.full(20 * 900, 0.8), generator))
    sc.pp.normalize_total(thinned, target_sum=adata.obs["depth"].median())
    after = (thinned.X.log1p() @ adata.varm["PCs"]).reshape(20, 900, -1).mean(axis=0)
    true = (adata.X @ adata.varm["PCs"] - after) / -np.log(0.8)
    types = [
        cells
        for cells in adata.obs.groupby("label", observed=True).indices.values()
        if len(cells) > 50
    ]
    found, true = (
        np.array([x[cells].mean(axis=0) for cells in types]) for x in (moves(adata), true)
    )
    assert np.linalg.norm(found - true) < 0.3 * np.linalg.norm(true)
    assert (found - true).var(axis=0).sum() < 0.7 * true.var(axis=0).sum()  # it differs by type


@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
@pytest.mark.parametrize("recipe", ["logs", "scaled"])
@pytest.mark.parametrize(("fold", "scatter"), [(4, 0.05), (4, 0.2), (10, 0.05), (10, 0.5)])
def test_a_trajectory_along_which_depth_grows_stays_ordered(fold, scatter, recipe):
    adata = built(lineage(fold, scatter, recipe))
    assert "depth" in corrections(adata)
    assert abs(spearmanr(adata.obs["time"], ds.tl.diffmap(adata, 3, out=True)[:, 1])[0]) > 0.85


@pytest.mark.parametrize("recipe", ["logs", "scaled"])
@pytest.mark.parametrize("fold", [2, 5])
def test_close_types_that_differ_in_depth_stay_apart(fold, recipe):
    """They stay as far apart as their genes put them, which equal depths show."""
    adata, equal = (lineage(one, 0.2, recipe, types=True) for one in (fold, 1))
    adata.obs["label"] = equal.obs["label"] = adata.obs["time"].astype(str)
    sc.pp.neighbors(equal, transformer="sklearn")
    assert scores.transition_error(built(adata)) < scores.transition_error(equal)


def test_without_counts_no_cell_moves_and_that_is_said():
    with one_warning(ds.CountsWarning, "layers['counts']"):
        adata = built(bare(total_counts=_prepared().obs["depth"]))
    assert "depth" not in corrections(adata)
    assert following(adata) < following(built(bare(), depth=False)) - 0.2


def test_coordinates_that_the_counts_did_not_make_are_not_moved():
    adata = with_counts()
    adata.obsm["rep"] = cloud(900, 6)
    adata.obsm["rep"][:, 0] += 0.7 * np.log(_prepared().obs["depth"].to_numpy())
    assert not corrections(built(adata, use_rep="rep"))


def test_a_shift_that_was_regressed_out_is_not_removed_twice():
    adata, depth = with_counts(), np.vander(np.log(_prepared().obs["depth"]), 2)
    whole = np.linalg.norm(moves(built(adata)))
    adata.obsm["X_pca"] -= depth @ np.linalg.lstsq(depth, adata.obsm["X_pca"], rcond=None)[0]
    adata = built(adata)
    assert "depth" not in corrections(adata) or np.linalg.norm(moves(adata)) < 0.1 * whole


@pytest.mark.parametrize("width", [2, 30])
@pytest.mark.parametrize("make", [bare, with_counts])
def test_the_name_of_the_key_changes_nothing(make, width):
    adata, names = make(), ("X_pca", "latent", "spatial", "X_umap")
    points = adata.obsm["X_pca"][:, :width]
    adata.obsm.update(dict.fromkeys(names, points))
    first, *others = (weights(built(adata, use_rep=name)) for name in names)
    assert all((first == other).all() for other in others)
    plain = weights(built(adata, use_rep="latent", depth=False))
    assert (first == plain).all() == (make is bare or width == 2)


def test_positions_are_discounted_if_depth_is_named():
    adata = with_counts(total=_prepared().obs["depth"])
    assert overlap(built(adata, n_pcs=3, depth="obs.total"), built(adata, n_pcs=3)).mean() < 0.9


@pytest.mark.parametrize("place", ["layer", "raw", "logs", "raw logs", "X"])
def test_depth_is_found_wherever_it_is(place):
    whole = prepared()
    adata = AnnData(np.zeros(whole.shape) - 0.5, obs=whole.obs[[]], obsm=bare().obsm)
    adata.obs["total_counts"] = np.ravel(whole.X.sum(axis=1))  # of logs, which is no depth
    if place == "layer":
        adata.layers["mine"] = whole.layers["umis"]
    elif place.startswith("raw"):
        adata.raw = AnnData(whole.X if "logs" in place else whole.layers["umis"])
    else:
        adata.X = whole.X if place == "logs" else whole.layers["umis"]
    np.testing.assert_allclose(
        weights(built(adata)), weights(built(whole, depth="depth")), atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::dsscanpy.CountsWarning")
@pytest.mark.parametrize("column", ["total_counts", "n_counts", "n_genes"])
def test_depth_is_found_in_the_usual_columns(column):
    adata = bare(**{column: _prepared().obs["depth"]})
    np.testing.assert_array_equal(weights(built(adata)), weights(built(adata, depth=column)))


@pytest.mark.filterwarnings("ignore:.*densif")
@pytest.mark.parametrize("options", [{}, {"max_value": 10}, {"zero_center": False}])
def test_counts_are_recovered_from_scaled_values(options):
    adata = AnnData(sparse.csr_matrix(_prepared().X, copy=True), obsm=bare().obsm)
    sc.pp.scale(adata, **options)
    assert overlap(built(adata), built(with_counts())).mean() > 0.95


def test_cells_without_depth_get_one_warning():
    with one_warning(ds.CountsWarning, "`depth=`"):
        built(AnnData(cloud(900, 60), obsm=bare().obsm))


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
    adata = with_counts(total_counts=_prepared().obs["depth"])
    expected, order = built(adata), np.random.default_rng(0).permutation(900)
    moved = adata[order].copy()
    moved.obsm["X_pca"] = moved.obsm["X_pca"].astype(float) * 1e3 + 1e4
    np.testing.assert_allclose(weights(built(moved)), weights(expected)[order][:, order], atol=3e-3)
    adata.obsm["X_pca"][0] = 1e6
    adata.obs.iloc[1, 0] *= 1000
    assert overlap(built(adata), expected).mean() > 0.9
    assert_doubly_stochastic(
        built(with_counts(total_counts=np.full(900, 7.0)), depth="total_counts")
    )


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
    points = points - shift["contrast"][:, None] * moves(reference)
    points *= np.sqrt(1 - 0.65 * (spread.min() / spread) ** 2)
    by_hand = AnnData(obs=saved.obs, obsm={"X_pca": points}, obsp=saved.obsp, uns=saved.copy().uns)
    by_hand.uns["neighbors"]["ds"].update(corrections={}, fingerprint=matrices.fingerprint(points))
    ds.tl.ingest(same := AnnData(shape=(600, 0), obsm=by_hand.obsm), by_hand, obs="log_depth")
    expected = same.obs["log_depth"].to_numpy()
    assert np.median(np.abs(new.obs["log_depth"][:600] - expected)) < 0.001 * expected.std()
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
