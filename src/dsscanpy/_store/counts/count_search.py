"""The one rule for where the counts of an AnnData are."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dsscanpy._core.pca.blocks import SAMPLE_CELLS
from dsscanpy._core.pca.count_detection import are_even, are_whole
from dsscanpy._errors import CountsWarning, InputError
from dsscanpy._store import keys, matrices
from dsscanpy._store.call import messages
from dsscanpy._store.counts import cut_genes
from dsscanpy._store.counts.count_matrix import SAME, CountMatrix

if TYPE_CHECKING:
    from anndata import AnnData

_USUAL_LAYERS = ("counts", "raw_counts", "count", "raw", "umi", "umis")
# Tools for RNA velocity divide the counts among these layers and the next.
_MAIN_PARTS = ("spliced", "mature")
# These are never meant as the counts.
_LESSER_PARTS = ("unspliced", "nascent", "ambiguous")


def named(adata: AnnData, layer: str | None, *, use_raw: bool | None = None) -> CountMatrix | None:
    """The place that these arguments name, if they name one."""
    if use_raw and layer is not None:
        msg = "Pass `use_raw=True` or `layer`, not both."
        raise InputError(msg)
    if use_raw:
        return CountMatrix.of_raw(adata)
    return None if layer is None else CountMatrix.of(adata, layer)


def find(
    adata: AnnData,
    given: CountMatrix | None,
    *,
    use_raw: bool | None = None,
    check_counts: bool = True,
    quiet: bool = False,
) -> CountMatrix:
    """The counts in the `given` place, or else wherever they are, with their true depth.

    Where there are none, the place itself is returned, and reading it says what it holds. Unless
    `quiet`, the user is told of other counts that disagree.
    """
    if not check_counts:
        return given or CountMatrix.of(adata, None)
    counts = given and given.usable()
    if given is None and (places := _places(adata, use_raw=use_raw is not False)):
        counts = (taken := _most_complete(places)).counts
        if not quiet:
            _tell_of_others(taken, places)
    if counts is None:
        return given or CountMatrix.of(adata, None)
    if cut_genes.is_flagged(counts.var):
        counts = cut_genes.with_totals(adata, counts)
    return replace(counts)  # The copy lacks the sample of cells, which was kept for judging.


def silently(adata: AnnData) -> CountMatrix | None:
    """The place that `find` takes, or None. It neither warns nor refuses."""
    places = _places(adata, use_raw=True)
    return _most_complete(places).counts if places else None


class _Rank(NamedTuple):
    """What speaks for a place, with the weightiest reason first."""

    is_no_part: bool
    has_depth: bool
    has_cut_genes: bool
    has_all_genes: bool
    is_stored: bool
    is_x: bool
    is_behind_x: bool
    is_named_counts: bool
    has_usual_name: bool
    is_raw: bool


class _Place(NamedTuple):
    counts: CountMatrix
    rank: _Rank


def _usable(adata: AnnData, layer: str | None) -> CountMatrix | None:
    if layer is None and matrices.main(adata) is None:
        return None
    return CountMatrix.of(adata, layer).usable()


def _places(adata: AnnData, *, use_raw: bool) -> list[_Place]:
    """All places with counts, the preferred one first."""
    main, raw = _usable(adata, None), cut_genes.of_raw(adata) if use_raw else None
    names = [name for name in adata.layers or () if name and name.lower() not in _LESSER_PARTS]
    if main is not None:  # What `pp.normalize` made of it holds nothing new.
        names = [name for name in names if keys.proportions_cells(name) not in adata.obsm]
    layers = [layer for name in names if (layer := _usable(adata, name)) and _may_be_meant(layer)]

    def rank(counts: CountMatrix) -> _Rank:
        name, is_stored = (counts.layer or "").lower(), counts.recipe is None
        is_behind_x = bool(name and main and is_stored and _agree(counts, main))
        is_meant = is_behind_x or not name or name in _USUAL_LAYERS
        has_cut_genes = counts is raw and counts.kept is None and len(counts.var) > adata.n_vars
        return _Rank(
            is_no_part=is_meant or not (name in _MAIN_PARTS or _is_part(counts, main)),
            has_depth=not _is_even(counts),
            has_cut_genes=has_cut_genes,
            has_all_genes=counts is not raw or _stands_in(adata, counts, main),
            is_stored=is_stored,
            is_x=counts is main,
            is_behind_x=is_behind_x,
            is_named_counts=name == "counts",
            has_usual_name=name in _USUAL_LAYERS,
            is_raw=counts is raw,
        )

    places = [_Place(counts, rank(counts)) for counts in (main, raw, *layers) if counts]
    return sorted(places, key=lambda place: place.rank, reverse=True)


def _may_be_meant(layer: CountMatrix) -> bool:
    """Fractions, and masks of 0 and 1, pass for counts only under a usual name."""
    values = layer.sample.data
    is_usual = str(layer.layer).lower() in _USUAL_LAYERS
    return is_usual or bool(layer.recipe or (are_whole(values) and (values > 1).any()))


def _is_part(layer: CountMatrix, main: CountMatrix | None) -> bool:
    """Whether no cell has more molecules in the layer than `X` gives it."""
    if main is None or matrices.is_lazy(layer.matrix) != matrices.is_lazy(main.matrix):
        return False
    return not (layer.sample_totals > main.sample_totals).any()


def _stands_in(adata: AnnData, raw: CountMatrix, main: CountMatrix | None) -> bool:
    """Whether `raw` has the genes of `X`. Under other names it must offer other counts, too."""
    if cut_genes.has_all_genes(adata, raw):
        return True
    return len(raw.var) == adata.n_vars and not (main and _agree(raw, main))


def _is_even(counts: CountMatrix) -> bool:
    """Whether the cells have about one total, with or without features that are no genes."""
    sums = [counts.sample_totals]
    if counts.recipe is None and not counts.genes.all():
        sums.append(np.ravel(matrices.sample(counts.matrix).sum(axis=1)))
    return any(map(are_even, sums))


def _most_complete(places: list[_Place]) -> _Place:
    """The first of those with counts for the most cells. A join can leave a layer half empty."""
    best, fewest = places[0], np.inf
    places = [place for place in places if place.rank.is_no_part == best.rank.is_no_part]
    for place in places if len(places) > 1 else ():
        if (lacking := int(np.sum(~(place.counts.own_totals() > 0)))) < fewest:
            best, fewest = place, lacking
        if not fewest:
            break
    return best


def _tell_of_others(taken: _Place, places: list[_Place]) -> None:
    rivals = [
        place
        for place in places
        if place is not taken and str(place.counts.layer).lower() not in _MAIN_PARTS
        if not _agree(taken.counts, place.counts)
    ]
    if tied := [place.counts.layer for place in rivals if place.rank == taken.rank]:
        msg = (
            f"The layers {[taken.counts.layer, *tied]} hold different counts, and nothing shows "
            "which are meant. Choose with `layer=`."
        )
        raise InputError(msg)
    if rivals:
        messages.warn(
            CountsWarning,
            f"The counts are taken from {taken.counts}. They differ from those in "
            f"{' and in '.join(str(place.counts) for place in rivals)}. To choose for yourself, "
            "pass `layer=`; `ds.pp.pca` also takes `use='X'` and `use_raw=True`.",
        )


def _agree(one: CountMatrix, other: CountMatrix) -> bool:
    """Judge by the sampled cells that have counts in both, on the genes that both have."""
    ours, theirs = one.sample, other.sample
    if matrices.is_lazy(one.matrix) != matrices.is_lazy(other.matrix):  # They sample other cells.
        ours, theirs = one.rows(slice(SAMPLE_CELLS)), other.rows(slice(SAMPLE_CELLS))
    names, their_names = one.var.index[one.genes], other.var.index[other.genes]
    # Genes that were renamed keep their order.
    if len(names) != len(their_names) or (
        names.isin(their_names).all() and not names.equals(their_names)
    ):
        shared = pd.Index.intersection(
            *(own.drop_duplicates(keep=False) for own in (names, their_names))
        )
        ours = ours[:, names.get_indexer_for(shared)]
        theirs = theirs[:, their_names.get_indexer_for(shared)]
    both = np.ravel((ours.sum(axis=1) > 0) & (theirs.sum(axis=1) > 0))
    return bool(abs(ours[both] - theirs[both]).sum() <= SAME * ours[both].sum())
