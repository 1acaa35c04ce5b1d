"""Work that cannot fit in memory is refused before it starts."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dsscanpy as ds
from dsscanpy._core.runtime import memory

from support.checks import any_warnings, refused
from support.environment import python
from support.small import cloud, counts, graph_of, with_rep


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/slurm/job_7/step_0", "", "memory.max", "anon"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_parent_cgroup(monkeypatch, line, folder, limit, used):
    (job := Path("groups", folder, "slurm/job_7")).joinpath("step_0").mkdir(parents=True)
    (job / "step_0" / limit).write_text("max\n")
    (job / limit).write_text("9000000\n")
    (job / "memory.stat").write_text(f"file 4000000\n{used} 2000000\n")
    Path("own").write_text(f"1:name=systemd:/other\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", Path("own"))
    monkeypatch.setattr(memory, "_GROUPS", Path("groups"))
    assert memory.available() == 7_000_000


def work(name):
    """The cells, and a call that takes some tens of MB."""
    if name in ("pca", "normalize"):
        return counts(400, 3000, 20_000), getattr(ds.pp, name)
    adata = graph_of(cloud(1500, 8))
    distances, new = cdist(*[adata.obsm["rep"]] * 2), with_rep(cloud(4000, 8, seed=1))
    return (new if name == "ingest" else adata), {
        "one bandwidth": lambda a: ds.pp.neighbors(a, use_rep="rep", bandwidth="global"),
        "distances": lambda a: ds.pp.neighbors(a, distances=distances),
        "diffmap": lambda a: ds.tl.diffmap(a, 500),
        "ingest": lambda a: ds.tl.ingest(a, adata),
    }[name]


@pytest.mark.parametrize(
    "name", ["pca", "normalize", "one bandwidth", "distances", "diffmap", "ingest"]
)
def test_work_is_refused_if_and_only_if_it_does_not_fit(name, monkeypatch):
    adata, call = work(name)
    with any_warnings():
        call(adata.copy())  # compiling takes memory too
        copy = adata.copy()
        tracemalloc.start()
        call(copy)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        monkeypatch.setattr(memory, "available", lambda: peak / 2)
        with refused(adata, "needs about .* GiB of memory"):
            call(adata)
        monkeypatch.setattr(memory, "available", lambda: 3.5 * peak)
        call(adata)


def test_a_copy_that_would_not_fit_is_refused_before_the_work(monkeypatch):
    adata = graph_of(cloud())
    adata.obsm["large"] = np.ones((200, 5000))
    monkeypatch.setattr(memory, "available", lambda: 7e6)
    ds.tl.diffmap(adata)
    with refused(adata, "A copy of `adata` needs"):
        ds.tl.diffmap(adata, copy=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_size_limits_are_refused_under_a_memory_cap():
    code = """
import resource, anndata, numpy as np, psutil, scipy.sparse, dsscanpy as ds
points = anndata.AnnData(np.random.default_rng(0).random((40_000, 2)))
wide = anndata.AnnData(scipy.sparse.identity(40_000, format="csr"))
ds.pp.neighbors(points[:50].copy())
cap = psutil.Process().memory_info().vms + 2**31
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for adata, options in [(points, dict(bandwidth=1, exact=True)), (points, dict(n_neighbors=9000)),
                       (wide, dict(use_rep="X"))]:
    try:
        ds.pp.neighbors(adata, **options)
    except ValueError as error:
        print(error)
"""
    exact, crowded, wide = python(code).stdout.splitlines()
    assert "41.7 GiB" in exact
    assert "sparse graph" in exact
    assert "Lower `n_neighbors`" in crowded
    assert "ds.pp.pca" in wide
