"""Cell Ranger's HDF5 files, and its way to name the genes of several genomes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import h5py
import numpy as np
import scanpy as sc

from dsscanpy._core.runtime import memory
from dsscanpy._errors import UnreadableFileError
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._store.call.messages import listed
from dsscanpy._store.counts import features

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

    from dsscanpy._core.types import Array

_MOST_GENOMES = 8  # more prefixes than this are no genomes
_BYTES_PER_ENTRY = 16  # a count as stored and as a float, and an index of 64 bits


def count_groups(file: h5py.File) -> list[str]:
    """The groups with counts: `matrix` in version 3, and one for each genome in version 2."""
    return [name for name, item in file.items() if isinstance(item, h5py.Group) and "indptr" in item
            and "barcodes" in item]  # fmt: skip


def read(path: Path, file: h5py.File, options: ReadOptions) -> tuple[AnnData, ReadOptions]:
    """The cells, and what is still asked of them."""
    groups, genome = count_groups(file), None
    if groups != ["matrix"]:
        if options.genome not in groups and (options.genome is not None or len(groups) > 1):
            raise UnreadableFileError(_choose(groups))
        genome, options = options.genome or groups[0], replace(options, genome=None)
    n_entries = len(file[genome or "matrix"]["data"])
    memory.require(_BYTES_PER_ENTRY * n_entries, path.name, "Use a larger machine.")
    scanpy_io = getattr(sc, "io", sc)  # a module of its own from scanpy 1.13 on
    return scanpy_io.read_10x_h5(path, genome=genome, gex_only=False), options


def genes_of(adata: AnnData, genome: str, options: ReadOptions) -> Array:
    """Mark the genes of one genome, by `var["genome"]` or by prefixes such as `mm10___`."""
    var = adata.var
    if "genome" in var:
        labels = var["genome"].astype(object).fillna("").to_numpy(str)
        chosen, known = labels == genome, sorted(set(labels) - {""})
    else:
        chosen = np.asarray(var.index.str.startswith(genome + "_"), dtype=bool)
        genes = var.index[~features.other_than_genes(var)]
        known = sorted({name.partition("_")[0] if "_" in name else "" for name in genes})
        known = known if 1 < len(known) <= _MOST_GENOMES and all(known) else []
    if chosen.any():
        return chosen
    if known:
        raise UnreadableFileError(_choose(known))
    options.notes.append(f"It names no genomes, so `genome={genome!r}` is ignored.")
    return ~chosen


def _choose(genomes: list[str]) -> str:
    return f"it holds the genomes {listed(genomes)}. Choose one with `genome=`."
