"""The number of threads stays within a container's CPU quota."""

import numba
import pytest
import scanpy as sc
from joblib.externals.loky.backend import context

from dsscanpy._store.call import execution


@pytest.mark.parametrize(
    ("quota", "affinity", "n_jobs", "expected"),
    [
        (3, 64, -1, 3),
        (3, 64, -2, 2),
        (3, 64, 8, 3),
        (3, 64, 2, 2),
        (64, 5, -1, 5),
        (64, 64, -1, 32),
    ],
)
def test_threads_heed_quota_and_affinity(monkeypatch, quota, affinity, n_jobs, expected):
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr(context, "_cpu_count_cgroup", lambda _: quota)
    monkeypatch.setattr(context, "_cpu_count_affinity", lambda _: affinity)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 32)
    sc.settings.n_jobs = n_jobs  # Each test starts with two.
    assert execution.threads() == expected
