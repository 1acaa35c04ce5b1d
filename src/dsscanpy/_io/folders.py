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
# Pipelines write their matrices under these names.
_OF_PIPELINES = "|".join(
    (
        _MATRIX_MARKET,
        r"(bc_matri|feature_matri|cellbender).*\.h5$",
        r"(molspercell|exprmat|cell_by_gene).*\.csv$",
        rf"(?<![a-z])(matrix|matrices|mex)(?![a-z]).*(?<!zarr){_ARCHIVE}",
    )
)
# Pipelines write many archives and tables that are not counts, so those come only into question
# where there is nothing else.
_TIERS = (rf"{_OF_PIPELINES}|\.(h5ad|zarr|h5mu|loom|h5)$", _ARCHIVE, r"\.(csv|tsv|txt|tab)$")
# Files with these names never hold the counts.
_LEFTOVERS = (
    r"^(readme|licen[cs]e|filelist|md5(sums?)?)\.txt$|(molecule_info|raw_probe_bc_matrix)\.h5$"
)
# The list of a matrix's genes or cells has such a name.
_LIST = r"(gene|feature|peak|var|barcode|cell|obs|meta|row|col).*\.(tsv|txt|csv|tab)$|_(row|col)s$"
# One of these files marks a folder as a zarr store.
_ZARR_MARKS = ("zarr.json", ".zgroup")
# This is what follows the name of a matrix, be it a file or a folder.
_ENDING = r"(?:/matrix\.mtx|\.\w+)"
# These are the known layouts. A path that fits a pattern is passed over if another starts in one
# of the ways beside it. Paths are in lower case, and without `.gz`.
_PASSED_OVER = {
    # All droplets, beside the cells among them. Alone, `raw` may mean not normalised.
    rf"(.*)(?<![^\W_])(?:raw|unfiltered)(?![^\W_])(.*?){_ENDING}": (
        r"\1filtered\2.",
        r"\1filtered\2/",
    ),
    rf"(.*)_unfiltered(.*?){_ENDING}": (r"\1\2.", r"\1\2/"),
    # One matrix in several formats, as Cell Ranger, Xenium and BD write it.
    r"(.*)\.(?:h5|zip|tar|tgz)": (r"\1/matrix.mtx",),
    r"(.*)\.(?:zip|tar|tgz)": (r"\1.h5",),
    r"(.*)_h5\.h5": (r"\1/",),
    rf"(.*)_mex{_ENDING}": (r"\1.csv",),
    # What STARsolo, Cell Ranger's multi and Parse write beside the counts of all cells.
    r"(.*/|)(?:sj|velocyto)/(?:raw|filtered)/[^/]*": (r"\1gene/", r"\1genefull"),
    r"(.*/|)uniqueandmult-[^/]*": (r"\1matrix.mtx",),
    r"(.*/|)multi/count/.*": (r"\1per_sample_outs/",),
    r"(.*/|)[^/]+/dge_(?:un)?filtered/[^/]*": (r"\1all-sample/dge_", r"\1all-well/dge_"),
}


def is_zarr(path: Path) -> bool:
    """Whether it is a zarr store."""
    return path.is_dir() and any((path / name).exists() for name in _ZARR_MARKS)


def has_a_say(path: Path) -> bool:
    """Whether a file of this name could be read, or bear on the choice of what is read."""
    return path.name in _ZARR_MARKS or _is("|".join((*_TIERS, _LIST)), path)


def goes_with(chosen: Path, path: Path) -> bool:
    """Whether `path` is needed to read `chosen`: it is that file, in that store, or its list."""
    if path.is_relative_to(chosen):
        return True
    return path.parent == chosen.parent and _is(_MATRIX_MARKET, chosen) and _is(_LIST, path)


def choose(folder: Path, options: ReadOptions) -> tuple[Path, ReadOptions]:
    """Choose the file to read, and return it with the options left to apply."""
    files = [path for path in _files(folder) if not _is(_LEFTOVERS, path)]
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
    paths = _without_passed_over(paths)
    # Beside a pipeline's matrix lie the analyses of it, and under it other things.
    best = [path for path in paths if _is(_MATRIX_MARKET, path) and len(path.parts) == 1]
    best = best or [path for path in paths if _is(_OF_PIPELINES, path)] or paths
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


def _without_passed_over(paths: list[Path]) -> list[Path]:
    """Drop the side products of known layouts, and a file's compressed copy."""
    plain = {path.with_name(text.plain_name(path)): path for path in paths}
    names = {path: name.as_posix().lower() for name, path in plain.items()}

    def is_passed_over(name: str) -> bool:
        starts = [
            match.expand(way)
            for pattern, ways in _PASSED_OVER.items()
            if (match := re.fullmatch(pattern, name))
            for way in ways
        ]
        better = tuple(start for start in starts if not name.startswith(start))
        return bool(better) and any(other.startswith(better) for other in names.values())

    return sorted(path for path, name in names.items() if not is_passed_over(name)) or paths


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
