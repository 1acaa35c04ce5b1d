"""The one owner of one-bandwidth solves. They are kept by bandwidth, so that all callers agree."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dsscanpy._core.affinity.one_bandwidth import scaling
from dsscanpy._core.affinity.one_bandwidth.affinity import OneBandwidth
from dsscanpy._core.affinity.one_bandwidth.estimators import Estimates, standard_density
from dsscanpy._core.diffusion import walks
from dsscanpy._errors import GraphWarning
from dsscanpy._store.call import messages
from dsscanpy._store.graph.solve_report import degeneracy, report

if TYPE_CHECKING:
    from dsscanpy._core.affinity.one_bandwidth.scaling import Scaling
    from dsscanpy._core.types import Array
    from dsscanpy._store.graph.record import EstimatorRun
    from dsscanpy._store.graph.stored_graph import Graph

# The solve at the default perplexity is kept under this name.
_AUTOMATIC = "automatic"


def scaling_of(
    graph: Graph, bandwidth: float | str | None = None, *, trial: bool = False
) -> Scaling:
    """The solve at `bandwidth`; by default the graph's own, or else one at an automatic ε.

    It is in the order of `graph.cells`. A `trial` may be too narrow or too wide without a warning.
    """
    record, order = graph.record, graph.cells.order
    number = None if bandwidth is None or isinstance(bandwidth, str) else float(bandwidth)
    if (
        not graph.adaptive
        and isinstance(own := graph.affinity, OneBandwidth)
        and (bandwidth in (None, record.settings.kernel) or number == own.scaling.bandwidth)
    ):
        return own.scaling
    name = _AUTOMATIC
    if number is not None:
        name = next((k for k, v in record.scalings.items() if v.bandwidth == number), repr(number))
    if name in record.scalings:
        return record.scalings[name].converted(order.to_solver)
    solved = scaling.solve(graph.cells, number, None, record.settings.tolerance, graph.head_start())
    report(solved)
    if number is not None and solved.converged and not trial and (verdict := degeneracy(solved)):
        messages.warn(GraphWarning, verdict)
    graph.note(scalings={**record.scalings, name: solved.converted(order.to_caller)})
    return solved


def estimates(graph: Graph, s: float, bandwidth: float | str | None = None) -> Estimates:
    """The estimators of every cell."""
    return Estimates.of_solved(graph.cells, scaling_of(graph, bandwidth), s)


def density(graph: Graph, run: EstimatorRun) -> Array:
    """The density of every cell, robust or traditional."""
    if run.normalization == "robust":
        return estimates(graph, run.s, run.bandwidth).density(run.dim)
    return standard_density(graph.cells, scaling_of(graph, run.bandwidth).bandwidth, run.dim)


def density_factors(graph: Graph, alpha: float, s: float) -> Array | None:
    """The factors by which `alpha` reweights `W`; None at ½, which needs no density."""
    return None if alpha == 0.5 else walks.density_weights(estimates(graph, s).entropy, alpha)
