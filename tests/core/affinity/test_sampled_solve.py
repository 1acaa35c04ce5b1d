"""The linear-time solve of the paper's kernel, and its start from the graph, against dense sums."""

from unittest.mock import patch

import anndata
import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp, softmax

import dsscanpy as ds
from dsscanpy._core import plan, search
from dsscanpy._core.affinity.one_bandwidth import moments, sampled_solve, sampled_tail
from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
from dsscanpy._core.geometry import partition
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.plan import Plan
from dsscanpy._core.search import probes
from dsscanpy._core.sparse import balance
from dsscanpy._core.sparse.edges import Edges

from support import dense
from support.checks import any_warnings, one_warning
from support.small import LISTS, cloud, graph_of

N, EPSILON = 900, 1.0
POINTS = cloud(N, 5)
W, D = dense.scaled(POINTS, EPSILON)
WHOLE = {**LISTS, "unsampled_cells": N}
RING = Edges.between(np.arange(N), np.roll(np.arange(N), 1), N).symmetric()


def problem(forced, bandwidth=EPSILON):
    """The cells, a kernel that is not solved, and its log weights off the ring and the diagonal."""
    with plan.forced(**forced):
        chosen = Plan.for_points(POINTS.shape, "estimators")
    cells = DistinctCells.of_points(POINTS, CellOrder.unchanged(N), chosen, 0)
    f = cells.order.to_solver(EPSILON * np.log(D)) + np.random.default_rng(0).normal(0, 0.3, N)
    logs = (f + f[:, None] - dense.distances(cells.geometry.points)) / bandwidth
    logs[RING.matrix().toarray() | np.eye(N, dtype=bool)] = -1e30
    return cells, Kernel(f, f, bandwidth), logs


@pytest.mark.parametrize("s", [0.5, 2, 3])
@pytest.mark.parametrize("rows", [np.arange(N), np.arange(5, N, 11)], ids=["all", "some"])
def test_tails_over_all_lists_are_the_dense_ones(rows, s):
    cells, kernel, logs = problem(WHOLE)
    found, logs = sampled_tail.of_rows(cells, kernel, RING, s, rows).moments.part(rows), logs[rows]
    mean = (softmax(logs, axis=1) * logs).sum(axis=1)
    variance = (softmax(logs, axis=1) * (logs - mean[:, None]) ** 2).sum(axis=1)
    expected = logsumexp(logs, 1), mean, variance, logsumexp(s * logs, 1), logs.max(axis=1)
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize(("s", "bandwidth"), [(0.02, 0.1), (2, 0.1), (0.005, 0.005)])
def test_far_lists_count_down_to_rounding_in_double_precision(s, bandwidth):
    cells, kernel, _ = problem(WHOLE, bandwidth)  # so narrow that most lists weigh nothing
    f, points = kernel.potential, cells.geometry.points.astype(float)
    logs = (f + f[:, None] - dense.distances(points)) / bandwidth
    logs[RING.matrix().toarray() | np.eye(N, dtype=bool)] = -np.inf
    found = sampled_tail.of_rows(cells, kernel, RING, s, double=True).moments
    np.testing.assert_allclose(found.log_sum, logsumexp(logs, 1), rtol=0, atol=1e-11)
    np.testing.assert_allclose(found.log_power_sum, logsumexp(s * logs, 1), rtol=0, atol=1e-11)


@pytest.mark.parametrize("n_near", [256, 1], ids=["all lists near", "most lists far"])
@pytest.mark.parametrize("rough", [False, True])
def test_a_sample_makes_up_for_the_lists_left_out(rough, n_near):
    cells, kernel, logs = problem(LISTS, bandwidth=30)  # so wide that most of a row is far
    with patch.object(probes, "_FEWEST_CONSIDERED", n_near), patch.object(probes, "_CHOICE", 2):
        found = sampled_tail.of_rows(cells, kernel, RING, 2, rough=rough).moments
    error = found.log_sum - logsumexp(logs, axis=1)
    assert abs(error.mean()) < 0.01
    assert 1e-3 < error.std() < 0.05


def test_a_pass_notices_the_heaviest_entries_of_a_tail():
    cells, kernel, logs = problem(WHOLE)
    found = sampled_tail.of_rows(cells, kernel, RING, 2)
    heaviest = (logs >= np.sort(logs)[:, [-4]]) & (logs > np.log(0.05))
    assert sorted(zip(found.rows, found.columns, strict=True)) == list(
        map(tuple, np.argwhere(heaviest))
    )


@pytest.mark.parametrize("factor", [0.9, 1, 1.1])
def test_moments_carry_a_tail_to_another_bandwidth(factor):
    logs = np.random.default_rng(0).normal(-9, 1, (3, 20_000))
    edges, shift = Edges.of(sparse.csr_matrix(logs)), np.array([-1, 0, 2])
    carried = moments.of_edges(edges, logs.ravel(), 2).rescaled(factor, shift)
    exact = moments.of_edges(edges, (factor * logs + shift[:, None]).ravel(), 2)
    np.testing.assert_allclose(carried, exact, atol=0.2)
    np.testing.assert_allclose(carried.log_sum, exact.log_sum, atol=2e-3)


def test_heavy_entries_that_the_start_lacks_are_found():
    cells, kernel, _ = problem(WHOLE)
    with patch.object(sampled_tail, "of_rows", wraps=sampled_tail.of_rows) as passes:
        solved = sampled_solve.solve(cells, kernel, RING, None)
    pattern = passes.call_args.args[2].matrix().toarray()
    heavy = cells.order.pairs_to_solver(W) > 0.1
    assert heavy.sum() > N / 2
    assert pattern[heavy].all()
    assert solved.residual < sampled_solve.TOLERANCE
    error = solved.kernel.potential - cells.order.to_solver(EPSILON * np.log(D))
    assert np.median(np.abs(error)) < 0.03


def test_only_rows_in_doubt_are_summed_again():
    cells, kernel, _ = problem(WHOLE)
    edges = Edges.of(sparse.csr_matrix(cells.order.pairs_to_solver(W) > 0.01))
    with (
        patch.object(sampled_solve, "_MOST_ROUGH_PASSES", 0),  # or one whole pass may suffice
        patch.object(sampled_solve, "_leeway", return_value=1),
        patch.object(sampled_solve, "_DOUBTFUL", 0.3),
        patch.object(sampled_tail, "of_rows", wraps=sampled_tail.of_rows) as passes,
    ):
        solved = sampled_solve.solve(cells, kernel, edges, None)
    whole = [len(call.args[4]) for call in passes.call_args_list if not call.kwargs["rough"]]
    assert solved.residual < sampled_solve.TOLERANCE
    assert solved.passes > 1
    assert whole[0] == N
    assert max(whole[1:]) < N / 2


@plan.forced(**WHOLE)
def test_a_wide_bandwidth_does_not_magnify_the_tolerance():
    with any_warnings():
        ds.tl.noise(adata := graph_of(POINTS), bandwidth=1e4)
    truth = dense.noise(*dense.scaled(POINTS, 1e4), 1e4, 2)
    assert np.median(np.abs(adata.obs["ds_noise"] - truth)) < 0.1 * np.median(truth)


@pytest.mark.parametrize("most_summed", [100, 1000])
def test_tied_cells_give_no_warning(most_summed):
    # Rounding decides which lists tied cells fall into, so the sample must serve for any of them.
    with plan.forced(**{**LISTS, "all_pairs_sum_cells": most_summed, "near_sample": 450}):
        with any_warnings():
            adata = graph_of(np.eye(250))
        ds.tl.density(adata)
    np.testing.assert_allclose(adata.obs["ds_density"], 1, rtol=0.05)


@pytest.mark.parametrize("forced", [{}, {**LISTS, "all_pairs_sum_cells": 1000}])
@pytest.mark.parametrize("seed", range(3))
def test_ties_are_seen_behind_norms_of_any_size(forced, seed):
    """Orthogonal cells are all equally near, once each one's own part of a distance is gone."""
    generator = np.random.default_rng(seed)
    rotation = np.linalg.qr(generator.normal(size=(250, 250)))[0]
    points = np.exp(1.5 * generator.normal(size=(250, 1))) * rotation
    with plan.forced(**forced):
        with any_warnings():
            adata = graph_of(points)
        ds.tl.density(adata)
    np.testing.assert_allclose(adata.obs["ds_density"], 1, rtol=1e-3)


def test_three_cells_are_tied_though_one_has_a_far_larger_potential():
    adata = graph_of(np.array([[12.0, -1], [-1, 0], [-1, -1]]), n_neighbors=3)
    ds.tl.density(adata)
    np.testing.assert_allclose(adata.obs["ds_density"], 1, rtol=1e-3)


def cross(n_dims):
    return np.vstack([np.eye(n_dims), -np.eye(n_dims)])


@pytest.mark.parametrize("bandwidth", ["adaptive", "global"])
@pytest.mark.parametrize(
    "points",
    [
        np.vstack([cross(2), np.zeros(2)]),
        np.indices((3, 3)).reshape(2, -1).T,
        np.vstack([cross(3), [-5, -11, -11]]),
        np.vstack([cross(10), 5 * np.eye(10)[:2]]),
    ],
    ids=["plus", "grid", "far cell", "flat"],
)
def test_more_ties_than_the_perplexity_do_not_drive_the_bandwidth_to_nothing(points, bandwidth):
    with any_warnings():
        adata = graph_of(points, bandwidth=bandwidth, n_neighbors=4)
        ds.tl.noise(adata)
        ds.tl.density(adata)
    epsilon = adata.uns["neighbors"]["ds"]["tools"]["noise"]["bandwidth"]
    # The documented noise, solved for the potentials, must give rows that sum to 1.
    width = (len(points) - 1) * adata.obs["ds_density"].to_numpy()
    f = adata.obs["ds_noise"].to_numpy() - epsilon * np.log(width) / 2
    log_weights = (f + f[:, None] - dense.distances(points)) / epsilon
    np.fill_diagonal(log_weights, -np.inf)
    np.testing.assert_allclose(logsumexp(log_weights, axis=1), 0, atol=1e-4)


def test_a_few_rows_are_mended_without_solving_for_all():
    edges, off = Edges.of(graph := sparse.csr_matrix(W)), np.zeros(N)
    off[[3, 400, 401]] = 0.5, -0.6, 0.7
    logs = edges.shifted(np.log(graph.data), off, off)
    with patch.object(balance, "_direction", wraps=balance._direction) as solves:
        u, residual = balance.balance(edges, logs, 0.05)
    assert 0 < max(call.args[0].n for call in solves.call_args_list) < N / 5
    assert residual < 0.05
    np.testing.assert_allclose(u, -off, atol=0.05)


def test_rows_with_tails_are_solved_without_holding_all_weights():
    heavy, off = sparse.csr_matrix(W * (W > 0.01)), np.random.default_rng(0).normal(0, 0.3, N)
    edges, tail = Edges.of(heavy), W.sum(axis=1, where=W <= 0.01)
    logs = edges.shifted(np.log(heavy.data), off, off)
    with patch.object(balance, "_direction", wraps=balance._direction) as solves:
        u, residual = balance.balance(edges, logs, 0.02, np.log(tail) + 1.3 * off, 1.3, start=0.2)
    assert all(call.args[0].n < N / 5 for call in solves.call_args_list)
    assert residual < 0.02
    assert np.quantile(np.abs(u + off), 0.95) < 0.02


@pytest.mark.parametrize("n_copies", [0, 40])
@pytest.mark.parametrize(
    ("forced", "error"),
    [(LISTS, 0.05), ({**LISTS, "all_pairs_sum_cells": 1000}, 1e-5)],
    ids=["sampled", "all pairs"],
)
def test_the_estimators_start_from_a_saved_graph(forced, error, n_copies, tmp_path):
    with plan.forced(**forced):
        with any_warnings():
            graph_of(np.r_[POINTS, POINTS[:n_copies]]).write_h5ad(tmp_path / "graph.h5ad")
        adata = anndata.read_h5ad(tmp_path / "graph.h5ad")
        with (
            patch.object(partition, "_groups") as splits,
            patch.object(search, "heaviest", wraps=search.heaviest) as searches,
        ):
            ds.tl.noise(adata, bandwidth=EPSILON)
            ds.tl.density(adata, bandwidth=EPSILON)
    assert not splits.called
    assert searches.call_count <= (forced is not LISTS)  # all pairs search for a missed entry
    noise, density = (adata.obs[name].to_numpy()[:N] for name in ("ds_noise", "ds_density"))
    assert np.median(np.abs(noise - dense.noise(W, D, EPSILON, 2))) < error
    assert np.median(np.abs(density / dense.density(W, 2) - 1)) < error


@pytest.mark.parametrize(
    "damage",
    [lambda _: None, lambda x: np.r_[x, x], lambda x: 2 * x, lambda x: x - 1, lambda x: x + 0.5],
    ids=["missing", "long", "gaps", "negative", "fractions"],
)
@plan.forced(**LISTS, reorder_cells=100)
def test_a_graph_serves_without_sound_lists(damage):
    sound, damaged = graph_of(POINTS), graph_of(POINTS)
    record = damaged.uns["neighbors"]["ds"]
    record["list_of_cell"] = damage(record["list_of_cell"])
    for adata in (sound, damaged):
        ds.tl.noise(adata, bandwidth=EPSILON)
        ds.tl.diffmap(adata, 4)
    assert np.median(np.abs(sound.obs["ds_noise"] - damaged.obs["ds_noise"])) < 0.03
    np.testing.assert_allclose(sound.obsm["X_diffmap"], damaged.obsm["X_diffmap"], atol=1e-4)


@plan.forced(**LISTS, median_rows=300)
def test_the_automatic_bandwidth_gives_the_dense_rows_their_perplexity():
    ds.tl.noise(adata := graph_of(POINTS))
    rows = dense.scaled(POINTS, adata.uns["neighbors"]["ds"]["tools"]["noise"]["bandwidth"])[0]
    entropy = -(rows * np.log(np.maximum(rows, 1e-300))).sum(axis=1)
    assert np.exp(np.median(entropy)) == pytest.approx(100, rel=0.07)


@pytest.mark.parametrize("seed", range(3))
@plan.forced(**LISTS)
def test_far_outliers_find_their_partners_in_any_list(seed):
    generator = np.random.default_rng(seed)
    points = 3 * generator.normal(size=(8, 20))[np.arange(N) % 8] + cloud(N, 20)
    points[:10] = 1e4 * generator.normal(size=(10, 20))
    with any_warnings():
        adata = graph_of(points)
    ds.tl.noise(adata)
    solved = adata.uns["neighbors"]["ds"]["scalings"]["automatic"]
    f = solved["potential"]
    logs = (f + f[:, None] - dense.distances(points)) / solved["bandwidth"]
    np.fill_diagonal(logs, -np.inf)
    assert np.abs(logsumexp(logs[:10], axis=1)).max() < 0.3


@plan.forced(**WHOLE)
def test_even_noise_is_solved_more_closely():
    generator = np.random.default_rng(0)
    points = np.sin(np.outer(generator.random(N), generator.normal(0, 3, 20)))
    points += generator.normal(0, 0.003, points.shape)
    ds.tl.noise(adata := graph_of(points))
    epsilon = adata.uns["neighbors"]["ds"]["tools"]["noise"]["bandwidth"]
    truth = dense.noise(*dense.scaled(points, epsilon), epsilon, 2)
    assert np.std(adata.obs["ds_noise"] - truth) < 0.01 * epsilon


@pytest.mark.parametrize("estimator", [ds.tl.noise, ds.tl.density])
@pytest.mark.parametrize(("bandwidth", "verdict"), [(1e-4, "small"), (1e9, "large")])
def test_the_estimators_warn_of_a_useless_bandwidth(estimator, bandwidth, verdict):
    pairs = np.repeat(POINTS[:50], 2, axis=0) + 0.01 * POINTS[100:200]
    adata = graph_of(pairs)
    with one_warning(ds.GraphWarning, f"{bandwidth:.3g}", "of 100 cells", f"too {verdict}"):
        estimator(adata, bandwidth=bandwidth)
