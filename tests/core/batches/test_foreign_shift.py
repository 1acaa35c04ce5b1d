"""A batch is shifted only in directions in which the reference does not vary."""

import numpy as np
import pytest

from dsscanpy._core.batches import foreign_shift
from dsscanpy._core.batches.anchors import Anchors


def sheet(n, seed):
    """Cells that vary in the first two of ten coordinates."""
    draw = np.random.default_rng(seed)
    return draw.normal(0, 0.02, (n, 10)) + np.pad(draw.uniform(-5, 5, (n, 2)), ((0, 0), (0, 8)))


@pytest.mark.parametrize("part", [5, 0], ids=["all", "one half"])
def test_only_the_shift_off_the_references_sheet_is_undone(part):
    new, off = sheet(1500, 1), np.array([0, 0, 2, 0, -1, 0, 0, 0, 0, 0])
    new = new[new[:, 0] < part] + off + np.eye(10)[0]
    shift = foreign_shift.onto(Anchors.of(new, 0), Anchors.of(sheet(1500, 0), 0), 10)
    np.testing.assert_allclose(shift, -off, atol=0.05)


def test_other_cells_of_the_same_kind_are_not_moved_at_all():
    own, target = (Anchors.of(sheet(1500, seed), 0) for seed in (1, 0))
    assert not foreign_shift.onto(own, target, 10).any()
