"""Block work gives the same on any threads, and can be interrupted."""

import numpy as np
import scanpy as sc

from dsscanpy._core import plan
from dsscanpy._core.sparse import edges

from support.checks import snapshot
from support.small import LISTS, analysed, counts


@plan.forced(**LISTS, block_entries=5000, dense_eigen_cells=0)
def test_repeatable_on_any_threads_and_without_the_global_generator(monkeypatch):
    monkeypatch.setattr(edges, "_SPAN_ENTRIES", 2000)  # so that the threads have several to share
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = analysed(counts(700, 100))
    sc.settings.n_jobs = 1
    assert snapshot(analysed(counts(700, 100))) == snapshot(first)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
