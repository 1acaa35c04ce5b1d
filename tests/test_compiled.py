"""The helpers of compiled loops, and their cache."""

import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import python

from dsscanpy._core.runtime import simd
from dsscanpy._core.runtime.simd import exp_nonpositive


@numba.njit
def exponentials(values):
    out = np.empty_like(values)
    for k in range(len(values)):
        out[k] = exp_nonpositive(values[k])
    return out


@pytest.mark.parametrize(("dtype", "lowest"), [(np.float32, -40), (np.float64, -300)])
def test_the_polynomial_exp_is_numpys(dtype, lowest):
    x = np.r_[np.linspace(lowest, 0, 100_001), -np.geomspace(1e-12, 1, 100)].astype(dtype)
    error = np.abs(exponentials(x) / np.exp(x.astype(np.longdouble)) - 1)
    # Rounding x itself moves exp(x) by |x| units in the last place.
    assert (error < (3 + np.abs(x)) * np.finfo(dtype).eps).all()
    below = exponentials(np.array([lowest - 1, -1e30, -np.inf], dtype))
    np.testing.assert_allclose(below, np.exp(lowest), rtol=1e-5)


def test_a_change_in_a_called_file_reaches_cached_code(tmp_path):
    runtime = tmp_path / "dsscanpy" / "_core" / "runtime"
    shutil.copytree(Path(simd.__file__).parent, runtime, ignore=shutil.ignore_patterns("*cache*"))
    (tmp_path / "dsscanpy" / "__init__.py").touch()
    (runtime / "caller.py").write_text("""
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.runtime.simd import lowest_exponent
@compiled
def lowest():
    return lowest_exponent(0.0)
""")
    code = """
from dsscanpy._core.runtime.caller import lowest
print(lowest(), len(lowest.stats.cache_hits))
"""
    assert [python(code, cwd=tmp_path).stdout for _ in range(2)] == ["-300.0 0\n", "-300.0 1\n"]
    (runtime / "simd.py").write_text((runtime / "simd.py").read_text().replace("-300", "-77"))
    assert python(code, cwd=tmp_path).stdout == "-77.0 0\n"
