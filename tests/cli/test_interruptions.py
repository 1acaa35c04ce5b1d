"""The command line meets full disks, signals, damaged inputs and narrow terminals."""

import errno
import io
import os
import resource
import signal
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import pytest

from dsscanpy._cli import main, paths, signals
from dsscanpy._io import h5ad_writer

from support.small import counts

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
        assert (code, f"out.h5ad: {os.strerror(errno.EFBIG)}" in line) == (1, True)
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
    (line,) = capsys.readouterr().err.splitlines()
    assert ("damaged" in line, "out.h5ad" in line) == (True, False)


def test_two_writers_with_one_process_number_keep_their_outputs():
    with paths.atomically(Path("a.h5ad")) as first, paths.atomically(Path("b.h5ad")) as second:
        first.write_text("a")
        second.write_text("b")
    assert (Path("a.h5ad").read_text(), Path("b.h5ad").read_text()) == ("a", "b")


def test_a_latin_1_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "latin-1"))
    assert main(["run", "in.h5ad", "-o", "γδ é.h5ad"]) == 0
    assert stream.buffer.getvalue().endswith(b"Wrote \\u03b3\\u03b4 \xe9.h5ad\n")


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_a_damaged_chunk_of_zarr_that_is_read_late(capsys):
    counts().write_zarr("in.zarr")
    chunk = max((p for p in Path("in.zarr/X/data").rglob("*") if p.is_file()), key=os.path.getsize)
    chunk.write_bytes(bytes(4) + chunk.read_bytes()[4:])
    assert main(["run", "in.zarr", "-o", "out.h5ad"]) == 1
    assert "damaged" in capsys.readouterr().err
