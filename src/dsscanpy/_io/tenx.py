"""10x Matrix Market folders, as Cell Ranger writes them and as GEO serves them."""

from __future__ import annotations

import csv
import re
from io import BytesIO
from typing import TYPE_CHECKING

import pandas as pd
from anndata import AnnData

from dsscanpy._io import matrix_market
from dsscanpy._io.text import UnreadableError, open_text

if TYPE_CHECKING:
    from pathlib import Path

    from dsscanpy._core.types import Csr

_MATRIX = re.compile(r"(?P<prefix>.*?)(matrix)?\.mtx(\.gz)?", re.IGNORECASE)


def read_folder(path: Path, genome: str | None) -> AnnData:
    """Read a folder with one sample, or the sample whose matrix `path` is."""
    matrix = _find_matrix(path, genome) if path.is_dir() else path
    named = _MATRIX.fullmatch(matrix.name)
    prefix = named["prefix"] if named else ""
    counts = _read_matrix(matrix)
    genes = _read_list(matrix.parent, prefix, "features|genes")
    cells = _read_list(matrix.parent, prefix, "barcodes")
    if counts.shape != (len(cells), len(genes)):
        msg = (
            f"{matrix.name} has {counts.shape[1]} genes and {counts.shape[0]} cells, but the lists "
            f"beside it have {len(genes)} and {len(cells)} lines. Fetch the three files again; the "
            "lists must have no header."
        )
        raise UnreadableError(msg)
    width = min(len(row) for row in genes)
    var = pd.DataFrame(
        {"gene_ids": [row[0] for row in genes]}, index=[row[min(1, width - 1)] for row in genes]
    )
    if width > 2:
        var["feature_types"] = pd.Categorical([row[2] for row in genes])
    obs = pd.DataFrame(index=[row[0] for row in cells])
    adata = AnnData(counts, obs=obs, var=var)
    adata.var_names_make_unique()
    return adata


def one_of(genomes: list[str], genome: str | None) -> str:
    """The chosen genome, or the only one."""
    if genome is None and len(genomes) == 1:
        return genomes[0]
    if genome not in genomes:
        msg = f"it holds the genomes {genomes}. Choose one with --genome."
        raise UnreadableError(msg)
    return str(genome)


def _find_matrix(folder: Path, genome: str | None) -> Path:
    for pattern in ("*", "*/*"):  # Cell Ranger 2 has one subfolder per genome
        files = (p for p in sorted(folder.glob(pattern)) if not p.name.startswith("."))
        found = list(
            {str(p).removesuffix(".gz"): p for p in files if _MATRIX.fullmatch(p.name)}.values()
        )
        if len(subfolders := sorted({p.parent.name for p in found})) > 1:
            found = [p for p in found if p.parent.name == one_of(subfolders, genome)]
        if len(found) == 1:
            return found[0]
        if found:
            msg = f"it holds several samples, {[p.name for p in found]}. Pass one of these files."
            raise UnreadableError(msg)
    msg = "it is a folder with no matrix.mtx, and not a zarr store. Check the path."
    raise UnreadableError(msg)


def _read_matrix(path: Path) -> Csr:
    # SciPy's parser can hang on a stream that fails or is not bytes, so it gets checked bytes.
    with open_text(path) as file:
        content = file.read().strip().encode()
    if not content.startswith(b"%%MatrixMarket"):
        msg = f"{path.name} does not start as a Matrix Market file does. Fetch it again."
        raise UnreadableError(msg)
    return matrix_market.read_counts(BytesIO(content + b"\n"))


def _read_list(folder: Path, prefix: str, kind: str) -> list[list[str]]:
    name = re.compile(rf"{re.escape(prefix)}[._-]?({kind})\.(tsv|txt|csv)(\.gz)?", re.IGNORECASE)
    path = next((p for p in sorted(folder.iterdir()) if name.fullmatch(p.name)), None)
    if path is None:
        msg = (
            f"{prefix}{kind.split('|')[0]}.tsv is missing from {folder}. Put it beside the matrix."
        )
        raise UnreadableError(msg)
    with open_text(path) as file:
        lines = [line for line in file if line.strip("\t,; \n")]
    separator = next((s for s in "\t,;" if all(s in line for line in lines)), "\t")
    return [[field.strip() for field in row] for row in csv.reader(lines, delimiter=separator)]
