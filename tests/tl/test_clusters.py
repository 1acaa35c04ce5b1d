"""`tl.clusters` on cells with a known truth, with scanpy's tools, and on graphs that it refuses."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import dsscanpy as ds
from dsscanpy._core import plan

from support import makers, scores, studies
from support.checks import any_warnings, refused
from support.small import cloud, graph_of, with_rep

LEVELS = ["ds_clusters_coarse", "ds_clusters", "ds_clusters_fine"]


def _clustered(counts, batch_key=None):
    return ds.tl.clusters(studies.with_graph(counts, batch_key), copy=True)


def _of_points(points, **options):
    with any_warnings():
        return ds.tl.clusters(graph_of(points, **options), copy=True)


def _are_the_labels(adata, column="ds_clusters"):
    return adjusted_rand_score(adata.obs["label"], adata.obs[column]) > 0.99


def _borders(adata, level):
    table = adata.uns["ds_clusters"]["borders"]
    return table[table["level"] == level]


@pytest.fixture(scope="module")
def mixed():
    """A trajectory and two types that lie apart."""
    return _clustered(ds.datasets.simulated_counts(1500, 600, n_clusters=2, trajectory_share=0.7))


@pytest.fixture(scope="module")
def blood():
    return _clustered(ds.datasets.pbmc68k_counts())


@pytest.mark.parametrize("dispersion", [0, 0.5])
@pytest.mark.parametrize("sizes", [[200], [1500], [100, 60, 40], [700, 500, 300]])
def test_pure_types_give_one_cluster_each_at_every_level(sizes, dispersion):
    adata = _clustered(makers.pure_types(sizes, dispersion))
    for column in LEVELS:
        assert adata.obs[column].nunique() == len(sizes)
        assert _are_the_labels(adata, column)
    assert _borders(adata, "default")["gap"].all()


@pytest.mark.parametrize(("n", "dispersion"), [(200, 0.3), (3000, 0)])
def test_a_type_of_ten_cells_keeps_its_cluster(n, dispersion):
    adata = _clustered(makers.pure_types([n, 10], dispersion, seed=1))
    assert adata.obs["ds_clusters"].tolist() == ["0"] * n + ["1"] * 10


def test_a_small_type_that_leiden_overlooks_among_many_is_found_inside_its_cluster():
    generator = np.random.default_rng(0)
    label = np.repeat(np.arange(41), [12, *[100] * 40])
    centres = 30 * generator.normal(size=(41, 20))
    centres[0] = centres[1] + 6.5 * np.eye(20)[0]
    adata = _of_points(centres[label] + generator.normal(size=(len(label), 20)))
    assert scores.rare_f1([scores.leiden(adata)(1, 0)], label == 0) < 0.5
    assert scores.label_f1(label, adata.obs["ds_clusters"]) > 0.99


@pytest.mark.parametrize("n_far", [1, 3])
def test_far_cells_do_not_merge_types(n_far):
    points = np.random.default_rng(0).normal(size=(1000 + n_far, 10))
    points[:500] += 4
    points[1000:] += 300
    cluster = _of_points(points).obs["ds_clusters"]
    assert adjusted_rand_score(np.arange(1000) < 500, cluster[:1000]) == 1


def test_a_continuum_is_cut_into_stretches_that_the_coarse_level_joins(mixed):
    on_path = mixed.obs[mixed.obs["pseudotime"].notna()]
    assert on_path["ds_clusters_coarse"].nunique() == 1
    assert mixed.obs["ds_clusters_coarse"].nunique() == 3
    by_cluster = on_path.groupby("ds_clusters", observed=True)["pseudotime"]
    assert len(by_cluster) >= 4
    assert by_cluster.std().max() < on_path["pseudotime"].std() / 2
    borders = _borders(mixed, "default")
    is_inside = borders[["first", "second"]].isin(list(by_cluster.groups)).all(axis=1)
    assert borders["gap"].tolist() == (~is_inside).tolist()


def test_the_levels_are_nested_numbered_by_size_and_described_by_the_tree(blood):
    tree, above = blood.uns["ds_clusters"]["tree"], None
    for level, column, least in zip(
        ("coarse", "default", "fine"), LEVELS, (3, 3, 2.5), strict=True
    ):
        cluster, rows = blood.obs[column], tree[tree["level"] == level]
        sizes = cluster.value_counts(sort=False)
        assert list(sizes.index) == rows["cluster"].tolist() == [str(k) for k in range(len(sizes))]
        assert sizes.tolist() == rows["n_cells"].tolist() == sorted(sizes, reverse=True)
        if above is not None:
            assert rows["parent"].to_numpy(str)[cluster.cat.codes].tolist() == above.tolist()
            assert len(sizes) > above.nunique()
        assert rows["support"].min() >= least
        above = cluster


def test_a_borders_link_is_the_weight_that_crosses_it(blood):
    weights, cluster = blood.obsp["connectivities"].toarray(), blood.obs["ds_clusters"].to_numpy()
    for border in _borders(blood, "default").itertuples():
        first, second = cluster == border.first, cluster == border.second
        crossing = weights[first][:, second].sum() / min(first.sum(), second.sum())
        assert border.link == pytest.approx(crossing, abs=1e-5)


def test_the_confidence_says_how_often_a_second_draw_lands_in_the_cluster():
    counts = ds.datasets.simulated_counts(2000, 500, trajectory_share=1, median_depth=1500)
    first, rest = makers.split_molecules(counts, 0.5)
    first, second = _clustered(first), anndata.AnnData(rest, var=counts.var)
    ds.tl.ingest(second, first, obs="ds_clusters", align=False)
    again = second.obs["ds_clusters"].to_numpy() == first.obs["ds_clusters"].to_numpy()
    confidence = first.obs["ds_clusters_confidence"].to_numpy()
    for low, high in [(0, 0.7), (0.7, 0.95), (0.95, 1)]:
        cells = (low < confidence) & (confidence <= high)
        assert cells.sum() > 100
        assert again[cells].mean() == pytest.approx(confidence[cells].mean(), abs=0.1)


def test_a_seed_gives_the_same_result_on_any_number_of_threads():
    adata, runs = graph_of(makers.noisy_points("solid", 3000).X), []
    for threads, seed in [(1, 1), (2, 1), (2, 2)]:
        sc.settings.n_jobs = threads
        runs.append(ds.tl.clusters(adata, random_state=seed, copy=True).obs)
    pd.testing.assert_frame_equal(runs[0], runs[1], check_exact=True)
    assert not runs[1].equals(runs[2])


def test_the_knots_of_large_data_keep_the_types():
    with plan.forced(leiden_knots=20):
        assert _are_the_labels(_clustered(makers.pure_types([800, 400, 200, 10])))


def test_corrected_components_give_types_and_not_batches():
    cells = makers.with_batches(makers.pure_types([300] * 3), np.arange(900) % 2)
    assert _clustered(cells).obs["ds_clusters"].nunique() == 6
    assert _are_the_labels(_clustered(cells, "batch"))


def test_someone_elses_components_and_a_subset_that_is_analysed_again():
    adata = makers.pure_types([300] * 3)
    makers.scanpy_pca(adata)
    ds.pp.neighbors(adata)
    ds.tl.clusters(adata)
    assert _are_the_labels(adata)
    part = adata[adata.obs["label"] != "0"].copy()
    with refused(part, ds.StaleGraphError, "ds.pp.neighbors"):
        ds.tl.clusters(part)
    ds.pp.pca(part)
    ds.pp.neighbors(part)
    ds.tl.clusters(part)
    assert list(part.obs["ds_clusters"].cat.categories) == ["0", "1"]
    assert _are_the_labels(part)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda points: points + 1000, {}),
        (lambda points: points * 1e-8, {}),
        (lambda points: np.repeat(points[::3], 3, axis=0), {}),
        (lambda points: np.vstack([points[:240], np.repeat(points[240::2], 2, axis=0)]), {}),
        (lambda points: np.hstack([points, cloud(300, 600, seed=1) / 3]), {}),
        (lambda points: sparse.csr_matrix(np.hstack([points, np.zeros((300, 600))])), {}),
        (lambda points: points, {"metric": "cosine"}),
        (lambda points: points, {"bandwidth": "global"}),
    ],
)
def test_a_graph_in_pieces_gives_its_pieces_on_any_coordinates(change, options):
    piece = np.repeat([0, 1, 2], [150, 90, 60])
    points = np.random.default_rng(0).normal(size=(300, 30)) + 40 * np.eye(30)[piece]
    adata = _of_points(change(points), **options)
    assert adata.obs["ds_clusters"].cat.codes.tolist() == piece.tolist()
    assert adata.obs["ds_clusters_confidence"].min() > 0.95


@pytest.mark.parametrize("n", [3, 4, 9, 30])
def test_a_few_cells_of_one_kind_are_one_cluster(n):
    adata = _of_points(cloud(n, 20))
    assert (adata.obs[LEVELS] == "0").all(axis=None)


def test_scanpys_tools_take_the_clusters(mixed):
    adata = mixed.copy()
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "ds_clusters")
    sc.tl.paga(adata, "ds_clusters")
    n_clusters = adata.obs["ds_clusters"].nunique()
    assert len(adata.uns["rank_genes_groups"]["names"].dtype.names) == n_clusters
    joined = adata.uns["paga"]["connectivities"].toarray()
    for border in _borders(adata, "default").query("link > 0.05").itertuples():
        assert joined[int(border.first), int(border.second)] > 0


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("sizes", [[100], [100, 100]])
def test_the_record_is_saved_whole(tmp_path, suffix, sizes):
    adata, path = _clustered(makers.pure_types(sizes)), tmp_path / f"cells.{suffix}"
    with any_warnings():
        getattr(adata, f"write_{suffix}")(path)
    saved = getattr(anndata, f"read_{suffix}")(path).uns["ds_clusters"]
    for name in ("tree", "borders"):
        assert saved[name].to_csv() == adata.uns["ds_clusters"][name].to_csv()


def test_other_keys_leave_the_default_ones_alone():
    adata = graph_of(cloud(), key_added="other")
    ds.tl.clusters(adata, neighbors_key="other", key_added="mine")
    endings = ["", "_coarse", "_fine", "_confidence"]
    assert set(adata.obs) == {f"mine_clusters{ending}" for ending in endings}
    assert adata.uns["mine_clusters"]["params"] == {"random_state": 0, "neighbors_key": "other"}


def test_refusals():
    adata = with_rep(points := cloud())
    with refused(adata, ds.InputError, "no graph", "ds.pp.neighbors"):
        ds.tl.clusters(adata)
    ds.pp.neighbors(adata, distances=cdist(points, points))
    with refused(adata, ds.InputError, "distances", "use_rep"):
        ds.tl.clusters(adata)
    ds.pp.neighbors(adata, use_rep="rep", key_added="ds_clusters")
    with refused(adata, ds.KeyClashError, "ds_clusters", "neighbour graph"):
        ds.tl.clusters(adata, neighbors_key="ds_clusters")
    sc.pp.neighbors(adata, use_rep="rep")
    with refused(adata, ds.StaleGraphError, "another tool", "ds.pp.neighbors"):
        ds.tl.clusters(adata)
