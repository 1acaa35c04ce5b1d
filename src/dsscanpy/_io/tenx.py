"""Cell Ranger's HDF5 files, and its way to name the genes of several genomes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import h5py
import numpy as np
import scanpy as sc

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import damage, elements
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._store.call.messages import listed
from dsscanpy._store.counts import features

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

    from dsscanpy._core.types import Array

# If the genes' names have more prefixes than this, those are no genomes.
_MOST_GENOMES = 8


def count_groups(file: h5py.File) -> dict[str, h5py.Group]:
    """The groups with counts: `matrix` in version 3, and one for each genome in version 2."""
    return {
        name: member
        for name, member in elements.members(file).items()
        if not elements.is_array(member) and {"indptr", "barcodes"} <= set(elements.names(member))
    }


def read(path: Path, file: h5py.File, options: ReadOptions) -> tuple[AnnData, ReadOptions]:
    """Read the cells, and return them with the options left to apply."""
    groups, genome = count_groups(file), None
    if list(groups) != ["matrix"]:
        if options.genome not in groups and (options.genome is not None or len(groups) > 1):
            raise UnreadableFileError(_choose(list(groups)))
        genome, options = options.genome or next(iter(groups)), replace(options, genome=None)
    elements.require_room([groups[genome or "matrix"]])
    # Scanpy 1.13 moved its readers to a module, which 1.11 and 1.12 lack.
    read_10x_h5 = getattr(sc, "io", sc).read_10x_h5
    with damage.in_library():
        adata = read_10x_h5(path, genome=genome, gex_only=False)
        adata.X.check_format()
    if not all(isinstance(name, str) for name in adata.var_names):
        detail = "the names of its genes are not one list of text"
        raise damage.error(detail)
    return adata, options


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
