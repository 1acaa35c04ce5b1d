"""A dense array that cannot fit is refused beforehand, and no lack of memory is blamed on data."""

import os
import re
import sys
import tracemalloc
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.runtime import memory
from dsscanpy._store.graph import representation
from dsscanpy.pp._pca import fitting

from support.checks import any_warnings, raises, refused
from support.environment import python
from support.small import cloud, counts, graph_of, with_rep


def all_pairs():
    options = {"use_rep": "rep", "bandwidth": 4.0, "exact": True}
    return with_rep(cloud(1200)), lambda adata: ds.pp.neighbors(adata, **options)


def given_distances():
    distances = cdist(points := cloud(1500), points)
    return with_rep(points), lambda adata: ds.pp.neighbors(adata, distances=distances)


def distances_of_wide_points():
    return with_rep(cloud(1500, 260)), lambda adata: ds.pp.neighbors(adata, use_rep="rep")


def sparse_points_made_dense():
    @plan.forced(all_pairs_search_cells=0, all_pairs_sum_cells=0)
    def call(adata):
        ds.pp.neighbors(adata, use_rep="rep")

    return with_rep(sparse.random(600, 3000, 0.05, "csr", random_state=0)), call


def full_kernel():
    return graph_of(cloud(1200), bandwidth=4.0), lambda a: ds.tl.transition_matrix(a, alpha=1)


def all_eigenvectors():
    return graph_of(cloud(1000)), lambda adata: ds.tl.diffmap(adata, 340)


def table_of_genes():
    adata = ds.pp.neighbors(counts(1000, 3000, 300), copy=True)
    return adata, lambda a: ds.tl.smooth(a, a.var_names, steps=1)


def cells_by_samples():
    adata, sample = graph_of(cloud(4000, 3)), np.arange(4000) % 200
    adata.obs = adata.obs.assign(sample=sample, treated=sample % 2 == 1)
    return adata, lambda a: ds.tl.abundance(a, "treated", sample_key="sample", steps=2)


# There is a case for each estimate, with a fact that its refusal must name.
CASES = {
    all_pairs: "exact=True",
    given_distances: "`use_rep`",
    distances_of_wide_points: "1,500 cells to 1,500",
    sparse_points_made_dense: "600 cells by 3,000",
    full_kernel: "obsp['connectivities']",
    all_eigenvectors: "`n_comps`",
    table_of_genes: "3000 genes",
    cells_by_samples: "200 samples",
}
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
pytestmark = pytest.mark.xdist_group("memory")  # One process then measures each peak once.


@contextmanager
def traced():
    """The list gets the most bytes that the enclosed code held at once."""
    tracemalloc.start()
    try:
        yield (peak := [])
    finally:
        peak.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()


@cache
def measured(case):
    adata, call = case()
    with any_warnings():
        call(adata.copy())  # Compiling takes memory too.
        copy = adata.copy()
        with traced() as peak:
            call(copy)
    return adata, call, peak[0]


def with_room(monkeypatch, n_bytes):
    monkeypatch.setattr(memory, "available", lambda: n_bytes)


def run_out(*_, **__):
    raise MemoryError


@each_case
def test_what_cannot_fit_is_refused_before_it_is_allocated(case, monkeypatch):
    adata, call, peak = measured(case)
    with_room(monkeypatch, peak / 10)
    with refused(adata, ds.NotEnoughMemoryError, CASES[case], "check_memory"), traced() as taken:
        call(adata)
    assert taken[0] < peak / 2


@each_case
def test_the_estimate_is_near_the_peak(case, monkeypatch):
    adata, call, peak = measured(case)
    estimates = []
    monkeypatch.setattr(memory, "require", lambda n_bytes, *_: estimates.append(n_bytes))
    with any_warnings():
        call(adata.copy())
    assert 1 / 1.75 < max(estimates) / peak < 1.75


@each_case
def test_a_setting_overrides_the_estimate(case, monkeypatch):
    adata, call, _ = measured(case)
    with_room(monkeypatch, 0)
    monkeypatch.setattr(ds.settings, "check_memory", False)
    with any_warnings():
        call(adata.copy())


def test_the_limit_is_what_is_available(monkeypatch):
    with_room(monkeypatch, 2**30)
    memory.require(2**30, "A table", "Ask for less.")
    with raises(ds.NotEnoughMemoryError, "A table", "1.001 GiB", "1.000 GiB", "Ask for less."):
        memory.require(2**30 + 2**20, "A table", "Ask for less.")


@each_case
def test_an_allocation_that_fails_is_reported_as_the_same_error(case, monkeypatch):
    adata, call, _ = measured(case)
    monkeypatch.setattr(memory, "require", run_out)
    with refused(adata, ds.NotEnoughMemoryError):
        call(adata)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_real_cap_is_seen_beforehand_or_else_when_it_is_hit():
    code = """
import resource, anndata, numpy as np, psutil, dsscanpy as ds
adata = anndata.AnnData(np.random.default_rng(0).random((40_000, 2)))
ds.pp.neighbors(adata[:50].copy(), bandwidth=1, exact=True)
cap = psutil.Process().memory_info().vms + 2**31
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print(ds.settings.check_memory)
for ds.settings.check_memory in (False, True):
    try:
        ds.pp.neighbors(adata, bandwidth=1, exact=True)
    except ds.NotEnoughMemoryError as error:
        print(isinstance(error.__cause__, MemoryError), list(adata.obsp), list(adata.uns), error)
"""
    output = python(code, env=os.environ | {"DSSCANPY_CHECK_MEMORY": "0"}).stdout
    setting, hit, foreseen = output.splitlines()
    assert setting == "False"
    assert hit.startswith("True [] []")
    assert foreseen.startswith("False [] []")
    needed, free = (float(size) for size in re.findall(r"([\d.]+) GiB", foreseen))
    assert needed > 40_000**2 * 8 / 2**30
    assert 1 < free <= 2


@pytest.fixture(params=["foreseen", "hit"])
def lack_of_memory(request):
    """A stand-in for any step, which fails in one of the two ways."""

    def foresee(*_, **__):
        memory.require(2**60, "This step", "Ask for less.")

    return foresee if request.param == "foreseen" else run_out


def test_a_lack_of_memory_is_not_taken_for_a_stale_graph(lack_of_memory, monkeypatch):
    adata = graph_of(cloud())
    monkeypatch.setattr(representation, "read", lack_of_memory)
    with refused(adata, ds.NotEnoughMemoryError):
        ds.tl.noise(adata)


def test_a_lack_of_memory_is_not_taken_for_a_panel_that_has_no_pca(lack_of_memory, monkeypatch):
    adata = counts(200, 40)
    monkeypatch.setattr(fitting, "compute", lack_of_memory)
    with refused(adata, ds.NotEnoughMemoryError):
        ds.pp.neighbors(adata)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/slurm/job_7/step_0", "", "memory.max", "anon"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_parent_cgroup(monkeypatch, tmp_path, line, folder, limit, used):
    monkeypatch.chdir(tmp_path)
    (job := Path("groups", folder, "slurm/job_7")).joinpath("step_0").mkdir(parents=True)
    (job / "step_0" / limit).write_text("max\n")
    (job / limit).write_text("9000000\n")
    (job / "memory.stat").write_text(f"file 4000000\n{used} 2000000\n")
    Path("own").write_text(f"1:name=systemd:/other\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", Path("own"))
    monkeypatch.setattr(memory, "_GROUPS", Path("groups"))
    assert memory.available() == 7_000_000
