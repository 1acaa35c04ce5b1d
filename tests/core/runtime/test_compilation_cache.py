"""Loops run rightly where their cache cannot be written, or is written by several jobs."""

from pathlib import Path

import numba
import numpy as np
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


def _halved(values):
    return values[0] / 2


def test_jobs_that_save_at_the_same_moment_do_not_swap_their_code(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "cache")
    whole, real = np.array([3], np.int32), np.array([3], np.float32)
    compilation.compiled(_halved)(whole)
    (index,) = Path("cache").rglob("*.nbi")
    # Both jobs find no index, so they choose one name. The first one's index is written last.
    of_the_first = index.rename("aside")
    compilation.compiled(_halved)(real)
    of_the_first.replace(index)
    for n_hits in (0, 1):
        loop = compilation.compiled(_halved)
        assert (loop(whole), len(loop.stats.cache_hits)) == (1.5, n_hits)


def test_old_code_is_not_loaded_after_the_new_could_not_be_saved(monkeypatch):
    def refuse(*_):
        raise OSError

    monkeypatch.setattr(numba.config, "CACHE_DIR", "cache")
    compilation.compiled(_halved)(np.ones(1))
    monkeypatch.setattr(compilation, "_digest_of_the_core", lambda: "a later release")
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", refuse)
    monkeypatch.setattr(compilation, "_hint", lambda: None)
    for _ in range(2):
        loop = compilation.compiled(_halved)
        assert (loop(np.ones(1)), len(loop.stats.cache_hits)) == (0.5, 0)
