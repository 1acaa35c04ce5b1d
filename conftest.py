"""Settings shared by the tests and the docstring examples."""

import os
from collections.abc import Iterator

# BLAS threads spin while they wait, and starve the other test processes. It reads this on import.
for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import matplotlib
import matplotlib.pyplot as plt
import pytest
import scanpy as sc

import dsscanpy as ds

matplotlib.use("Agg")
pytest.register_assert_rewrite("helpers")


@pytest.fixture(autouse=True)
def _quiet_on_two_threads() -> Iterator[None]:
    sc.settings.n_jobs, sc.settings.verbosity, ds.settings.progress = 2, 1, False
    yield
    plt.close("all")
