"""The change that a region would show only because the conditions differ in depth.

Deep cells lie in the middle of their type and shallow ones on its rim, so a graph of very many
cells still sorts them a little. The cells of one sample show how strongly each region does that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.affinity.adaptive import depth_term
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from dsscanpy._core.abundance.count_model import CountModel

# The means of samples and of clusters are taken out in turn, this often.
_ROUNDS = 3
# Log depth counts as having at least this variance within a sample, which keeps 0 / 0 away.
_LEAST_VARIANCE = 0.01


class Depths(NamedTuple):
    """The cells' depth in one modality, and their components in it."""

    depth: Array
    components: Array


class DepthSorting(NamedTuple):
    """Each sample's log depth; and by width, the slope of a region's log share on log depth."""

    of_sample: Array
    slopes: list[Array]

    @classmethod
    def of(
        cls, cells: Depths, sample: Array, cluster: Array, means: Sequence[Callable[[Array], Array]]
    ) -> DepthSorting:
        """Depth that follows clusters or components is biology."""
        left, of_sample = np.log(cells.depth), np.zeros(sample.max() + 1)
        for _ in range(_ROUNDS):
            left -= (np.bincount(cluster, left) / np.bincount(cluster))[cluster]
            of_sample += (step := np.bincount(sample, left) / np.bincount(sample))
            left -= step[sample]
        left = depth_term.unexplained(np.exp(left), cells.components)
        left /= max(left.var(), _LEAST_VARIANCE)
        return cls(of_sample, [mean(left[:, None])[:, 0] for mean in means])

    def effects(self, width: int, model: CountModel) -> Array:
        """What that gives each cell's region in this model's comparison."""
        gap = model.regression.contrast @ self.of_sample[model.comparison.samples]
        return gap * self.slopes[width]
