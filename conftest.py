"""Settings shared by the tests and the docstring examples."""

from collections.abc import Iterator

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
