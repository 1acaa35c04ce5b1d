"""The data sets, and the download against a local server."""

import io
import tarfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from scipy.io import mmwrite

import dsscanpy as ds
from dsscanpy._io.matrix_market import matrix_file

from support.checks import raises


@pytest.mark.filterwarnings("ignore")
def test_pbmc68k_counts_are_the_whole_numbers_behind_scanpys_file():
    reduced, adata = sc.datasets.pbmc68k_reduced(), ds.datasets.pbmc68k_counts()
    undone = np.expm1(reduced.raw.X.toarray()) * reduced.obs["n_counts"].to_numpy()[:, None] / 1e4
    assert np.abs(undone - adata.X.toarray()).max() < 0.1
    assert (adata.X.data % 1 == 0).all()


@pytest.mark.parametrize(
    ("noise", "share", "mean"),
    [("none", 0, 0), ("outliers", 0.1, 0.025), ("scaled_outliers", 0.1, 0.05)],
)
def test_circle_noise(noise, share, mean):
    adata, clean = (ds.datasets.circle(5000, 100, noise=kind) for kind in (noise, "none"))
    np.testing.assert_allclose(
        ((adata.X - clean.X) ** 2).sum(axis=1), adata.obs["noise"], atol=1e-12
    )
    assert (adata.obs["noise"] > 0).mean() == pytest.approx(share, rel=0.15)
    assert adata.obs["noise"].mean() == pytest.approx(mean, rel=0.15)


def test_circle_truth():
    obs = ds.datasets.circle(20_000, 300).obs.sort_values("theta")
    heights = np.histogram(obs["theta"], np.linspace(0, 2 * np.pi, 21), density=True)[0]
    centres = (np.arange(20) + 0.5) * np.pi / 10
    np.testing.assert_allclose(heights, np.interp(centres, obs["theta"], obs["density"]), atol=0.02)
    np.testing.assert_allclose(
        np.sqrt(obs["noise"]), 0.01 + 0.49 * (1 + np.cos(obs["theta"])) / 2, rtol=0.05
    )


def test_simulated_counts():
    adata = ds.datasets.simulated_counts(1000, 500, n_rare=7, dominant_share=0.5)
    totals = np.ravel(adata.X.sum(axis=1))
    assert ((totals - adata.obs["depth"]) / np.sqrt(totals)).std() == pytest.approx(1, abs=0.1)
    assert (adata.obs["label"] == "rare").sum() == 7
    dominant = np.ravel(adata.X[:, :6].sum(axis=1)) / totals
    assert (
        np.median(dominant[adata.obs["pseudotime"] > 0.95])
        > 0.4
        > dominant[adata.obs["label"] == "trunk"].max()
    )


def archive(n_cells):
    matrix, packed = io.BytesIO(), io.BytesIO()
    mmwrite(matrix, sparse.eye(32_738, n_cells, dtype=int) * 3)
    members = {
        "matrix.mtx": matrix.getvalue(),
        "genes.tsv": "".join(f"ID{g}\tG{g // 2}\n" for g in range(32_738)).encode(),
        "barcodes.tsv": "".join(f"C{c}-1\n" for c in range(n_cells)).encode(),
    }
    with tarfile.open(fileobj=packed, mode="w:gz") as tar:
        for name, content in members.items():
            member = tarfile.TarInfo(f"filtered_matrices_mex/hg19/{name}")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()


@pytest.fixture
def server(tmp_path):
    served = {
        "cd14_monocytes": archive(2612),
        "cd56_nk": archive(8385),
        "cd34": archive(9232)[:-9000],
        "b_cells": archive(5),
        "memory_t": b"<html>Moved</html>",
    }
    for name, content in served.items():
        (folder := tmp_path / "served" / name).mkdir(parents=True)
        (folder / f"{name}_filtered_gene_bc_matrices.tar.gz").write_bytes(content)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield {"base_url": f"http://127.0.0.1:{http.server_port}", "cache_dir": tmp_path / "cache"}
        http.shutdown()


def test_zheng_downloads_with_progress_and_caches(server, capsys):
    ds.settings.progress = True
    adata = ds.datasets.zheng_pbmc(["cd14_monocytes", "cd56_nk"], **server)
    assert adata.obs["label"].value_counts().to_dict() == {"cd56_nk": 8385, "cd14_monocytes": 2612}
    assert adata.X[2612 + 5, 5] == 3
    assert adata.obs_names.is_unique
    assert adata.var_names.is_unique
    assert "100%" in capsys.readouterr().err
    assert ds.datasets.zheng_pbmc("cd56_nk", n_per_type=50, **server).shape == (50, 32_738)
    assert "GET" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "fact"),
    [("cd34", "EOFError"), ("b_cells", "(5, 32738)"), ("memory_t", "Gzip"), ("naive_t", "404")],
)
def test_zheng_failures_leave_no_cache(server, name, fact):
    with raises(OSError, name, fact):
        ds.datasets.zheng_pbmc(name, **server)
    assert not list(server["cache_dir"].glob("*"))


@pytest.mark.parametrize(
    ("owner", "name", "error", "expected"),
    [
        (matrix_file.MatrixFile, "read", ds.NotEnoughMemoryError(), ds.NotEnoughMemoryError),
        (matrix_file.io, "mmread", MemoryError(), ds.NotEnoughMemoryError),
        (pd, "read_csv", pd.errors.ParserError("out of memory"), ds.NotEnoughMemoryError),
        (matrix_file.MatrixFile, "_parsed", KeyError("a bug"), KeyError),
        (matrix_file.MatrixFile, "_parsed", ValueError("a bug"), ValueError),
    ],
)
def test_a_sound_download_outlives_other_failures(
    server, monkeypatch, owner, name, error, expected
):
    original = getattr(owner, name)

    def failing(source, *arguments, **options):
        if str(getattr(source, "name", "")).endswith("manifest.csv"):
            return original(source, *arguments, **options)
        raise error

    with monkeypatch.context() as patch, pytest.raises(expected) as caught:  # noqa: PT012
        patch.setattr(owner, name, failing)
        ds.datasets.zheng_pbmc("cd14_monocytes", **server)
    assert caught.type is expected
    offline = server | {"base_url": server["base_url"] + "/gone"}
    assert ds.datasets.zheng_pbmc("cd14_monocytes", **offline).n_obs == 2612
