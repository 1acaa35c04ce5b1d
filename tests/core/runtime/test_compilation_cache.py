"""Loops still compile and run where their cache cannot be written."""

import numba
import pytest

import dsscanpy as ds
from dsscanpy._core.runtime import compilation

from support.checks import one_warning


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("fails", ["enable_caching", "save"])
def test_a_cache_that_cannot_be_written(monkeypatch, fails):
    def refuse(*_):
        raise OSError if fails == "save" else RuntimeError("cannot cache function")

    from numba.core import caching, dispatcher

    monkeypatch.setattr(numba.config, "CACHE_DIR", "cache")
    owner = caching.IndexDataCacheFile if fails == "save" else dispatcher.Dispatcher
    monkeypatch.setattr(owner, fails, refuse)
    compilation._hint.cache_clear()
    with one_warning(ds.DsscanpyWarning, "NUMBA_CACHE_DIR"):
        results = [compilation.compiled(lambda x: x + 1)(k) for k in (1, 2)]
    assert results == [2, 3]
