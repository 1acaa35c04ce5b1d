"""Full disks, signals, limits on memory and threads, and terminals."""

import io
import os
import re
import resource
import signal
import sys
import threading
import time
import tracemalloc
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import h5py
import numba
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_info, threadpool_limits

import dsscanpy as ds
from dsscanpy._cli import main, paths, signals
from dsscanpy._core import plan
from dsscanpy._core.runtime import blas, compilation, memory, progress, workers
from dsscanpy._io import h5ad_writer

from support.helpers import analysed, any_warnings, cloud, counts, graph_of, refused, with_rep

pytestmark = pytest.mark.filterwarnings("always::UserWarning:(test_|support)")
RUN = ["run", "in.h5ad", "-o", "out.h5ad", "--force"]


@pytest.fixture(autouse=True)
def _beside_an_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts().write_h5ad("in.h5ad")


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_disk_that_fills_at_any_point(capsys):
    assert main(RUN) == 0
    good = Path("out.h5ad").read_bytes()
    for size in (0, len(good) // 20, len(good) // 2, len(good) - 1):
        capsys.readouterr()
        with files_up_to(size):
            code = main(RUN)
        (line,) = capsys.readouterr().err.splitlines()
        assert (code, "Cannot write out.h5ad: File too large" in line) == (1, True)
        assert sorted(map(str, Path().iterdir())) == ["in.h5ad", "out.h5ad"]
        assert Path("out.h5ad").read_bytes() == good


def test_what_could_not_be_written_is_read_back():
    with h5ad_writer._Sink(Path("file")) as sink:
        with files_up_to(4):
            sink.write(b"abcdefgh")
        sink.seek(2)
        sink.readinto(found := bytearray(b"?" * 8))
    assert found == b"cdefgh\0\0"


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM, signal.SIGINT])
def test_a_signal_in_the_middle_of_writing(number, monkeypatch, capsys):
    write, sent = h5ad_writer._Sink.write, []

    def signalling(sink, data):
        if sink.tell() > 50_000 and not sent:
            sent.append(os.kill(os.getpid(), number))
        return write(sink, data)

    monkeypatch.setattr(h5ad_writer._Sink, "write", signalling)
    before = signal.signal(number, signal.default_int_handler if number == signal.SIGINT else print)
    try:
        assert main(RUN) == 130
    finally:
        signal.signal(number, before)
    assert "interrupted" in capsys.readouterr().err
    assert list(map(str, Path().iterdir())) == ["in.h5ad"]


def test_an_interrupt_that_python_drops_is_raised_again():
    def swallowing():
        with signals.as_interrupts():
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGTERM)
            time.sleep(20)

    with pytest.raises(KeyboardInterrupt):
        swallowing()


@pytest.mark.parametrize("damaged", ["X/data", "layers/other/data"])
def test_a_damaged_input_is_not_called_a_full_disk(damaged, capsys):
    adata = counts()
    adata.layers["other"] = adata.X
    adata.write_h5ad("in.h5ad", compression="gzip")
    with h5py.File("in.h5ad") as file:
        start = file[damaged].id.get_chunk_info(1).byte_offset
    with Path("in.h5ad").open("r+b") as file:
        file.seek(start + 20)
        file.write(bytes(200))
    assert main(RUN) == 1
    assert "its file is damaged" in capsys.readouterr().err


def test_two_writers_with_one_process_number_keep_their_outputs():
    with paths.atomically(Path("a.h5ad")) as first, paths.atomically(Path("b.h5ad")) as second:
        first.write_text("a")
        second.write_text("b")
    assert (Path("a.h5ad").read_text(), Path("b.h5ad").read_text()) == ("a", "b")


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


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("terminal", [False, True])
@plan.forced(block_entries=2000)
def test_progress_says_how_much_is_left(monkeypatch, terminal):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys, "stderr", stream := Terminal() if terminal else io.StringIO())
    ds.settings.progress = True
    ds.pp.pca(counts(1200, 400, 1500))
    shown = [int(x) for x in re.findall(r"components: +(\d+)%.*? left", stream.getvalue())]
    assert shown == sorted(shown)
    assert ("\r" in stream.getvalue()) == terminal
    assert len(shown) >= 1 if terminal else 4 <= len(shown) <= 10


def test_a_latin_1_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "latin-1"))
    assert main(["run", "in.h5ad", "-o", "γδ é.h5ad"]) == 0
    assert stream.buffer.getvalue().endswith(b"Wrote \\u03b3\\u03b4 \xe9.h5ad\n")


@pytest.mark.parametrize("fails", ["enable_caching", "save"])
def test_a_cache_that_cannot_be_written(monkeypatch, fails):
    def refuse(*_):
        raise OSError if fails == "save" else RuntimeError("cannot cache function")

    from numba.core import caching, dispatcher

    monkeypatch.setattr(numba.config, "CACHE_DIR", "cache")
    owner = caching.IndexDataCacheFile if fails == "save" else dispatcher.Dispatcher
    monkeypatch.setattr(owner, fails, refuse)
    compilation._hint.cache_clear()
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR") as caught:
        found = [compilation.compiled(lambda x: x + 1)(k) for k in (1, 2)]
    assert (found, len(caught)) == ([2, 3], 1)


class OnGpu:
    """Answers as CuPy's arrays do."""

    __module__ = "cupy"

    def __init__(self, shape):
        self.shape, self.ndim, self.dtype = shape, 2, np.dtype("f4")

    def __getitem__(self, _):
        return self

    def __array__(self, *_, **__):
        msg = "Implicit conversion to a NumPy array is not allowed."
        raise TypeError(msg)


@pytest.mark.parametrize(
    ("slot", "key", "call"),
    [
        ("layers", "counts", lambda a: ds.pp.pca(a, layer="counts")),
        ("obsm", "X_ds_pca", ds.pp.neighbors),
        ("obsm", "X_diffmap", lambda a: ds.pl.diffmap(a, show=False)),
        ("obsp", "connectivities", ds.tl.diffmap),
        ("obsp", "mine", lambda a: ds.pp.neighbors(a, distances=a.obsp["mine"])),
    ],
)
def test_a_cupy_array_is_told_to_move(slot, key, call, monkeypatch):
    adata = analysed(counts(300, 300))
    held = getattr(adata, slot)
    monkeypatch.setattr(type(held), "_validate_value", lambda _, value, key: value)
    held[key] = OnGpu((300, 300))
    with pytest.raises(TypeError, match=r"CuPy array on the GPU.*CPU"):
        call(adata)
