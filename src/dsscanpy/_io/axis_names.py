"""Whether names are of cells or of genes, and so which way round a matrix is."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from dsscanpy._errors import UnreadableFileError

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

# An axis of cells has this kind, and an axis of unknown kind has 0.
CELLS = 1
# The two kinds are opposites, so that a minus sign gives the kind of the other axis.
GENES = -1
# A cell's barcode holds such a run of bases.
BARCODE = re.compile(r"[ACGT]{8,}")
# These are the identifiers of Ensembl, FlyBase, WormBase and TAIR.
GENE_ID = re.compile(r"ENS[A-Z]*G\d+|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}")
# Such a name is plainly a cell's.
_CELL = re.compile(rf"{BARCODE.pattern}|^[cC]ell[_. -]?\d+$|^(GSM|[SED]RR)\d+|^[a-p]{{8}}-1$")
# A whole genome, or a panel of any tissue, has a few of these families and markers.
_GENE = re.compile(
    rf"(.*[|_:])?({GENE_ID.pattern}).*|(gene[_. -]?\d+|mt[-.](nd|co|atp)\d|rp[ls]\d+[al]?"
    r"|slc\d+a\d+|col\d+a\d|(krt|sox|cxc[lr]|cc[lr]|znf|zfp|tmem|cldn|cdh|wnt|fgf|gata)\d+"
    r"|cd(3[deg]|8[ab]|79[ab]|68|74)|actb|gapdh|malat1|b2m|epcam|ptprc|pecam1|acta2|mki67|gad[12]"
    r"|gfap|aqp4|pvalb|sst|vip|mbp)(\|.*|__chr.*)?",
    re.IGNORECASE,
)
# Fewer names of genes than this may be those of samples.
_FEWEST_GENES = 3
# Such a heading stands above a column of names.
_INDEX_HEADING = re.compile(
    r"#* ?((cell|barcode|gene|feature|symbol|ensembl|entrez|ext|hgnc|sample|probe|row|name|id|index"
    r"|ref|short|unnamed: 0)s?[_. -]?)+",
    re.IGNORECASE,
)


def is_cell_or_gene(name: str) -> bool:
    """Whether it is plainly a cell's or a gene's."""
    return bool(_CELL.search(name) or _GENE.fullmatch(name))


def is_index_heading(name: str) -> bool:
    """Whether it names a column of names, as `gene_id` and `Cell_Index` do."""
    return bool(_INDEX_HEADING.fullmatch(name))


def kind_by_names(names: Sequence[str]) -> int:
    """`CELLS` or `GENES`, if these names look like either; else 0."""
    # A barcode has at most its sample's label beside it, which many cells share. The bases of an
    # antibody or a guide stand beside a name that few share.
    labels = {rest for rest, n_runs in (BARCODE.subn("", name) for name in names) if n_runs}
    cells = 2 * sum(map(bool, map(_CELL.search, names))) > len(names) >= len(labels) ** 2
    genes = sum(map(bool, map(_GENE.fullmatch, names))) >= _FEWEST_GENES
    return CELLS * cells + GENES * genes


def are_row_numbers(names: Sequence[str]) -> bool:
    """Whether they count up from 0 or 1, as R and pandas write them."""
    return len(names) > 0 and any(
        all(name == str(k) for k, name in enumerate(names, start)) for start in (0, 1)
    )


def kind_of_rows(cells_in: str | None, signs: Iterable[int], doubt: str) -> int:
    """`CELLS` or `GENES`, by the user's word, or else by the signs if they agree."""
    if cells_in is not None:
        return CELLS if cells_in == "rows" else GENES
    if len(kinds := set(signs) - {0}) != 1:
        msg = f"{doubt}. Say where the cells are, with `cells_in='rows'` or `cells_in='columns'`."
        raise UnreadableFileError(msg)
    return kinds.pop()
