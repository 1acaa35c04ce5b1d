"""The parts of the search, against sorting and plain distances."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dsscanpy as ds
from dsscanpy._core import plan, search
from dsscanpy._core.geometry import near_centres
from dsscanpy._core.geometry.distances import DistanceMatrix
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.geometry.panels import Panel
from dsscanpy._core.plan import Plan
from dsscanpy._core.search import brute_force, probes, shared_neighbors
from dsscanpy._core.search.ranking import BestColumns, Ranking
from dsscanpy._core.search.shortlists import Shortlists
from dsscanpy._core.sparse.edges import Edges

from support.checks import one_warning
from support.small import LISTS, cloud, graph_of

DRAWS = {
    "plain": lambda generator, shape: generator.normal(size=shape),
    "tied": lambda generator, shape: generator.integers(3, size=shape).astype(float),
    "all equal": lambda _, shape: np.ones(shape),
    "falling": lambda generator, shape: -np.sort(generator.random(shape)),
    "of any scale": lambda generator, shape: np.exp(generator.normal(0, 40, shape)),
    "mostly out of reach": lambda generator, shape: np.where(
        generator.random(shape) < 0.97, np.inf, generator.random(shape)
    ),
}


def partitioned(points, known=None):
    with plan.forced(**LISTS):
        chosen = Plan.for_points(points.shape, "adaptive graph")
    return DistinctCells.of_points(points, CellOrder.unchanged(len(points)), chosen, 0, known)


@pytest.mark.parametrize("k", [1, 8, 45, 200])
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_shortlists_keep_what_sorting_would(draw, k):
    costs = draw(np.random.default_rng(0), (333, 333))
    best = brute_force.all_rows(DistanceMatrix(costs), Ranking.of(np.zeros(333), 0.5), k)
    np.fill_diagonal(costs, np.inf)
    np.testing.assert_array_equal(np.sort(best.scores), np.sort(costs)[:, :k])
    for row, columns, scores in zip(costs, best.columns, best.scores, strict=True):
        np.testing.assert_array_equal(np.where(columns >= 0, row[columns], np.inf), scores)
        assert len(set(columns[columns >= 0])) == np.isfinite(scores).sum()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 7, 50])
def test_all_lists_give_the_plain_scores_far_from_the_origin(width, dtype):
    generator = np.random.default_rng(0)
    cells = partitioned((generator.normal(size=(501, width)) + 300).astype(dtype))
    points, f, e = cells.geometry.points, generator.random(501), 1 + generator.random(501)
    scores = (cdist(points, points, "sqeuclidean") - f - f[:, None]) / (e + e[:, None])
    np.fill_diagonal(scores, np.inf)
    best = search.heaviest(cells, Ranking.of(f, e), 20, "all lists")
    np.testing.assert_allclose(np.sort(best.scores), np.sort(scores)[:, :20], atol=1e-4)
    np.testing.assert_allclose(best.scores, np.take_along_axis(scores, best.columns, 1), atol=1e-4)


def test_a_row_probes_its_own_list_and_the_nearest():
    geometry, rows = partitioned(cloud(800, 6)).geometry, np.arange(3, 800, 7)
    homes = probes.Homes.of(geometry, rows, probes.around(geometry, 5))
    chosen = homes.known[probes.nearest(geometry.outline, homes, geometry.points[rows], 5)[0]]
    own = np.repeat(np.arange(len(geometry.lists)), np.diff(geometry.lists.offsets))[rows]
    distances = cdist(geometry.points[rows], geometry.lists.centres)
    distances[np.arange(len(rows)), own] = -1
    np.testing.assert_array_equal(chosen[:, 0], own)
    np.testing.assert_array_equal(np.sort(chosen), np.sort(np.argsort(distances)[:, :5]))


@pytest.mark.parametrize(("n", "least"), [(900, 1), (12_000, 0.99)])
def test_each_list_knows_the_lists_around_it(n, least):
    centres = cloud(n, 6)
    near, truth = near_centres.table(centres, 20), np.argsort(cdist(centres[::9], centres))[:, :20]
    np.testing.assert_array_equal(near[:, 0], np.arange(n))
    assert np.mean([np.isin(*both) for both in zip(truth, near[::9], strict=True)]) >= least


def test_new_cells_find_their_list_without_trying_all():
    points, centres = cloud(3000, 6, seed=1), cloud(24_000, 6)
    with patch.object(near_centres, "nearest_centre", wraps=near_centres.nearest_centre) as calls:
        homes = near_centres.homes(points, centres)
    assert max(len(call.args[1]) for call in calls.call_args_list) < 6000
    assert np.mean(homes == cdist(points, centres).argmin(axis=1)) > 0.95


@pytest.mark.parametrize("shift", [0, 300])
def test_pairs_that_share_a_neighbour_are_found_as_by_dense_matrices(shift, monkeypatch):
    monkeypatch.setattr(shared_neighbors, "_MOST_PAIRS", 1000)
    generator, cells = np.random.default_rng(0), partitioned(cloud(700, 20) + shift)
    points, f, e = cells.geometry.points, generator.random(700), 1 + generator.random(700)
    scores = (cdist(points, points, "sqeuclidean") - f - f[:, None]) / (e + e[:, None])
    columns = (np.arange(700)[:, None] + generator.permutation(699)[:12] + 1) % 700
    best = BestColumns(columns.astype(np.int32), np.take_along_axis(scores, columns, 1))
    known = Edges.directed(best.columns, 700).symmetric()
    found = shared_neighbors.missing(
        cells, Ranking.of(f, e), shared_neighbors.Close.of(best), known
    )
    bar, listed = np.sort(best.scores)[:, [5]], np.zeros((700, 700), bool)
    np.put_along_axis(listed, columns, best.scores <= bar, axis=1)
    close = (listed | listed.T).astype(float)
    expected = (close @ close > 0) & (scores < np.maximum(bar, bar.T)) & ~np.eye(700, dtype=bool)
    np.testing.assert_array_equal(found.matrix().toarray(), expected & ~known.matrix().toarray())


def test_a_short_search_is_completed_from_shared_neighbours():
    points = np.random.default_rng(0).normal(size=(5000, 40))
    exact = graph_of(points).obsp["distances"] > 0
    with plan.forced(**LISTS, widest_scan=0):  # The lists alone find under 0.7.
        assert exact.multiply(graph_of(points).obsp["distances"] > 0).sum() > 0.9 * exact.sum()


def test_four_times_the_lists_take_about_four_times_the_comparisons():
    def compared(n):
        with patch.object(near_centres, "cdist", wraps=cdist) as calls:
            near_centres.table(cloud(n, 3), 20)
        return sum(len(call.args[0]) * len(call.args[1]) for call in calls.call_args_list)

    assert compared(24_000) < 5 * compared(6_000)


def test_a_cloud_of_noise_is_searched_more_widely(monkeypatch):
    monkeypatch.setattr(shared_neighbors, "_MOST_PAIRS", 0)  # In so few cells, those would suffice.
    points = np.random.default_rng(0).normal(size=(5000, 40))
    exact = graph_of(points).obsp["distances"] > 0

    def found(**limits):
        with plan.forced(**LISTS, **limits):
            return exact.multiply(graph_of(points).obsp["distances"] > 0).sum() / exact.sum()

    with one_warning(ds.ConvergenceWarning, "exact search"):
        assert found(widest_scan=0) < 0.7
    assert found() > 0.88


def test_costs_do_not_depend_on_where_the_arrays_lie():
    points, centres = (cloud(n, 50, seed=n).astype(np.float32) for n in (60, 2))
    homes = probes.Homes(np.arange(60), np.array([0, 60]), np.array([[1, 0]], "i4"), np.arange(2))

    def costs(gap):
        room, best = np.zeros(5000, np.float32), Shortlists.empty(60, 1, np.float32)
        room[:100], sources = centres.ravel(), room[100 + gap : 400 + gap].reshape(6, 50)
        panel = Panel.with_room(2, points, np.float32)._replace(sources=sources)
        arrays = points, homes.rows.astype("i4"), room[:100].reshape(2, 50), np.zeros(60)
        probes._offer_centres(best, panel, homes, *arrays, np.ones_like(panel.column_term))
        return best.best()[1].ravel()

    np.testing.assert_allclose(2 * costs(0), cdist(points, centres)[:, 0] ** 2, rtol=1e-5)
    np.testing.assert_array_equal(costs(0), costs(4000))


def test_a_partition_is_restored_from_each_cells_list():
    points = cloud(800, 6)
    first = partitioned(points)
    again = partitioned(points, first.list_of_cell)
    np.testing.assert_array_equal(again.order.cell_of_row, first.order.cell_of_row)
    np.testing.assert_array_equal(again.geometry.lists.centres, first.geometry.lists.centres)


@pytest.mark.parametrize("n_among", [4, 300])
def test_the_plain_nearest_of_other_points(n_among):
    points, among = cloud(700, 6).astype(np.float32), cloud(n_among, 6, seed=1).astype(np.float32)
    expected = np.argsort(cdist(points, among))[:, :15]
    np.testing.assert_array_equal(
        np.sort(brute_force.nearest(points, among, 15)), np.sort(expected)
    )
