"""Judging a solved graph by what was measured on it, with a warning for whatever is amiss."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from dsscanpy._core.affinity import audit
from dsscanpy._core.affinity.one_bandwidth import OneBandwidth
from dsscanpy._store import calls, kept_solves

if TYPE_CHECKING:
    from dsscanpy._core.affinity.interface import Affinity
    from dsscanpy._store.graph_record import Outcome

_ROW_SUM_TOLERANCE = 1e-5  # the promise to users; the solvers aim ten times lower
# Under the first recall users should know. Under the second, most neighbours are not the true ones.
_ROUGH_RECALL, _FAILED_RECALL = 0.7, 0.5


def judged(
    outcome: Outcome, affinity: Affinity, perplexity: float, most_listings: float, n_unresolved: int
) -> Outcome:
    """With `converged` set by the row sums, the perplexity and the recall."""
    balanced = outcome.residual <= _ROW_SUM_TOLERANCE
    wide_enough = not audit.missed(outcome.perplexity_reached, perplexity)
    solved, degenerate = True, None
    if isinstance(affinity, OneBandwidth):
        kept_solves.report(affinity.scaling)
        solved = affinity.scaling.converged
        degenerate = kept_solves.degeneracy(affinity.scaling) if solved and wide_enough else None
    elif not wide_enough:
        calls.warn(
            f"The median cell has {outcome.perplexity_reached:.3g} effective neighbours, where "
            f"{perplexity:.3g} were asked for. Tied distances cause this, and so do too few edges "
            "in `distances`. Use a representation that tells the cells apart, or more edges."
        )
    if degenerate:
        calls.warn(degenerate)
    if solved and not balanced:
        calls.warn(
            f"The graph did not converge: a row sum is off by {outcome.residual:.1e}. Raise "
            "`n_neighbors`, `perplexity` or `bandwidth`, or remove far outliers."
        )
    if outcome.recall < _ROUGH_RECALL:
        calls.warn(
            f"The graph holds only {outcome.recall:.0%} of the weight that an exact search gives "
            "to a sample of cells, and links them to other cells instead. This happens where very "
            "many cells are about equally near. Use fewer components, or `transformer='sklearn'` "
            "for an exact search."
        )
    if outcome.largest_in_degree > most_listings and solved and not degenerate:
        calls.warn(
            f"One cell is listed as a neighbour {outcome.largest_in_degree} times in `distances`, "
            "because many cells are tied for it. `connectivities` has no such hub; tools that read "
            "`distances`, such as `sc.tl.paga`, see it."
        )
    if n_unresolved:
        calls.warn(
            f"{n_unresolved} cell(s) lie some ten million times farther from the other cells than "
            "from their neighbours, so their distances are lost in rounding. Analyse such groups "
            "apart, or look for a placeholder value in the representation."
        )
    found = outcome.recall >= _FAILED_RECALL and not n_unresolved
    return replace(outcome, converged=bool(solved and balanced and wide_enough and found))
