"""The cells that stand for the lists which a row does not sum whole."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.geometry.held import Outline
    from dsscanpy._core.geometry.partition import Lists
    from dsscanpy._core.plan import Limits
    from dsscanpy._core.search.probes import Task

# The sample is even out to this many times the cells that are summed whole, since any list that
# near holds some row's mass.
_EVEN_SAMPLE = 3
# Beyond, the sampled share falls with this power of the rank. Above 1, the sample is bounded.
_DECAY = 1.7


class Sample(NamedTuple):
    """Home `k` has the sorted `cells[starts[k]:starts[k + 1]]`, each for so many others.

    Among those, `spans[k, j]` are the bounds of the ones from the list `Homes.known[j]`.
    """

    cells: Array
    points: Array
    stands_for: Array
    starts: Array
    spans: Array

    @classmethod
    def of(cls, task: Task, cloud: Outline, limits: Limits) -> Sample:
        """Draw the same in every pass."""
        homes, n_far = task.homes, min(limits.farthest_sample, len(cloud.spread))
        near, width = homes.known[homes.near], homes.near.shape[1]
        draws = np.stack([np.random.default_rng(k).random(2 * width + n_far) for k in near[:, 0]])
        rounding, place, far = np.split(draws, [width, 2 * width], axis=1)
        runs = (
            (*_of_near_lists(cloud.lists, near, rounding, place, limits), homes.near),
            (*_of_the_rest(cloud, near, far), np.full(far.shape, -1)),
        )
        fields = [np.hstack(both) for both in zip(*runs, strict=True)]
        order = np.argsort(fields[0], axis=1)
        first, taken, stands_for, of_list = (np.take_along_axis(f, order, axis=1) for f in fields)
        ends, spans = taken.cumsum(axis=1), np.zeros((len(near), len(homes.known) + 1, 2), np.int64)
        spans[np.arange(len(near))[:, None], of_list] = np.stack([ends - taken, ends], axis=2)
        starts, taken = np.append(0, ends[:, -1].cumsum()), taken.ravel()
        cells = np.repeat(first.ravel() - taken.cumsum() + taken, taken) + np.arange(starts[-1])
        is_far = np.repeat(of_list < 0, taken)
        points = task.held.take(np.where(is_far, task.held.starts[0], cells))
        points[is_far] = cloud.spread[cells[is_far] // cloud.stride]
        return cls(cells.astype(np.int32), points, np.repeat(stands_for, taken), starts, spans)


def _of_near_lists(
    lists: Lists, near: Array, rounding: Array, place: Array, limits: Limits
) -> tuple[Array, Array, Array]:
    """Lists are in random order, so a run is a fair sample of one."""
    sizes = lists.offsets[near + 1] - lists.offsets[near]
    even, closer = _EVEN_SAMPLE * limits.unsampled_cells, np.cumsum(sizes, axis=1) - sizes
    rate = limits.near_sample / even * (even / np.maximum(closer, even)) ** _DECAY
    rate = np.minimum(np.maximum(rate, limits.farthest_sample / lists.offsets[-1]), 1)
    taken = np.minimum(sizes, (rate * sizes + rounding).astype(np.int64))
    # The own list is summed whole anyway. With one cell of it, no sample is empty.
    taken[:, 0] = 1
    first = lists.offsets[near] + (place * (sizes - taken + 1)).astype(np.int64)
    return first, taken, np.where(rate * sizes >= 1, sizes / taken.clip(1), 1 / rate)


def _of_the_rest(cloud: Outline, near: Array, draws: Array) -> tuple[Array, Array, Array]:
    """One cell of each equal stretch. Cells are in the tree's order, so each branch has some."""
    bounds = np.arange(draws.shape[1] + 1) * len(cloud.spread) // draws.shape[1]
    cells = (bounds[:-1] + (draws * np.diff(bounds)).astype(np.int64)) * cloud.stride
    of_home = len(cloud.lists) * np.arange(len(near))[:, None]
    is_far = ~np.isin(cloud.lists.holding(cells) + of_home, near + of_home, kind="sort")
    return cells, is_far.astype(np.int64), np.tile(np.diff(bounds) * cloud.stride, (len(near), 1))
