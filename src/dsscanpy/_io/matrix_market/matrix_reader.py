"""A Matrix Market file with its two lists, as 10x, kallisto, Parse, BD and GEO name them."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import closing
from typing import TYPE_CHECKING

from anndata import AnnData

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import axis_names, text
from dsscanpy._io.matrix_market.cell_and_gene_lists import SAME_SAMPLE, NameList
from dsscanpy._io.matrix_market.matrix_file import MatrixFile
from dsscanpy._io.read_options import ReadOptions

if TYPE_CHECKING:
    from pathlib import Path

# A list's file has such a name, whose first group is its stem.
_LIST = re.compile(r"(.*?)(\.(tsv|txt|csv|tab)|(?<=_rows|_cols))", re.IGNORECASE)
# A word of a list's name tells what it lists.
_ROLES = {
    "features": re.compile(r"(gene|feature|peak)s?(names?|ids?|list)?|var"),
    "barcodes": re.compile(r"(cell)?(barcode|cell)s?(names?|ids?|list)?|obs|meta(data)?"),
    "rows": re.compile(r"rows?(names?|data)?"),
    "columns": re.compile(r"col(umn)?s?(names?|data)?"),
}
# These words of a list's name say nothing about which sample it is of.
_FILLERS = re.compile(r"all|(name|id|annotation)s?|annotate|list|info|meta(data)?|symbols?")
# GEO gives each file of a sample an accession, and not always the same one.
_ACCESSION = re.compile(r"gs[em]\d+")


def read(path: Path, options: ReadOptions) -> AnnData:
    """Read the matrix at `path`, in either orientation."""
    with closing(text.blocks(path)) as blocks:
        matrix = MatrixFile.open(blocks, path)
        genes, cells, told = _lists(path, max(matrix.shape), options)
        sizes = {axis_names.GENES: matrix.shape[::-1], axis_names.CELLS: matrix.shape}
        fitting = [k for k, (n, m) in sizes.items() if n in cells.lengths and m in genes.lengths]
        if not fitting:
            raise UnreadableFileError(_misfit(matrix, genes, cells))
        counts = matrix.read()
    rows_are = fitting[0]
    if len(fitting) > 1:
        doubt = f"the lists fit {path.name} both ways, so its size does not tell cells from genes"
        # Cell Ranger writes files of these names, and lists the entries column by column.
        is_10x = "matrix.mtx" in path.name and "barcodes.tsv" in cells.path.name
        if not (told or options.cells_in) and is_10x and (counts.col[1:] >= counts.col[:-1]).all():
            told = axis_names.GENES
            options.notes.append("Its rows are taken for genes. If not so, pass `cells_in=`.")
        rows_are = axis_names.kind_of_rows(options.cells_in, [told], doubt)
    counts = (counts if rows_are == axis_names.CELLS else counts.T).tocsr()
    n_cells, n_genes = counts.shape
    adata = AnnData(counts, obs=cells.as_cells(n_cells), var=genes.as_genes(n_genes))
    if options.cells_in == ("columns" if rows_are == axis_names.CELLS else "rows"):
        options.notes.append("The lengths of its lists contradict `cells_in=`, which is ignored.")
    if all(3 * adata.var_names.str.endswith(end).sum() == n_genes for end in ("-U", "-A")):
        options.notes.append(
            "It has each gene three times: spliced, unspliced (-U) and ambiguous (-A). They are "
            "taken for different genes; sum them first, as alevin-fry's `load_fry` does."
        )
    return adata


def _lists(matrix: Path, most_names: int, options: ReadOptions) -> tuple[NameList, NameList, int]:
    """The genes, the cells, and what the rows are if the lists' names say so."""
    paths = {role: _find(matrix, role) for role in _ROLES}
    if paths["rows"] and paths["columns"] and not (paths["features"] and paths["barcodes"]):
        rows, columns = (NameList.read(paths[role][0], most_names) for role in ("rows", "columns"))
        doubt = f"the names in {rows.path.name} do not tell cells from genes"
        told = axis_names.kind_of_rows(options.cells_in, [rows.kind, -columns.kind], doubt)
        return (rows, columns, told) if told == axis_names.GENES else (columns, rows, told)
    several = len({text.plain_name(path) for path in matrix.parent.glob("*.mtx*")}) > 1
    lists = []
    for role in ("features", "barcodes"):
        # A study's samples may share one list of genes, but never one of cells.
        others = [] if several and role == "barcodes" else _find(matrix, role, any_sample=True)
        if not paths[role] and len({text.plain_name(path) for path in others}) != 1:
            msg = (
                f"the list of {role} that goes with {matrix.name} is missing. Put it beside the "
                f"matrix, as {_stem(matrix).removesuffix('matrix')}{role}.tsv."
            )
            raise UnreadableFileError(msg)
        if not paths[role] and several:
            options.notes.append(f"The genes of {matrix.name} are taken from {others[0].name}.")
        lists.append(NameList.read((paths[role] or others)[0], most_names))
    return lists[0], lists[1], 0


def _find(matrix: Path, role: str, *, any_sample: bool = False) -> list[Path]:
    """The lists with this role whose names add no word to the matrix's, the closest first."""
    own, ranked = _words(_stem(matrix)), []
    of_others = {word for path in matrix.parent.glob("*.mtx*") for word in _words(_stem(path))}
    for path in sorted(matrix.parent.iterdir()):
        named = _LIST.fullmatch(text.plain_name(path))
        if not named or path.name.startswith("."):
            continue
        words = _words(named[1].replace(".mtx", ""))
        # The name `cells_x_genes.barcodes` adds one word to its matrix's.
        added, n_shared = words - own, (words & own).total()
        extra = [w for w in added if not (_FILLERS.fullmatch(w) or _ROLES[role].fullmatch(w))]
        if n_shared:
            extra = [w for w in extra if w in of_others or not _ACCESSION.fullmatch(w)]
        if (_role(added) or _role(words)) == role and (any_sample or not extra):
            ranked.append((-n_shared, "meta" in "".join(added), added.total(), path))
    return [path for *_, path in sorted(ranked)]


def _role(words: Counter[str]) -> str | None:
    return next((role for role, word in _ROLES.items() if any(map(word.fullmatch, words))), None)


def _stem(matrix: Path) -> str:
    return re.sub(r"\.(mtx|mm)(\.txt)?$", "", text.plain_name(matrix), flags=re.IGNORECASE)


def _words(name: str) -> Counter[str]:
    """Count the words of a file's name, taking `s1barcodes` for two."""
    spaced = re.sub(r"(matrix|barcodes|features|genes)$", r" \1", name.lower())
    return Counter(re.findall(r"[^\W_]+", spaced))


def _misfit(matrix: MatrixFile, genes: NameList, cells: NameList) -> str:
    n, m = matrix.shape
    remedy = SAME_SAMPLE
    for one, other in ((genes, cells), (cells, genes)):
        one_more = any(a == len(one.rows) - 1 and b in other.lengths for a, b in ((n, m), (m, n)))
        if one_more and not re.search(r"\d|[ACGT]{8}", one.rows[0][0]):
            remedy = f"If {one.rows[0][0]!r} in {one.path.name} is a header, delete that line."
    return (
        f"{matrix.path.name} has {n} rows and {m} columns, but {genes.path.name} lists "
        f"{genes.lengths[0]} and {cells.path.name} {cells.lengths[0]} names. {remedy}"
    )
