"""Finding the one matrix that a folder or an unpacked archive stands for."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

from dsscanpy._io import text
from dsscanpy._io.request import Request, UnreadableError, listed

_DEEPEST = 6  # folders; Cell Ranger's multi pipeline has its matrices five down
_TRIPLET = r"\.mtx(\.txt)?$|\.mm$"
# In the order of preference. Tables come last, because pipelines write many that are not counts.
_KINDS = (
    rf"{_TRIPLET}|(bc_matri|feature_matri|cellbender).*\.h5$",
    r"\.(h5ad|zarr|h5mu|loom|h5)$",
    r"\.(zip|tar|tgz)$",
    r"molspercell.*\.csv$|exprmat.*\.csv$|cell_by_gene.*\.csv$",
    r"\.(csv|tsv|txt|tab)$",
)
_LEFTOVERS = re.compile(r"readme|licen[cs]e|filelist|md5|molecule_info|probe_bc", re.IGNORECASE)
_JUNCTIONS = {"SJ", "Velocyto"}  # STARsolo's folders that hold no plain counts of genes
_UNFILTERED = re.compile(r"(?<![a-z])(raw|unfiltered)(?![a-z])", re.IGNORECASE)
_ALL_SAMPLES = {"all-sample", "all-well"}  # Parse's folders with every sample's cells


def is_zarr(path: Path) -> bool:
    """Whether it is a zarr store."""
    return path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def choose(folder: Path, request: Request) -> tuple[Path, Request]:
    """The file to read, and what is still asked of it."""
    files = [path for path in _files(folder) if not _LEFTOVERS.search(path.name)]
    if request.member is not None:
        named = [path for path in files if request.member in path.as_posix()]
        whole = [path for path in named if f"/{request.member}/" in f"/{path.as_posix()}/"]
        if not (named := _best_kind(whole or named)):
            msg = f"no file fits `member={request.member!r}`. It has {listed(_best_kind(files))}."
            raise UnreadableError(msg)
        files, request = named, replace(request, member=None)
    # Cell Ranger 2 has one subfolder for each genome.
    if of_genome := [path for path in _best_kind(files) if request.genome in path.parts[:-1]]:
        files, request = of_genome, replace(request, genome=None)
    if not (found := _best_kind(files)):
        msg = "it has no matrix.mtx, and no h5ad, h5, zarr or table. Check the path."
        raise UnreadableError(msg)
    found = [path for path in found if _is_triplet(path) and len(path.parts) == 1] or found
    found = [path for path in found if not _JUNCTIONS & set(path.parts)] or found
    found = [path for path in found if _ALL_SAMPLES & set(path.parts)] or found
    found = _without_doubles(_without_unfiltered(found))
    if len(found) > 1:
        raise UnreadableError(_several(folder, found))
    return folder / found[0], request


def _files(folder: Path) -> list[Path]:
    found = []
    for parent, subfolders, files in os.walk(folder, followlinks=True):
        here = Path(parent).relative_to(folder)
        shown = sorted(name for name in subfolders if not name.startswith((".", "__MACOSX")))
        stores = [name for name in shown if is_zarr(Path(parent, name))]
        subfolders[:] = [
            name for name in shown if name not in stores and len(here.parts) < _DEEPEST
        ]
        found += [here / name for name in sorted(files) + stores if not name.startswith(".")]
    return found


def _best_kind(files: list[Path]) -> list[Path]:
    for kind in _KINDS:
        if found := [path for path in files if re.search(kind, text.plain_name(path).lower())]:
            return found
    return []


def _is_triplet(path: Path) -> bool:
    return bool(re.search(_TRIPLET, text.plain_name(path).lower()))


def _without_unfiltered(found: list[Path]) -> list[Path]:
    """`outs/` means the cells, and not all droplets. Another sample's raw matrix stays."""

    def place(path: Path) -> str:
        return re.sub(r"(?i)(un)?filtered|raw|(?<=/)[^/]*$", "", path.as_posix())

    filtered = [path for path in found if not _UNFILTERED.search(path.as_posix())]
    places = {place(path) for path in filtered}
    others = [p for p in found if p not in filtered and place(p) not in places]
    # Cell Ranger's multi pipeline keeps the raw matrix of all samples in a folder of its own.
    return filtered + [path for path in others if not filtered or "multi" not in path.parts]


def _without_doubles(found: list[Path]) -> list[Path]:
    """One of a matrix, its gzipped copy, its `.h5` twin, and STARsolo's estimates beside it."""
    unique = {path.parent / text.plain_name(path): path for path in found}
    folders = {path.parent for path in unique if path.name == "matrix.mtx"}
    folders |= {folder.parent for folder in folders if "gene_bc_matrices" in folder.parent.name}
    return [
        path
        for plain, path in unique.items()
        if not (plain.name.startswith("UniqueAndMult") and plain.parent in folders)
        and plain.with_name(plain.name.removesuffix(".h5").removesuffix("_h5")) not in folders
    ]


def _several(folder: Path, found: list[Path]) -> str:
    parents = [(folder / path).resolve().parent for path in found]
    siblings = len({path.parent for path in parents}) == 1 and len(set(parents)) == len(found)
    if siblings and "gene_bc_matrices" in parents[0].parent.name:
        return f"it holds the genomes {listed(p.name for p in parents)}. Choose one with `genome=`."
    what = (
        "several matrices" if _is_triplet(found[0]) else "no matrix.mtx, but several other inputs"
    )
    return (
        f"it holds {what}: {listed(path.as_posix() for path in found)}. Choose one with "
        "`member=`, which takes any part of its path."
    )
