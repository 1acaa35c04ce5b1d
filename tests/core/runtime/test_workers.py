"""Block work gives the same on any threads, and can be interrupted."""

import signal
import threading
from itertools import count

import numpy as np
import pytest
import scanpy as sc

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse import edges

from support.checks import refused, snapshot
from support.small import LISTS, analysed, counts


@plan.forced(**LISTS, block_entries=5000, dense_eigen_cells=0)
def test_repeatable_on_any_threads_and_without_the_global_generator(monkeypatch):
    monkeypatch.setattr(edges, "_SPAN_ENTRIES", 2000)  # so that the threads have several to share
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = analysed(counts(700, 100))
    sc.settings.n_jobs = 1
    assert snapshot(analysed(counts(700, 100))) == snapshot(first)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@plan.forced(**LISTS)
def test_ctrl_c_stops_a_pass_and_leaves_adata_unchanged(monkeypatch):
    """The signal comes from a block of the graph's first long pass, when the PCA is done."""
    adata, on_threads, begun, totals = counts(700, 100), workers._on_threads, count(), []
    monkeypatch.setattr(edges, "_SPAN_ENTRIES", 200)

    def interrupting(function, tasks, *shared):
        def block(*arguments):
            if next(begun) == 0:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            return function(*arguments)

        if len(tasks := list(tasks)) < 40:
            return on_threads(function, tasks, *shared)
        totals.append(len(tasks))
        return on_threads(block, tasks, *shared)

    monkeypatch.setattr(workers, "_on_threads", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with refused(adata, KeyboardInterrupt):
            ds.pp.neighbors(adata, bandwidth="global")
    finally:
        signal.signal(signal.SIGINT, before)
    (total,) = totals
    assert next(begun) < total / 2
