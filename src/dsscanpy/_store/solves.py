"""The one owner of one-bandwidth solves. They are kept by bandwidth, so that all callers agree."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsscanpy._core import estimators, markov, scaling
from dsscanpy._core.scaling import Scaling
from dsscanpy._store import arguments, runtime
from dsscanpy._store.graph import OWN_SCALING

if TYPE_CHECKING:
    from dsscanpy._core.cells import Cells
    from dsscanpy._core.types import Array
    from dsscanpy._store.graph import Graph

TOLERANCE = 1e-7


@dataclass(frozen=True)
class Estimates:
    """The paper's estimators for a set of rows, solved or new."""

    bandwidth: float
    potential: Array
    entropy: Array
    s: float
    n_others: int

    def noise(self, dim: float | None) -> Array:
        """`N̂`."""
        return estimators.noise(self.potential, self.entropy, self.bandwidth, self.s, dim)

    def density(self, dim: float | None) -> Array:
        """The DS-KDE."""
        return estimators.density(self.entropy, self.n_others, self.bandwidth, self.s, dim)


def check_arguments(s: float, bandwidth: Any = None, dim: float | None = None) -> None:
    """The checks that all estimators share."""
    arguments.check_positive("s", s)
    arguments.check_positive("dim", dim, optional=True)
    if not (isinstance(bandwidth, str) and bandwidth == "global"):
        arguments.check_positive("bandwidth", bandwidth, optional=True)


def solve(
    cells: Cells, bandwidth: float | None, perplexity: float | None, tolerance: float
) -> Scaling:
    """Solve, and warn if the tolerance was missed."""
    solved = scaling.solve(cells.space, bandwidth, perplexity, tolerance)
    runtime.note(f"bandwidth {solved.bandwidth:.3g}, solved in {solved.iterations} passes")
    if not solved.converged:
        runtime.warn(
            f"The scaling of {cells.space.n} cells at bandwidth {solved.bandwidth:.3g} did not "
            f"converge: a row sum is off by {solved.residual:.1e}. Use a larger `bandwidth` or "
            "`perplexity`, or remove far outliers."
        )
    return solved


def record(solved: Scaling, cells: Cells) -> dict[str, Any]:
    """For `uns`, with arrays in the order of the cells."""
    position = cells.copies.position
    return asdict(
        replace(solved, potential=solved.potential[position], entropy=solved.entropy[position])
    )


def scaling_of(graph: Graph, bandwidth: float | str | None = None) -> Scaling:
    """The solve at `bandwidth`; by default the graph's own, or else one at an automatic ε."""
    kept = {**graph.record.get("scalings", {}), **graph.new_records.get("scalings", {})}
    number = None if bandwidth is None or isinstance(bandwidth, str) else float(bandwidth)
    if number is not None:
        name = next((k for k, v in kept.items() if float(v["bandwidth"]) == number), repr(number))
    else:
        automatic = bandwidth is not None and str(graph.record["kernel"]) != "global"
        name = "automatic" if graph.adaptive or automatic else OWN_SCALING
    if name not in kept:
        solved = solve(graph.cells, number, None, float(graph.record["tolerance"]))
        graph.new_records.setdefault("scalings", {})[name] = record(solved, graph.cells)
        return solved
    saved, cell = kept[name], graph.cells.copies.cell
    return Scaling(
        float(saved["bandwidth"]),
        np.asarray(saved["potential"])[cell],
        np.asarray(saved["entropy"])[cell],
        float(saved["residual"]),
        int(saved["iterations"]),
        bool(saved["converged"]),
        bool(saved["all_pairs"]),
    )


def estimates(graph: Graph, s: float, bandwidth: float | str | None = None) -> Estimates:
    """The estimators of every cell."""
    solved, cells = scaling_of(graph, bandwidth), graph.cells
    entropy = solved.entropy if s == 2 else scaling.entropy(cells.space, solved, s)
    position = cells.copies.position
    return Estimates(
        solved.bandwidth, solved.potential[position], entropy[position], s, cells.space.n - 1
    )


class Asked(NamedTuple):
    """The arguments that an estimator was run with."""

    s: float
    bandwidth: float | None
    dim: float | None
    key: str | None


def remember(
    graph: Graph, tool: str, s: float, bandwidth: Any, dim: float | None, key: str | None
) -> None:
    """Note an estimator's arguments. Older anndata cannot save None."""
    epsilon = scaling_of(graph, bandwidth).bandwidth
    graph.remember(
        tool, {"s": float(s), "bandwidth": epsilon, "dim": float(dim or 0), "key": key or ""}
    )


def recalled(graph: Graph, tool: str) -> Asked:
    """The arguments of the estimator's latest run, or the defaults."""
    if not (used := graph.recall(tool)):
        return Asked(2, None, None, None)
    return Asked(
        float(used["s"]),
        float(used["bandwidth"]),
        float(used["dim"]) or None,
        str(used["key"]) or None,
    )


def density_factors(graph: Graph, alpha: float, s: float) -> Array | None:
    """The factors by which `alpha` reweights `W`; None at ½, which needs no density."""
    return None if alpha == 0.5 else markov.density_weights(estimates(graph, s).entropy, alpha)
