"""Which features are not genes: antibodies, guides, peaks, controls and counters of lost reads."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from collections.abc import Iterable

    from dsscanpy._core.types import Array

# The rows in which HTSeq, STAR and featureCounts count reads on no gene. R adds an `X`.
COUNTERS = (
    r"(?:X?_+|\w*__)?(?:no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)"
    r"|Unassigned_(?:Unmapped|Read_Type|Singleton|MappingQuality|Chimera|FragmentLength|Duplicate"
    r"|MultiMapping|Secondary|NonSplit|Nonjunction|NoFeatures|Overlapping_Length|Ambiguity)\d*"
)
# A concatenation leaves `feature_types-0` or `feature_types_x`.
_KINDS_COLUMN = re.compile(r"features?[_. ]?types?([-_.].*)?|modality", re.IGNORECASE)
_GENES = {"gene expression", "gex", "mrna"}
_OTHER_KIND = re.compile(
    r"antibod|antigen|adt|crispr|guide|peak|atac|multiplex|custom|hto|hash|protein expression"
    r"|control|codeword|blank|negative|sample.?tag|^(ab|abseq|prot|protein|cmo)$",
    re.IGNORECASE,
)
# Case matters: `adt-1` and `ADT1` are genes.
_OTHER_NAME = re.compile(
    rf"^(?:{COUNTERS}"
    r"|.*(?:[Tt]otal[Ss]eq|[|.](?:p|st)AbO|[-_.](?:ADT|adt|HTO|PROT)(?:[-_.]|$)).*"
    r"|.+[-_][ACGT]{12,}"  # as CITE-seq-Count names an antibody with its tag
    r"|(?:ADT|adt|CITE)[-_](?!\d+$).+|(?:HTO|CMO|Hashtag|hashtag|SampleTag)[-_. ]?(?:\d.*|[A-Z])"
    r"|(?:NegControl(?:Probe|Codeword)|(?:Unassigned|Deprecated)Codeword|Intergenic_Region).*"
    r"|(?:BLANK|Blank|NegPrb|Negative|SystemControl|FalseCode)[-_.]?\d.*"
    r"|(?:[\w.]+:|(?:[Cc]hr[\w.]+|\d+|[XY]|[A-Z]{2}\d+\.\d)[_-])\d+[-_]\d{3,})$",
    re.MULTILINE,
)
# A column of kinds has no more values than this, which exceeds Ensembl's biotypes.
_MOST_KINDS = 60
# Names decide only if they leave this many genes. Otherwise the peaks or antibodies are what is
# analysed.
_FEWEST_GENES = 20
# The genes must also be this share of all features.
_LEAST_SHARE = 0.02


def other_than_genes(var: pd.DataFrame) -> Array:
    """Mark them, by any column that states each feature's kind, and by their names."""
    other = np.zeros(len(var), dtype=bool)
    for name, column in var.items():
        if not pd.api.types.is_numeric_dtype(column):
            codes, kinds = _kinds(column)
            if _KINDS_COLUMN.fullmatch(str(name)) or _GENES & {kind.lower() for kind in kinds}:
                other |= np.array([*(bool(_OTHER_KIND.search(k)) for k in kinds), False])[codes]
    named = other | var.index.isin(_other_names("\n".join(map(str, var.index.tolist()))))
    return named if (~named).sum() >= max(_FEWEST_GENES, _LEAST_SHARE * len(var)) else other


def are_of_one_kind(var: pd.DataFrame) -> bool:
    """Whether no column of kinds has several."""
    return all(
        len(_kinds(c)[1]) < 2 for name, c in var.items() if _KINDS_COLUMN.fullmatch(str(name))
    )


def are_kinds(values: Iterable[str]) -> bool:
    """Whether a column without a heading states the features' kinds."""
    return all(kind.lower() in _GENES or _OTHER_KIND.search(kind) for kind in set(values)) or (
        "Gene Expression" in values
    )


def _kinds(column: Any) -> tuple[Array, list[str]]:
    """A column's codes and kinds. It has no kinds if it holds names or descriptions."""
    try:
        codes, kinds = pd.factorize(column)
    except TypeError:  # lists
        codes, kinds = np.full(len(column), -1), []
    if len(kinds) > _MOST_KINDS:
        return np.full(len(column), -1), []
    return codes, [str(kind) for kind in kinds]


@lru_cache(maxsize=4)
def _other_names(names: str) -> list[str]:
    """One call asks this several times, of tens of thousands of names."""
    return _OTHER_NAME.findall(names)
