"""What the user is told of a solve with one bandwidth."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.affinity import audit
from dsscanpy._errors import ConvergenceWarning
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from dsscanpy._core.affinity.one_bandwidth.scaling import Scaling
# Among fewer cells, pairs and flat rows are no sign of a wrong bandwidth.
_FEWEST_JUDGED = 20
# A cell in a closed pair has fewer effective neighbours than this.
_PAIRED = 1.2
# A flat row has over this share of all cells as effective neighbours.
_FLAT = 0.98


def report(solved: Scaling) -> None:
    """Log a solve, and warn if it missed its tolerance or its perplexity."""
    messages.note(f"bandwidth {solved.bandwidth:.3g}, solved in {solved.iterations} passes")
    if not solved.converged:
        messages.warn(
            ConvergenceWarning,
            f"The scaling of {len(solved.potential)} cells at bandwidth {solved.bandwidth:.3g} did "
            f"not converge: a row sum is off by {solved.residual:.1e}. Use a larger `bandwidth` or "
            "`perplexity`, or remove far outliers.",
        )
    elif audit.missed(solved.perplexity, solved.wanted_perplexity):
        messages.warn(
            ConvergenceWarning,
            f"No one bandwidth gives the median cell {solved.wanted_perplexity:.3g} effective "
            f"neighbours: at {solved.bandwidth:.3g} it has {solved.perplexity:.3g}. The cells lie "
            "on very different scales, or are tied. Pass a number as `bandwidth`, or take each "
            "group of cells alone.",
        )


def degeneracy(solved: Scaling) -> str | None:
    """What to tell the user, if most rows are closed pairs or flat."""
    n, widths = len(solved.entropy), np.exp(solved.entropy)
    verdicts = {
        "give nearly all their weight to one other: it is too small": widths < _PAIRED,
        "weigh all others alike: it is too large": widths > _FLAT * (n - 1),
    }
    for verdict, rows in verdicts.items():
        if n >= _FEWEST_JUDGED and rows.sum() > n / 2:
            return (
                f"At bandwidth {solved.bandwidth:.3g}, {rows.sum()} of {n} cells {verdict}. "
                "`ds.pl.bandwidth` helps to choose."
            )
    return None
