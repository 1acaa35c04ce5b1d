"""Whether names are of cells, of genes or of annotation, and so which way round a matrix is."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._errors import UnreadableFileError
from dsscanpy._store.counts import features

if TYPE_CHECKING:
    from collections.abc import Sequence

    from dsscanpy._core.types import Csr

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
    rf"({GENE_ID.pattern}).*|gene[_. -]?\d+|mt[-.](nd|co|atp)\d|rp[ls]\d+[al]?|slc\d+a\d+|col\d+a\d"
    r"|(krt|sox|cxc[lr]|cc[lr]|znf|zfp|tmem|cldn|cdh|wnt|fgf|gata)\d+|cd(3[deg]|8[ab]|79[ab]|68|74)"
    r"|actb|gapdh|malat1|b2m|epcam|ptprc|pecam1|acta2|mki67|gad[12]|gfap|aqp4|pvalb|sst|vip|mbp",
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
# A word may follow such a name, but no number: `PCT_7` and `Total_7` are cells.
_MORE = r"([_. :(]+[^\d_. :(].*)?:?"
# Totals and means have such names.
_TOTAL = rf"(grand|sub)?[_. ]?totals?{_MORE}|sum(me)?:?|gesamt|(row|col)[_.]?sums?|mean|average"
# What describes genes has such a name.
_OF_GENES = (
    rf"((gene|transcript|exon|exonic|effective|eff)[_. ]?)?(length|start|end|width){_MORE}|strand"
    r"|chr(om(osome)?)?([_. ]name)?|seqnames?|(gene[_. ]?)?(description|biotype)|entrez(gene)?"
    r"|(gene|feature|entrez|ensembl|transcript|external|hgnc|mgi)[_. ]?(gene[_. ]?)?"
    r"(id|name|symbol|type)s?(\(s\))?|symbol|(\w+_)?gc[_. ](content|percent)"
)
# What describes cells has such a name.
_OF_CELLS = (
    r"(\w+[_. ])?(clusters?|labels?|batch|barcodes?)([_. ]?id)?|leiden.*|louvain.*|(\w+_)?res\.\d.*"
    r"|(cell|sample|donor|patient|individual|animal|mouse|plate|well|lane|replicate|condition|group"
    r"|tissue|tumou?r|treatment|class|type)([_. ]?(id|type|name|index|number|no))?|id|index|name"
    r"|(orig.)?ident|age|sex|day|stage|phase|(pseudo)?time([_. ]?point)?|depth|umis?|fov"
    rf"|n[_. ]?(counts?|features?|umis?|genes?|reads?|cells?){_MORE}|(pct|percent|log1p)[_. ]\D.*"
    r"|\w+[_. ](score|reads)|(un)?mapped|(size|norm)[_. ]?factors?|lib(rary)?[_. ]?size"
    r"|(x_)?(umap|t-?sne)[_. ]?\d|[xyz][_.](centroid|coord|pos|location)\w*"
    r"|(center|centroid|spatial|min|max)[_.][xyz]|(cell[_. ]|nucleus[_. ])?(area|volume)"
)
# A row or column of such a name stands among the cells.
_GENE_ANNOTATION = re.compile(_OF_GENES, re.IGNORECASE)
# A row or column of such a name holds no counts.
_NOT_COUNTS = re.compile("|".join([_TOTAL, _OF_GENES, _OF_CELLS, features.COUNTERS]), re.IGNORECASE)
# Genes differ in their totals far more than cells do. A smaller lead than this says nothing.
_LEAST_LEAD = 1.2
# This is the remedy wherever the cells could be on either axis.
ORIENTATION_REMEDY = "Say where the cells are, with `cells_in='rows'` or `cells_in='columns'`."


def is_not_counts(name: str) -> bool:
    """Whether a row or column of this name holds totals, counters or annotation."""
    return bool(_NOT_COUNTS.fullmatch(name)) and not BARCODE.search(name)


def is_cell_or_gene(name: str) -> bool:
    """Whether it is plainly a cell's or a gene's."""
    return bool(_CELL.search(name) or _GENE.fullmatch(name))


def is_index_heading(name: str) -> bool:
    """Whether it names a column of names, as `gene_id` and `Cell_Index` do."""
    return bool(_INDEX_HEADING.fullmatch(name))


def kind_by_heading(corner: str) -> int:
    """`CELLS` or `GENES`, if a heading calls the names under it so; else 0."""
    cells, genes = (
        re.search(words, corner, re.IGNORECASE)
        for words in ("cell|barcode", "gene|feature|symbol|ensembl|entrez")
    )
    return CELLS * bool(cells) + GENES * bool(genes)


def kind_by_names(names: Sequence[str]) -> int:
    """`CELLS` or `GENES`, if these names look like either; else 0."""
    cells = 2 * sum(map(bool, map(_CELL.search, names))) > len(names)
    genes = sum(map(bool, map(_GENE.fullmatch, names))) >= _FEWEST_GENES
    return CELLS * cells + GENES * genes


def kind_by_annotation(set_aside: Sequence[str]) -> int:
    """Counters stand among genes, and the genes' lengths and places among cells."""
    counters = any(re.fullmatch(features.COUNTERS, name) for name in set_aside)
    return GENES * counters + CELLS * any(map(_GENE_ANNOTATION.fullmatch, set_aside))


def are_row_numbers(names: Sequence[str]) -> bool:
    """Whether they count up from 0 or 1, as R and pandas write them."""
    return len(names) > 0 and any(
        all(name == str(k) for k, name in enumerate(names, start)) for start in (0, 1)
    )


def kind_of_rows(counts: Csr, by_names: set[int], by_custom: int, doubt: str) -> int:
    """`CELLS` or `GENES`. Names decide alone; a heading or a custom only if the counts agree."""
    votes = by_names - {0}
    if not votes and by_custom and by_custom == _kind_by_totals(counts):
        votes = {by_custom}
    if len(votes) != 1:
        msg = f"{doubt}. {ORIENTATION_REMEDY}"
        raise UnreadableFileError(msg)
    return votes.pop()


def kind_by_argument(cells_in: str | None) -> int:
    """What the rows are by the user's word; 0 without one."""
    return {"rows": CELLS, "columns": GENES, None: 0}[cells_in]


def _kind_by_totals(counts: Csr) -> int:
    rows, columns = (np.log1p(np.abs(np.ravel(counts.sum(axis=k)))).std() for k in (1, 0))
    return GENES * bool(rows > _LEAST_LEAD * columns) + CELLS * bool(columns > _LEAST_LEAD * rows)
