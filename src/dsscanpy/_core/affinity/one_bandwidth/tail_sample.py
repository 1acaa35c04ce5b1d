"""The cells that stand for the lists which a row does not sum whole."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.geometry.partition import Lists
    from dsscanpy._core.plan import Limits
    from dsscanpy._core.search.probes import Homes

# The sample is even out to this many times the cells that are summed whole, since any list that
# near holds some row's mass.
_EVEN_SAMPLE = 3
# Beyond, the sampled share falls with this power of the rank. Above 1, the sample is bounded.
_DECAY = 1.7


class Sample(NamedTuple):
    """For each home, runs of cells in order: from which on, how many, and for how many each.

    `of_list` is a run's place in `Homes.known`, or -1 if its list is not near the home.
    """

    first: Array
    taken: Array
    stands_for: Array
    of_list: Array

    @classmethod
    def of(cls, lists: Lists, homes: Homes, limits: Limits) -> Sample:
        """Draw the same in every pass."""
        near, n_far = homes.known[homes.near], min(limits.farthest_sample, lists.offsets[-1])
        width = near.shape[1]
        draws = np.stack([np.random.default_rng(k).random(2 * width + n_far) for k in near[:, 0]])
        rounding, place, far = np.split(draws, [width, 2 * width], axis=1)
        parts = (
            (*_of_near_lists(lists, near, rounding, place, limits), homes.near),
            (*_of_the_rest(lists, near, far), np.full(far.shape, -1)),
        )
        joined = [np.hstack(both) for both in zip(*parts, strict=True)]
        order = np.argsort(joined[0], axis=1)
        return cls(*(np.take_along_axis(field, order, axis=1) for field in joined))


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


def _of_the_rest(lists: Lists, near: Array, draws: Array) -> tuple[Array, Array, Array]:
    """One cell of each equal stretch. Cells are in the tree's order, so each branch has some."""
    bounds = np.arange(draws.shape[1] + 1) * lists.offsets[-1] // draws.shape[1]
    cells = bounds[:-1] + (draws * np.diff(bounds)).astype(np.int64)
    of_home = len(lists) * np.arange(len(near))[:, None]
    is_far = ~np.isin(lists.holding(cells) + of_home, near + of_home, kind="sort")
    return cells, is_far.astype(np.int64), np.broadcast_to(np.diff(bounds), cells.shape)
