"""What a test needs from outside: versions of packages, the public data, or a new process."""

import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from support import makers

# Scanpy 1.11 passes pynndescent 0.8 a tree count of None, whatever the graph.
SCANPY_INGEST_BROKEN = version("scanpy").startswith("1.11") and (
    tuple(map(int, version("pynndescent").split(".")[:2])) >= (0, 8)
)
needs_scanpy_ingest = pytest.mark.skipif(
    SCANPY_INGEST_BROKEN, reason="sc.tl.ingest of scanpy 1.11 fails with pynndescent 0.8"
)
needs_zarr_3 = pytest.mark.skipif(
    version("zarr").startswith("2"), reason="anndata's read_lazy fails on the tables of zarr 2"
)
# UMAP, which scanpy's graph needs too, compiles for over a minute: one process is to do that.
uses_umap = pytest.mark.xdist_group("umap")


def public(name):
    if not os.environ.get("DSSCANPY_DATA"):
        pytest.skip("DSSCANPY_DATA does not name a folder with the public count files")
    return makers.public(name)


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stderr
    return result
