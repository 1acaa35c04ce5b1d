"""Each slow pass shows one bar."""

import io
import re
import sys

import pytest

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.runtime import progress

from support.small import counts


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
