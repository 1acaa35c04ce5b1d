"""Block work on a real Dask cluster, of processes or threads on loopback."""

import multiprocessing
import os
import signal
import threading
import time
from contextlib import contextmanager
from itertools import count
from unittest.mock import patch

import anndata
import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
from anndata.experimental import read_elem_lazy, read_lazy
from distributed import Client, LocalCluster

import dsscanpy as ds
from dsscanpy._cli import main
from dsscanpy._core import plan
from dsscanpy._core.runtime import dask_client, workers
from dsscanpy._core.search import probes
from dsscanpy._store import matrices

from support import makers
from support.environment import needs_zarr_3
from support.small import LISTS, analysed, counts, graph_of

pytestmark = pytest.mark.xdist_group("dask")  # One process then starts the cluster once.


@pytest.fixture(autouse=True)
def _own_scheduler_setting():
    """A client changes Dask's default scheduler, which must not outlast it into other tests."""
    with dask.config.set(scheduler=None):
        yield


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # It outlives its tests, so it must leave Dask's default port to the other clusters.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


STEPS = (ds.pp.pca, ds.pp.neighbors, ds.tl.noise)
as_if_large = plan.forced(
    **LISTS, local_cells=1000, piece_lists=5, spread_cells=700, block_entries=20_000
)


@pytest.fixture(scope="module")
def on_disk(tmp_path_factory):
    """A function that opens the same counts anew, in chunks."""
    counts(3000, 200).write_h5ad(path := tmp_path_factory.mktemp("cluster") / "cells.h5ad")
    with h5py.File(path) as file:
        yield lambda: anndata.AnnData(read_elem_lazy(file["X"], chunks=(250, 200)))


def executed(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def assert_as_on_threads(adata, local, monkeypatch):
    """A block gives the same bits wherever it runs, and blocks are joined in their order."""
    monkeypatch.setattr(ds.settings, "use_dask", False)
    for step in STEPS:
        step(local)
    np.testing.assert_array_equal(adata.obsm["X_ds_pca"], local.obsm["X_ds_pca"])
    assert (adata.obsp["connectivities"] != local.obsp["connectivities"]).nnz == 0
    pd.testing.assert_frame_equal(adata.obs, local.obs, check_exact=True)


@as_if_large
def test_each_step_runs_on_the_cluster_and_gives_the_local_result(client, on_disk, monkeypatch):
    adata = on_disk()
    for step in STEPS:
        before = executed(client)
        step(adata)
        assert executed(client) > before + 5
    assert_as_on_threads(adata, on_disk(), monkeypatch)


@as_if_large
def test_a_task_gets_only_the_coordinates_around_its_rows(client, monkeypatch):
    monkeypatch.setattr(probes, "_FEWEST_CONSIDERED", 8)
    monkeypatch.setattr(workers, "_MOST_JOINED", 1)  # so that each task is seen alone
    points, sizes = np.random.default_rng(0).random((20_000, 2)), []
    graph_of(points[:2000])
    submit, scattered = client.submit, {}

    def scatter(sealed, **options):
        future = Client.scatter(client, sealed, **options)
        is_points = isinstance(sealed.value, np.ndarray)
        scattered[future.key] = len(sealed.value) if is_points else 0
        return future

    def submitting(function, *arguments, **options):
        sizes.append(sum(scattered[a.key] for a in arguments if hasattr(a, "key")))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "scatter", scatter)
    monkeypatch.setattr(client, "submit", submitting)
    graph_of(points)
    assert sum(scattered.values()) == len(points)
    assert 0 < np.mean(sizes) < max(sizes) < len(points) / 2


@pytest.mark.parametrize(("share", "fewest", "most"), [(0.3, 2, 2), (0, 6, 30)])
@as_if_large
def test_workers_keep_the_counts_if_they_have_room(client, monkeypatch, share, fewest, most):
    monkeypatch.setattr(dask_client, "_KEPT_SHARE", share)
    with patch.object(matrices, "_views", wraps=matrices._views) as reads:
        ds.pp.pca(counts(3000, 200))
    assert fewest <= reads.call_count <= most


@pytest.mark.parametrize(("lazy", "after"), [(True, 40), (False, 30), (False, "graph")])
@as_if_large
def test_a_worker_that_dies_in_the_middle_of_a_pass_changes_nothing(
    client, on_disk, monkeypatch, lazy, after
):
    opened = on_disk if lazy else lambda: counts(3000, 200)
    adata, steps = opened(), STEPS
    if after == "graph":  # Its coordinates then die with it.
        ds.pp.pca(adata)
        steps, after = STEPS[1:], 4
    victim, *_ = client.run(os.getpid).values()
    result, fetched = dask_client._Sent.result, count()

    def killing(sent):
        if next(fetched) == after:
            os.kill(victim, signal.SIGKILL)
        return result(sent)

    monkeypatch.setattr(dask_client._Sent, "result", killing)
    for step in steps:
        step(adata)
    assert next(fetched) > after + 20
    assert victim not in client.run(os.getpid).values()
    assert_as_on_threads(adata, opened(), monkeypatch)


def test_the_command_line_sends_even_a_small_job_to_its_scheduler(client, tmp_path):
    counts().write_h5ad(given := tmp_path / "in.h5ad")
    command, before = ["run", str(given), "-o", str(tmp_path / "out.h5ad")], executed(client)
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert executed(client) > before


def test_batches_are_corrected_and_mapped_on_a_cluster(client):
    def results(adata):
        reference = ds.pp.pca(adata[:300], 5, batch_key="batch", same_cells=True, copy=True)
        ds.pp.neighbors(reference)
        new = ds.tl.ingest(adata[300:], reference, copy=True)
        return np.vstack([reference.obsm["X_ds_pca"], new.obsm["X_ds_pca"]])

    adata = makers.with_batches(counts(450, 200, 2000), np.arange(450) // 150)
    lazy = adata.copy()
    lazy.X = da.from_array(adata.X.toarray(), chunks=(110, 200))
    before, on_cluster = executed(client), results(lazy)
    assert executed(client) > before + 5
    client.close()
    np.testing.assert_array_equal(on_cluster, results(lazy))
    np.testing.assert_allclose(on_cluster, results(adata), atol=0.02 * on_cluster.std())


@contextmanager
def threads_as_workers(n_workers):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(n_workers=n_workers, threads_per_worker=1, processes=False, **options) as client:
        yield client


def n_tasks(client):
    return client.cluster.scheduler.n_tasks


def lazy_counts():
    return anndata.AnnData(da.from_array(counts().X.toarray(), chunks=(100, 200)))


def first_component(adata):
    return ds.pp.pca(adata, 2, out=True).embedding[:, 0]


def test_what_stays_local(monkeypatch):
    with threads_as_workers(1) as client:
        analysed(counts())
        monkeypatch.setattr(ds.settings, "use_dask", False)
        first_component(lazy_counts())
        assert n_tasks(client) == 0
        monkeypatch.undo()
        first_component(lazy_counts())
        assert (sent := n_tasks(client)) > 0
        with plan.forced(local_cells=299):
            first_component(counts())
        assert n_tasks(client) > sent


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_task_and_a_forked_child_do_not_wait_for_the_cluster(monkeypatch):
    monkeypatch.setattr(dask_client, "_ANSWER_SECONDS", 0.5)
    expected = first_component(lazy_counts())
    with threads_as_workers(1) as client:
        found = client.submit(lambda: first_component(lazy_counts())).result(timeout=60)
        np.testing.assert_allclose(found, expected, atol=1e-5)
        child = multiprocessing.get_context("fork").Process(
            target=first_component, args=[lazy_counts()]
        )
        child.start()
        child.join(60)
        child.kill()
        assert child.exitcode == 0


def test_workers_that_join_are_used_and_those_that_leave_are_not_waited_for(monkeypatch):
    monkeypatch.setattr(dask_client, "_LOOK_SECONDS", 0.01)

    def where(_):
        time.sleep(0.02)
        return "Dask" in threading.current_thread().name

    with threads_as_workers(0) as client, workers.running(1, client=client):
        on_worker = []
        for found in workers.map_blocks(where, range(40)):
            on_worker.append(found)
            if len(on_worker) in (5, 20):
                client.cluster.scale(wanted := int(len(on_worker) == 5))
                while len(client.nthreads()) != wanted:
                    time.sleep(0.02)
        assert workers.computed(da.ones(3).sum()) == 3
    assert [on_worker[k] for k in (0, 15, 39)] == [False, True, False]


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
@needs_zarr_3
def test_a_lazy_object_does_not_wait_for_a_first_worker(tmp_path):
    counts().write_zarr(tmp_path / "cells.zarr")
    adata = read_lazy(tmp_path / "cells.zarr")
    with threads_as_workers(0):
        call = threading.Thread(target=ds.pp.pca, args=(adata, 2), daemon=True)
        call.start()
        call.join(30)
        assert not call.is_alive()
    np.testing.assert_allclose(adata.obsm["X_ds_pca"][:, 0], first_component(counts()), atol=1e-4)


def test_persisted_counts_are_fetched_even_if_the_work_stays_local(monkeypatch):
    adata, expected = lazy_counts(), first_component(lazy_counts())
    monkeypatch.setattr(ds.settings, "use_dask", False)
    with threads_as_workers(1):
        adata.X = adata.X.persist()
        np.testing.assert_allclose(first_component(adata), expected, atol=1e-5)
