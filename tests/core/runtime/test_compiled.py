"""The helpers of compiled loops, and their cache."""

import shutil
from pathlib import Path

import numba
import numpy as np
import pytest

from dsscanpy import _errors
from dsscanpy._core.runtime import compilation, simd
from dsscanpy._core.runtime.compilation import _LIBERTIES

from support.environment import python


def _exponentials(values, out):
    for at in range(0, len(values), simd.LANES):
        simd.store(out, at, simd.exp(simd.floored(simd.load(values, at))))


@pytest.fixture(scope="module", params=[False, _LIBERTIES], ids=["strict", "reordered"])
def exponentials(request):
    loop = numba.njit(fastmath=request.param)(_exponentials)

    def of(values):
        loop(padded := np.resize(values, simd.padded(len(values))), padded)
        return padded[: len(values)]

    return of


@pytest.mark.parametrize(("dtype", "lowest"), [(np.float32, -40), (np.float64, -300)])
def test_the_polynomial_exp_is_numpys(exponentials, dtype, lowest):
    x = np.r_[np.linspace(lowest, 0, 100_001), -np.geomspace(1e-12, 1, 100)].astype(dtype)
    error = np.abs(exponentials(x) / np.exp(x.astype(np.longdouble)) - 1)
    # Rounding x itself moves exp(x) by |x| units in the last place.
    assert (error < (3 + np.abs(x)) * np.finfo(dtype).eps).all()
    below = exponentials(np.array([lowest - 1, -1e30, -np.inf], dtype))
    np.testing.assert_allclose(below, np.exp(lowest), rtol=1e-5)


def test_a_numba_that_keeps_its_stamp_elsewhere_gets_no_cache(monkeypatch):
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile", lambda **_: object())
    loop = compilation.compiled(lambda x: x + 1)
    assert (loop(1), loop.stats.cache_path) == (2, None)


def test_a_change_in_a_called_file_reaches_cached_code(tmp_path):
    runtime = tmp_path / "dsscanpy" / "_core" / "runtime"
    shutil.copytree(Path(simd.__file__).parent, runtime, ignore=shutil.ignore_patterns("*cache*"))
    (tmp_path / "dsscanpy" / "__init__.py").touch()
    shutil.copy(_errors.__file__, tmp_path / "dsscanpy")
    (runtime / "caller.py").write_text("""
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.runtime.simd import filled, floored, least
@compiled
def lowest(like):
    return least(floored(filled(like, -1000)))
""")
    code = """
import numpy as np
from dsscanpy._core.runtime.caller import lowest
print(lowest(np.zeros(1)), len(lowest.stats.cache_hits))
"""
    assert [python(code, cwd=tmp_path).stdout for _ in range(2)] == ["-300.0 0\n", "-300.0 1\n"]
    (runtime / "simd.py").write_text((runtime / "simd.py").read_text().replace("-300", "-77"))
    assert python(code, cwd=tmp_path).stdout == "-77.0 0\n"
