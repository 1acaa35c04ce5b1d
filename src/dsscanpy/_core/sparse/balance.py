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
# That is tried in so many first steps only, since a nearly closed group would pass its error round.
_STEPS_BY_ROWS = 6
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
    # Each evaluation overwrites this room.
    weights: Array

    def evaluate(self, u: Array) -> tuple[Array, Array, Array]:
        """The weights, their row sums and the tails."""
        sums = self.edges.scaled(self.log_weights, u, self.weights)
        tail = np.exp(np.clip(self.log_tail + self.tail_power * u, LOG_TINY, LOG_HUGE))
        return self.weights, sums, tail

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
) -> tuple[Array, float]:
    """Return `u` such that `W_ij exp(u_i + u_j)` has unit row sums, and the largest error left.

    The weights are as precise as their logs.
    A `rough` solve stops after a few steps, for a problem that is about to change.
    """
    log_tail = np.full(edges.n, -np.inf) if log_tail is None else log_tail
    problem = _Problem(edges, log_weights, log_tail, tail_power, np.empty_like(log_weights))
    u, residual = _newton(
        problem, np.zeros(edges.n), tolerance, _ROUGH_STEPS if rough else _FIRST_STEPS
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
    by_rows: bool = True,
) -> tuple[Array, float]:
    weights, sums, tail = problem.evaluate(u)
    for _ in range(_MOST_SINKHORN_SWEEPS):  # Far from the answer, Sinkhorn's sweeps move faster.
        log_total = np.log(sums + tail)
        if np.abs(log_total).max() < 1:
            break
        if np.abs(log_total).max() > _CLIPPED:  # Each row's largest entry is a better guide.
            shifted = problem.edges.shifted(problem.log_weights, u, u, out=weights)
            largest = problem.edges.row_maxima(shifted)
            largest = np.maximum(largest, problem.log_tail + problem.tail_power * u)
            log_total = np.where(np.abs(log_total) > _CLIPPED, largest, log_total)
        u = u - log_total / 2
        weights, sums, tail = problem.evaluate(u)

    for taken in range(steps):
        gradient = sums + tail - 1
        residual = float(np.abs(gradient).max())
        if residual <= tolerance:
            break
        step = (
            _of_few_rows(problem, gradient, tail, tolerance)
            if by_rows and taken < _STEPS_BY_ROWS
            else None
        )
        if step is None:
            # Damping in proportion to the error bounds a step, and vanishes at the answer.
            damping = 0.1 * np.abs(gradient) + 1e-3 * residual
            diagonal = sums + problem.tail_power * tail + damping
            step = _direction(problem.edges, weights, diagonal, gradient)
        before = problem.objective(u, sums, tail)
        for _ in range(_MOST_HALVINGS):
            weights, sums, tail = problem.evaluate(trial := u + step)
            # Near the answer, rounding hides the objective's fall, but not the gradient's.
            shrunk = residual < 1e-3 and np.abs(sums + tail - 1).max() < residual
            if shrunk or problem.objective(trial, sums, tail) <= before:
                break
            step = step / 2
        u = trial
    return u, float(np.abs(sums + tail - 1).max())


def _of_few_rows(problem: _Problem, gradient: Array, tail: Array, tolerance: float) -> Array | None:
    """If few rows are left to mend, the step that solves them while all others stand still."""
    edges, weights, n = problem.edges, problem.weights, len(gradient)
    moving = np.abs(gradient) > tolerance / 2
    if moving.mean() > _FEW_ROWS:
        return None
    theirs = edges.matrix(weights)[np.flatnonzero(moving)]
    moving[theirs.indices[theirs.data > _PARTNER]] = True
    rows = np.flatnonzero(moving)
    theirs, place = edges.matrix(weights)[rows], np.cumsum(moving, dtype=edges.indices.dtype) - 1
    among = moving[theirs.indices]
    inner, kept = Edges.of(theirs).with_values(among, theirs.data)
    still = Edges.of(theirs).row_sums(theirs.data * ~among)
    outside = still + tail[rows]
    power = (still + (problem.tail_power * tail)[rows]) / outside
    inner = Edges(inner.indptr, place[inner.indices], len(rows))
    small = _Problem(inner, np.log(kept), np.log(outside), power, kept)
    step = np.zeros(n)
    step[rows] = _newton(small, np.zeros(len(rows)), tolerance / 4, by_rows=False)[0]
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
