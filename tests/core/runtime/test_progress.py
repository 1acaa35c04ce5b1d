"""Each slow pass over blocks shows one bar, where someone can watch it."""

import io
import re
import sys
from types import ModuleType

import pytest
import scanpy as sc

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.runtime import progress, workers

from support.small import counts


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def watch(monkeypatch):
    """Every pass counts as slow. The function replaces the stream that bars are drawn on."""
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    ds.settings.progress = True

    def on(kind):
        monkeypatch.setattr(sys, "stderr", stream := kind())
        return stream

    return on


def bars(stream):
    """The label, the number and the total of blocks of each bar, as it is first drawn."""
    return re.findall(r"\r([^\r,]+), pass (\d+):[^\r]*?\b0(?:/(\d+)| blocks) \[", stream.getvalue())


@plan.forced(block_entries=2000)
def components():
    ds.pp.pca(counts(), 5)


def test_each_pass_of_several_blocks_has_a_bar_with_their_number(watch):
    stream = watch(Terminal)
    with workers.running(2), progress.shown("sums", enabled=True):
        assert list(workers.map_blocks(abs, range(-7, 0))) == [7, 6, 5, 4, 3, 2, 1]
        workers.run_local(abs, [1])
        workers.run_local(abs, range(3))
        workers.run_local(abs, (k for k in range(4)))
    assert bars(stream) == [("sums", "1", "7"), ("sums", "2", "3"), ("sums", "3", "")]


def test_a_call_numbers_its_bars_from_one_and_leaves_none_behind(watch):
    for _ in range(2):
        stream = watch(Terminal)
        components()
        labels, numbers, _ = zip(*bars(stream), strict=True)
        assert all("components" in label for label in labels)
        assert list(map(int, numbers)) == list(range(1, len(numbers) + 1))
        assert len(numbers) > 2
        assert re.search(r"\r +\r$", stream.getvalue())
        assert "\n" not in stream.getvalue()


def test_a_notebook_shows_bars_and_a_log_file_does_not(watch, monkeypatch):
    log = watch(io.StringIO)
    components()
    assert log.getvalue() == ""
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    notebook = watch(io.StringIO)
    components()
    assert bars(notebook)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (ds.settings, "progress", False),
        (sc.settings, "verbosity", 0),
        (progress, "_QUIET_SECONDS", 1e6),
    ],
    ids=["turned off", "scanpy is silent", "every pass is short"],
)
def test_when_a_terminal_shows_nothing(watch, monkeypatch, owner, name, value):
    stream = watch(Terminal)
    # Scanpy 1.11's settings cannot be patched, and each test starts with its own.
    (setattr if owner is sc.settings else monkeypatch.setattr)(owner, name, value)
    components()
    assert stream.getvalue() == ""
