"""Scaling a sparse symmetric matrix to unit row sums, by damped Newton steps.

The step `u` minimises the convex `½ Σ W_ij exp(u_i + u_j) + Σ t_i exp(γ u_i) / γ − Σ u_i`. The
tail `t_i` is the mass of row `i` that lies outside the pattern.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dsscanpy._core.sparse.edges import LOG_HUGE, LOG_TINY, Edges
from dsscanpy._core.types import Array, Csr

# The budgets of steps are empirical, and ordinary problems end within a third of each.
# A rough solve takes at most this many of Newton's steps.
_ROUGH_STEPS = 5
# A full solve takes this many before it turns to cooling.
_FIRST_STEPS = 40
# Each stage of the cooling takes at most this many.
_COOLED_STEPS = 60
# Up to this many of Sinkhorn's sweeps come before Newton's steps.
_MOST_SINKHORN_SWEEPS = 20
# A step that gains nothing is halved up to this many times.
_MOST_HALVINGS = 30
# A direction takes at most this many steps of conjugate gradients.
_MOST_CG_STEPS = 60
# A rough direction serves, since the next step corrects it.
_CG_TOLERANCE = 0.02
# A residual this small is limited by rounding, which cooling cannot help.
_NEARLY_SOLVED = 1e-4
# Log weights within this range are flat enough for Newton's model.
_WARM_SPREAD = 10
# Each stage cools by this factor. The last stage's answer is then still a good start (empirical).
_COOLING = 4
# With at most this share of the rows left, they are solved alone, with their heavy partners.
_FEW_ROWS = 0.1
# A partner is heavy if its weight is above this.
_PARTNER = 0.1
# Only so many first steps are cheap ones, since a nearly closed group would pass its error round.
_CHEAP_STEPS = 6
# Where most rows have a tail of this much, few are nearly closed, and each can step alone.
_HEAVY_TAILS = 0.1
# So many such sweeps come as near as one of Newton's steps (empirical).
_ROW_SWEEPS = 6
# A log row sum beyond this may have been cut off by `LOG_HUGE` or `LOG_TINY`.
_CLIPPED = 40


def sinkhorn(matrix: Array | Csr, sweeps: int, tolerance: float = 0) -> Array:
    """Factors `d` that bring `d_i Σ_j M_ij d_j` near 1, by Sinkhorn's symmetric iteration.

    Where rough sums serve, this is all that is needed. It stops early once no factor changes by
    more than the share `tolerance`.
    """
    factor = np.ones(matrix.shape[0])
    for _ in range(sweeps):
        factor, last = np.sqrt(factor / (matrix @ factor)), factor
        if tolerance and np.allclose(factor, last, rtol=tolerance):
            break
    return factor


def balanced(weights: Csr, tolerance: float) -> Csr:
    """Scale the rows and columns of `weights` to sum 1, in float64."""
    edges, log_weights = Edges.of(weights), np.log(weights.data, dtype=np.float64)
    u = balance(edges, log_weights, tolerance)[0]
    return edges.matrix(edges.exp(edges.shifted(log_weights, u, u)))


@dataclass(frozen=True)
class _Problem:
    edges: Edges
    log_weights: Array
    log_tail: Array
    tail_power: float | Array

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """The row sums of the weights, and the tails."""
        tail = self.tail_power * u
        tail += self.log_tail
        np.exp(np.clip(tail, LOG_TINY, LOG_HUGE, out=tail), out=tail)
        return self.edges.scaled_sums(self.log_weights, u), tail

    def of_rows(self, rows: Array, u: Array) -> tuple[Edges, Array]:
        """The entries of a few rows, and their log weights, in the precision of all others."""
        logs = self.edges.matrix(self.log_weights)[rows]
        edges = Edges.of(logs)
        return edges, edges.shifted(logs.data, u[rows], u, out=logs.data)

    def objective(self, u: Array, sums: Array, tail: Array) -> float:
        return float(sums.sum() / 2 + (tail / self.tail_power).sum() - u.sum())


def balance(
    edges: Edges,
    log_weights: Array,
    tolerance: float,
    log_tail: Array | None = None,
    tail_power: float = 2.0,
    *,
    rough: bool = False,
    start: float = 0,
) -> tuple[Array, float]:
    """Return `u` such that `W_ij exp(u_i + u_j)` has unit row sums, and the largest error left.

    The weights are as precise as their logs.
    A `rough` solve stops after a few steps, for a problem that is about to change.
    """
    log_tail = np.full(edges.n, -np.inf) if log_tail is None else log_tail
    problem = _Problem(edges, log_weights, log_tail, tail_power)
    u, residual = _newton(
        problem, np.full(edges.n, float(start)), tolerance, _ROUGH_STEPS if rough else _FIRST_STEPS
    )
    if rough or residual <= max(tolerance, _NEARLY_SOLVED):
        return u, residual
    # The weights span too many orders for Newton's model: flatten them, then cool in stages.
    cooled = np.zeros(edges.n)
    temperature = float(np.ptp(log_weights)) / _WARM_SPREAD
    while temperature > 1:
        warm = replace(
            problem, log_weights=log_weights / temperature, log_tail=log_tail / temperature
        )
        cooled = _newton(warm, cooled / temperature, 1e-2)[0] * temperature
        temperature /= _COOLING
    return min((u, residual), _newton(problem, cooled, tolerance), key=lambda result: result[1])


def _newton(
    problem: _Problem,
    u: Array,
    tolerance: float,
    steps: int = _COOLED_STEPS,
    *,
    cheap: bool = True,
) -> tuple[Array, float]:
    sums, tail = problem.evaluate(u)
    for _ in range(_MOST_SINKHORN_SWEEPS):  # Far from the answer, Sinkhorn's sweeps move faster.
        log_total = np.log(sums + tail)
        worst = max(log_total.max(), -log_total.min())
        if worst < 1 or (cheap and worst < _CLIPPED and _are_few(log_total, tolerance)):
            break
        u -= (log_total if worst <= _CLIPPED else _unclipped(problem, u, log_total)) / 2
        sums, tail = problem.evaluate(u)

    del log_total
    residual = _largest_error(sums, tail)
    for taken in range(steps):
        if residual <= tolerance:
            break
        step = _step(problem, u, sums, tail, tolerance, cheap=cheap and taken < _CHEAP_STEPS)
        before, last = problem.objective(u, sums, tail), residual
        del sums, tail
        u += step
        for _ in range(_MOST_HALVINGS):
            sums, tail = problem.evaluate(u)
            residual = _largest_error(sums, tail)
            # Near the answer, rounding hides the objective's fall, but not the gradient's.
            if residual < last < 1e-3 or problem.objective(u, sums, tail) <= before:
                break
            step /= 2
            u -= step
    return u, residual


def _largest_error(sums: Array, tail: Array) -> float:
    total = sums + tail
    return float(max(total.max() - 1, 1 - total.min()))


def _are_few(errors: Array, tolerance: float) -> bool:
    return bool(np.mean(np.abs(errors) > tolerance / 2) <= _FEW_ROWS)


def _unclipped(problem: _Problem, u: Array, log_total: Array) -> Array:
    """Where a sum may have been cut off, the row's largest entry is a better guide."""
    edges, logs = problem.of_rows(rows := np.flatnonzero(np.abs(log_total) > _CLIPPED), u)
    log_tail = (problem.log_tail + problem.tail_power * u)[rows]
    log_total[rows] = np.maximum(edges.row_maxima(logs), log_tail)
    return log_total


def _step(
    problem: _Problem, u: Array, sums: Array, tail: Array, tolerance: float, *, cheap: bool
) -> Array:
    """Newton's step. A `cheap` one may stand in for it, which holds no weights of all edges."""
    gradient = sums + tail - 1
    if cheap and _are_few(gradient, tolerance):
        return _of_few_rows(problem, u, np.abs(gradient) > tolerance / 2, tail, tolerance)
    if cheap and np.mean(tail > _HEAVY_TAILS) > 0.5:
        return _row_by_row(problem, u, sums, tail)
    # Damping in proportion to the error bounds a step, and vanishes at the answer.
    damping = 0.1 * np.abs(gradient) + 1e-3 * np.abs(gradient).max()
    problem.edges.scaled_sums(problem.log_weights, u, weights := np.empty_like(problem.log_weights))
    return _direction(problem.edges, weights, sums + problem.tail_power * tail + damping, gradient)


def _row_by_row(problem: _Problem, u: Array, sums: Array, tail: Array) -> Array:
    """The step of a few sweeps in which each row moves alone."""
    moved = u.copy()
    for sweep in range(_ROW_SWEEPS):
        if sweep:
            sums, tail = problem.evaluate(moved)
        moved -= (sums + tail - 1) / (sums + problem.tail_power * tail)
    return np.subtract(moved, u, out=moved)


def _of_few_rows(
    problem: _Problem, u: Array, moving: Array, tail: Array, tolerance: float
) -> Array:
    """The step that solves the `moving` rows and their partners while all others stand still."""
    theirs, logs = problem.of_rows(np.flatnonzero(moving), u)
    moving[theirs.indices[logs > np.log(_PARTNER)]] = True
    theirs, logs = problem.of_rows(rows := np.flatnonzero(moving), u)
    weights = theirs.exp(logs)
    among, place = moving[theirs.indices], np.cumsum(moving, dtype=theirs.indices.dtype) - 1
    inner, kept = theirs.with_values(among, weights)
    still = theirs.row_sums(weights * ~among)
    outside = still + tail[rows]
    power = (still + problem.tail_power * tail[rows]) / outside
    inner = Edges(inner.indptr, place[inner.indices], len(rows))
    small, step = _Problem(inner, np.log(kept), np.log(outside), power), np.zeros(len(u))
    step[rows] = _newton(small, np.zeros(len(rows)), tolerance / 4, cheap=False)[0]
    return step


def _direction(edges: Edges, weights: Array, diagonal: Array, gradient: Array) -> Array:
    """Solve `(diag + W) step = -gradient` roughly.

    Two cells that hold most of each other's row make the system nearly singular, so the
    preconditioner inverts their 2-by-2 block.
    """
    n = edges.n
    partner, coupling = np.arange(n), np.zeros(n)
    heavy = np.flatnonzero(weights > 0.25)
    rows, columns = np.searchsorted(edges.indptr, heavy, side="right") - 1, edges.indices[heavy]
    closed = weights[heavy] > 0.5 * np.maximum(diagonal[rows], diagonal[columns])
    partner[rows[closed]], coupling[rows[closed]] = columns[closed], weights[heavy[closed]]
    determinant = diagonal * diagonal[partner] - coupling**2

    def precondition(v: Array) -> Array:
        return (diagonal[partner] * v - coupling * v[partner]) / determinant

    hessian = LinearOperator((n, n), lambda v: diagonal * v + edges.times(weights, v), dtype=float)
    inverse = LinearOperator((n, n), precondition, dtype=float)
    return cg(hessian, -gradient, rtol=_CG_TOLERANCE, maxiter=_MOST_CG_STEPS, M=inverse)[0]
