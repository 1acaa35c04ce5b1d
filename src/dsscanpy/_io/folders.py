"""Finding the one matrix that a folder or an unpacked archive stands for."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import text
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._store.call.messages import listed

# The search goes this many folders down. Cell Ranger's multi pipeline needs five.
_DEEPEST = 6
# The name of a Matrix Market file ends like this.
_MATRIX_MARKET = r"\.mtx(\.txt)?$|\.mm$"
# The name of an archive ends like this.
_ARCHIVE = r"\.(zip|tar|tgz)$"
# These are the forms of one matrix, the best first. All but the last are what pipelines write.
_FORMS = (
    _MATRIX_MARKET,
    r"(bc_matri|feature_matri|cellbender).*\.h5$",
    r"(molspercell|exprmat|cell_by_gene).*\.csv$",
    rf"(matri|mex).*(?<!zarr){_ARCHIVE}",
    r"\.(h5ad|zarr|h5mu|loom|h5)$",
)
# Pipelines write many archives and tables that are not counts, so those come only into question
# where there is nothing else.
_TIERS = ("|".join(_FORMS), _ARCHIVE, r"\.(csv|tsv|txt|tab)$")
# Files with these names never hold the counts.
_LEFTOVERS = re.compile(r"^(readme|licen[cs]e|filelist|md5)|molecule_info|probe_bc", re.IGNORECASE)
# These words of a path say nothing about which sample it is.
_PLAIN_WORDS = {
    *("raw", "filtered", "unfiltered", "matrix", "matrices", "count", "counts", "feature", "bc"),
    *("cell", "cells", "x", "genes", "dge", "mex", "rsec", "molspercell", "adata", "anndata"),
    *("mtx", "h5", "h5ad", "loom", "csv", "zip", "tar", "tgz"),
}
# These folders of STARsolo hold no plain counts of genes.
_JUNCTIONS = {"SJ", "Velocyto"}
# These folders of Parse hold the cells of every sample.
_ALL_SAMPLES = {"all-sample", "all-well"}


def is_zarr(path: Path) -> bool:
    """Whether it is a zarr store."""
    return path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def choose(folder: Path, options: ReadOptions) -> tuple[Path, ReadOptions]:
    """Choose the file to read, and return it with the options left to apply."""
    files = [path for path in _files(folder) if not _LEFTOVERS.search(path.name)]
    if options.member is not None:
        named = [path for path in files if options.member in path.as_posix()]
        word = re.compile(rf"(?<![^\W_]){re.escape(options.member)}(?![^\W_])")  # GSM1, not GSM10
        whole = [path for path in named if word.search(path.as_posix())]
        if named := _candidates(whole or named):
            files, options = named, replace(options, member=None)
        elif not (len(known := _candidates(files)) == 1 and _is(_ARCHIVE, known[0])):
            msg = f"no file fits `member={options.member!r}`. It has {listed(known)}."
            raise UnreadableFileError(msg)
    # Cell Ranger 2 has one subfolder for each genome.
    if of_genome := [path for path in _candidates(files) if options.genome in path.parts[:-1]]:
        files, options = of_genome, replace(options, genome=None)
    if not (paths := _candidates(files)):
        msg = "it has no matrix.mtx, and no h5ad, h5, zarr or table. Check the path."
        raise UnreadableFileError(msg)
    paths = _without_doubles(_without_unfiltered(_without_side_products(paths)))
    # Beside a pipeline's matrix lie the analyses of it, and under it other things.
    best = [path for path in paths if _is(_MATRIX_MARKET, path) and len(path.parts) == 1]
    best = best or [path for path in paths if _form(path) < len(_FORMS) - 1] or paths
    if len(best) > 1:
        raise UnreadableFileError(_several(folder, best))
    if others := [path.as_posix() for path in paths if path not in best]:
        options.notes.append(
            f"{best[0].as_posix()} is read, and not {listed(others)}. `member=` chooses another."
        )
    return folder / best[0], options


def _files(folder: Path) -> list[Path]:
    paths = []
    for parent, subfolders, files in os.walk(folder, followlinks=True):
        here = Path(parent).relative_to(folder)
        shown = sorted(name for name in subfolders if not name.startswith((".", "__MACOSX")))
        stores = [name for name in shown if is_zarr(Path(parent, name))]
        subfolders[:] = [
            name for name in shown if name not in stores and len(here.parts) < _DEEPEST
        ]
        paths += [here / name for name in sorted(files) + stores if not name.startswith(".")]
    return paths


def _is(pattern: str, path: Path) -> bool:
    return bool(re.search(pattern, text.plain_name(path).lower()))


def _candidates(files: list[Path]) -> list[Path]:
    return next(filter(None, ([path for path in files if _is(t, path)] for t in _TIERS)), [])


def _form(path: Path) -> int:
    return next((k for k, form in enumerate(_FORMS) if _is(form, path)), len(_FORMS))


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W_]+", path.with_name(text.plain_name(path)).as_posix().lower())


def _sample(path: Path) -> tuple[str, ...]:
    return tuple(word for word in _words(path) if word not in _PLAIN_WORDS)


def _without_side_products(paths: list[Path]) -> list[Path]:
    """Drop what STARsolo, Parse and Cell Ranger write beside the counts of all cells."""
    parts = {part for path in paths for part in path.parts[:-1]}
    aside = _JUNCTIONS if any(part.startswith("Gene") for part in parts) else set()
    aside = aside | ({"multi"} if "per_sample_outs" in parts else set())
    kept = [
        path
        for path in paths
        if not (aside & set(path.parts) or path.name.startswith("UniqueAndMult"))
        # A file with all genomes lies beside a folder for each.
        and path.name.removesuffix("_h5.h5") not in parts
    ]
    return [path for path in kept if _ALL_SAMPLES & set(path.parts)] or kept or paths


def _without_unfiltered(paths: list[Path]) -> list[Path]:
    """Drop all droplets beside their filtered twin. Alone, `raw` may mean not normalised."""
    words = {path: set(_words(path)) for path in paths}
    filtered = {_sample(path) for path in paths if "filtered" in words[path]}
    plain = {_sample(path) for path in paths if not {"raw", "unfiltered"} & words[path]}
    return [
        path
        for path in paths
        if not ("unfiltered" in words[path] and _sample(path) in plain)
        and not (words[path] & {"raw", "filtered"} == {"raw"} and _sample(path) in filtered)
    ]


def _without_doubles(paths: list[Path]) -> list[Path]:
    """Keep one of a matrix, its gzipped copy, and its twins in other formats."""
    best: dict[tuple[object, ...], list[Path]] = {}
    unique = {path.with_name(text.plain_name(path)): path for path in paths}.values()
    for path in sorted(unique, key=_form):
        same = best.setdefault((_sample(path), "raw" in _words(path)), [])
        same += [path] * (not same or _form(same[0]) == _form(path))
    return sorted(path for same in best.values() for path in same)


def _several(folder: Path, paths: list[Path]) -> str:
    parents = [(folder / path).resolve().parent for path in paths]
    siblings = len({path.parent for path in parents}) == 1 and len(set(parents)) == len(paths)
    if siblings and "gene_bc_matrices" in parents[0].parent.name:
        return f"it holds the genomes {listed(p.name for p in parents)}. Choose one with `genome=`."
    has_matrix = any(_is(_MATRIX_MARKET, path) for path in paths)
    what = "several matrices" if has_matrix else "no matrix.mtx, but several other inputs"
    return (
        f"it holds {what}: {listed(path.as_posix() for path in paths)}. Choose one with "
        "`member=`, which takes any part of its path."
    )
