"""BLAS stays within the user's limit on threads, and gets that limit back."""

import threading
from types import SimpleNamespace

import numba
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import dsscanpy as ds
from dsscanpy._core.runtime import blas, workers

from support.small import counts


def test_blas_stays_within_the_users_limit(monkeypatch):
    def threads():
        return max(one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas")

    seen, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: (seen.append(threads()), eigh(a))[1])
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    for limit in (1, 2):
        with threadpool_limits(limit):
            ds.pp.pca(counts(), 5)
            assert max(seen) == threads() == limit


class PerThread:
    """A library that keeps its limit as MKL does, and starts each thread with 8."""

    def __init__(self):
        self.own = threading.local()

    @property
    def num_threads(self):
        return getattr(self.own, "limit", 8)

    def set_num_threads(self, limit):
        self.own.limit = limit


def test_the_limit_is_set_in_each_thread_of_the_pool(monkeypatch):
    library = PerThread()
    controller = SimpleNamespace(
        lib_controllers=[library], limit=lambda limits: library.set_num_threads(limits)
    )
    monkeypatch.setattr(blas, "_libraries", lambda: controller)
    with workers.running(2):
        assert set(workers.map_local(lambda _: library.num_threads, range(9))) == {1}
    assert library.num_threads == 8


def test_calls_that_overlap_give_the_limit_back():
    with threadpool_limits(2):
        first, second = blas.single(), blas.single()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"} == {2}
