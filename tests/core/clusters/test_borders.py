"""The measures of a border, against formulas on cells with a known truth."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from dsscanpy._core.clusters import contrast
from dsscanpy._core.clusters.borders import Partition
from dsscanpy._core.clusters.contrast import Group


def _sides(points, is_first):
    return [Group.of(points, np.flatnonzero(side)) for side in (is_first, ~is_first)]


def _two_clouds(apart, n=4000, width=10, seed=0):
    points, is_first = np.random.default_rng(seed).normal(size=(n, width)), np.arange(n) < n // 2
    points[is_first, 0] += apart
    return points, is_first


@pytest.mark.parametrize(
    ("law", "expected"), [("normal", 2 / np.sqrt(np.pi / 2 - 1)), ("uniform", np.sqrt(12))]
)
def test_the_halves_of_one_population_are_as_far_apart_as_its_law_says(law, expected):
    points = getattr(np.random.default_rng(0), law)(size=(20_000, 5))
    sides = _sides(points, points[:, 0] > np.median(points[:, 0]))
    assert contrast.separation(*sides) == pytest.approx(expected, rel=0.02)


def test_the_line_is_fishers_whatever_the_shape_of_the_clouds():
    points, is_first = _two_clouds(4)
    points = points @ (np.eye(10) + 0.4 * np.random.default_rng(1).normal(size=(10, 10)))
    places = LinearDiscriminantAnalysis().fit_transform(points, is_first)[:, 0]
    ours, theirs = places[is_first], places[~is_first]
    expected = abs(ours.mean() - theirs.mean()) / np.sqrt((ours.var() + theirs.var()) / 2)
    assert contrast.separation(*_sides(points, is_first)) == pytest.approx(expected, rel=0.03)


def test_random_groups_in_many_dimensions_are_not_told_apart():
    points, is_first = _two_clouds(0, n=60, width=50)
    fitted = LinearDiscriminantAnalysis().fit(points, is_first)
    assert fitted.score(points, is_first) > 0.95
    assert contrast.separation(*_sides(points, is_first)) < 0.7


@pytest.mark.parametrize(("apart", "low", "high"), [(0, 0.9, 1), (4, 0.2, 0.4), (8, 0, 0.02)])
def test_the_valley_is_as_deep_as_that_of_two_normal_curves(apart, low, high):
    points, _ = _two_clouds(apart)
    assert low <= contrast.valley(points, *_sides(points, points[:, 0] > apart / 2)) <= high


def test_a_few_stray_cells_that_join_a_group_leave_its_separation():
    points, is_first = _two_clouds(6)
    points = np.vstack([points, np.full((3, 10), 1000)])
    first, second = _sides(points[:-3], is_first)
    strays = Group.of(points, np.arange(len(points))[-3:])
    assert contrast.separation(strays + first, second) == pytest.approx(6, rel=0.05)


def _chain(centres, size=200):
    """Clouds on a line, in which each cell has a tenth of its weight in the next cloud."""
    points = np.random.default_rng(0).normal(size=(size * len(centres), 3))
    points[:, 0] += np.repeat(centres, size)
    weights = sparse.diags([0.1, 0.1], [-size, size], shape=(len(points),) * 2, format="csr")
    return Partition(weights, points, np.repeat(np.arange(len(centres)), size))


def test_a_merged_group_has_the_borders_of_one_that_was_whole_from_the_start():
    partition = _chain([0, 1, 12, 24])
    partition.merge_under(3)
    assert partition.group.tolist() == [0] * 400 + [1] * 200 + [2] * 200
    weights = sparse.diags([0.1, 0.1], [-200, 200], shape=(800, 800), format="csr")
    whole = Partition(weights, partition._points, partition.group)
    found, expected = ([one[2:5] for one in sorted(p.borders)] for p in (partition, whole))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("n_between", "n_pieces"), [(30, 2), (1000, 1)])
def test_cells_between_two_types_join_them_only_if_they_are_many(n_between, n_pieces):
    generator, group = np.random.default_rng(0), np.repeat([0, 1, 2], [1000, n_between, 1000])
    points = generator.normal(size=(len(group), 2))
    points[group == 1, 0] = generator.uniform(1, 5, n_between)
    points[group == 2, 0] += 6
    weights = sparse.csr_matrix(np.full((len(group),) * 2, 1e-4))
    partition = Partition(weights, points, group)
    assert len(set(partition.without_cuts())) == n_pieces
    gaps = {border[:2]: border.gap for border in partition.judged()}
    assert gaps[0, 2] == (n_pieces == 2)


def test_groups_of_different_parents_are_never_merged():
    partition = _chain([0, 0.5, 1, 1.5])
    partition.merge_under(3, within=np.repeat([0, 1], 400))
    assert partition.group.tolist() == [0] * 400 + [1] * 400
