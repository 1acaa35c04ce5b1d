"""Settings shared by the tests and the docstring examples."""

import inspect
import os
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

# BLAS threads spin while they wait, and starve the other test processes. It reads this on import.
for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import matplotlib
import matplotlib.pyplot as plt
import numba
import pytest
import scanpy as sc

import dsscanpy as ds

matplotlib.use("Agg")
pytest.register_assert_rewrite("support")


def _njit_when_called(*arguments: Any, _njit: Any = numba.njit, **options: Any) -> Any:
    return _njit(*filter(inspect.isfunction, arguments), **options)


# On import, UMAP and PyNNDescent compile every signature that they declare, which takes minutes in
# a new environment. Without the declarations they compile only what the tests call.
with patch("numba.njit", _njit_when_called):
    import umap  # noqa: F401


@pytest.fixture(autouse=True)
def _quiet_on_two_threads() -> Iterator[None]:
    sc.settings.n_jobs, sc.settings.verbosity, ds.settings.progress = 2, 1, False
    yield
    plt.close("all")
