"""Reading 20,000 cells by 20,000 genes, as a table and as a 10x folder.

Run it as `python -m benchmarks.speed.reading`, and keep the machine otherwise idle.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from scipy.io import mmwrite

import dsscanpy as ds

from benchmarks import harness
from benchmarks.harness import in_new_process, peak, seconds


def write_inputs(root: Path) -> float:
    """Write a table of genes by cells and an unzipped 10x folder. Return the counts' GiB."""
    adata = ds.datasets.simulated_counts(harness.size(20_000), harness.size(20_000))
    by_gene = adata.X.T.tocsr().astype(np.int32)
    with (root / "counts.csv").open("w") as file:
        print("", *adata.obs_names, sep=",", file=file)
        for name, row in zip(adata.var_names, by_gene, strict=True):
            print(name, ",".join(map(str, row.toarray()[0].tolist())), sep=",", file=file)
    (root / "10x").mkdir()
    mmwrite(root / "10x/matrix.mtx", by_gene, symmetry="general")
    (root / "10x/genes.tsv").write_text("".join(f"{g}\t{g}\n" for g in adata.var_names))
    (root / "10x/barcodes.tsv").write_text("\n".join(adata.obs_names))
    return 8 * by_gene.nnz / 2**30


def read(reader: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """The seconds and the peak of memory for one input."""
    return seconds(reader, path), peak()


def _ours(path: Path) -> object:
    # The matrix is square, so its size does not tell cells from genes.
    return ds.read(path, cells_in="columns")


def _pandas_table(path: Path) -> object:
    return pd.read_csv(path, index_col=0)


def _scanpy_folder(path: Path) -> object:
    return getattr(sc, "io", sc).read_10x_mtx(path)


def reading() -> None:
    """Each reader in a process of its own."""
    peers = {
        "CSV / `pandas.read_csv`": (_pandas_table, "counts.csv"),
        "10x folder / scanpy": (_scanpy_folder, "10x"),
    }
    works = {}
    with harness.scratch() as folder:
        size = in_new_process(write_inputs, Path(folder))
        for work, (reader, name) in peers.items():
            ours, peer = (in_new_process(read, one, Path(folder, name)) for one in (_ours, reader))
            works[work] = {
                "ours, s": ours[0], "peer, s": peer[0],
                "ours, GiB": ours[1], "peer, GiB": peer[1], "the counts, GiB": size,
            }  # fmt: skip
    harness.save("speed_reading", harness.beside_peers(works))


if __name__ == "__main__":
    harness.main(reading)
