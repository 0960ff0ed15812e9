"""By how much a margin may flicker through rounding alone, without crossing anything.

A state that a constraint holds on a threshold carries the rounding of the terms that decide it.
That of each state is found from its own equations, and then taken into each margin's own units.
"""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import Sparse
from pmpdae._kernels.linear.vectors import clear, largest, scatter_probe
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.switches import Watch
from pmpdae._kernels.nonlinear.consistent import make_consistent
from pmpdae._kernels.problem import EPSILON, evaluate, target
from pmpdae._kernels.status import OK

ROUNDING = 16 * EPSILON  # of the terms of a sum
RESIDUALS = 4.0  # a state may be off by so many times what its constraint shows
SHAKE = 1e-8  # the relative move of the states that shows how the algebraic ones follow them
GOLDEN = 0.618034  # gives neighbours unlike shares of their rounding, lest a difference cancel it


@kernel
def _row_terms(matrix: Sparse, i: int, u: Vector) -> tuple[float, float]:
    """The sum of the sizes of a row's terms, and the size of its entry on the diagonal."""
    terms = 0.0
    diagonal = 0.0
    for k in range(matrix.indptr[i], matrix.indptr[i + 1]):
        terms += abs(matrix.values[k] * u[matrix.indices[k]])
        if matrix.indices[k] == i:
            diagonal = abs(matrix.values[k])
    return terms, diagonal


@allocating_kernel
def _add_constraints(run: Run, t: float, u: Vector, roundings: Vector) -> None:
    B = run.problem.matrices.B
    g = zeros(run.problem.m)
    target(run.problem, t, g)
    whole = ROUNDING * largest(u)
    for row in range(g.size):
        entries = range(B.indptr[row], B.indptr[row + 1])
        residual = -g[row]
        for k in entries:
            residual += B.values[k] * u[B.indices[k]]
        blur = ROUNDING * _row_terms(B, row, u)[0] + RESIDUALS * abs(residual)
        is_pinned_to_zero = g[row] == 0 and B.indptr[row + 1] - B.indptr[row] == 1
        for k in entries:
            if B.values[k]:
                own = whole if is_pinned_to_zero else min(blur / abs(B.values[k]), whole)
                roundings[B.indices[k]] = max(roundings[B.indices[k]], own)


@allocating_kernel
def _add_algebra(run: Run, t: float, u: Vector, roundings: Vector) -> None:
    shaken = zeros(u.size)
    scatter_probe(shaken)
    for i in range(u.size):
        shaken[i] = u[i] * (1 + SHAKE * shaken[i])
    is_consistent = make_consistent(run.constraints, t, shaken) == OK
    whole = ROUNDING * largest(u)
    for i in range(u.size):
        own = RESIDUALS * ROUNDING * abs(shaken[i] - u[i]) / SHAKE if is_consistent else whole
        roundings[i] = max(roundings[i], min(own, whole))


@kernel
def _find_roundings(run: Run, t: float, u: Vector, roundings: Vector) -> None:
    matrices = run.problem.matrices
    tau = run.step.tau
    whole = ROUNDING * largest(u)
    for i in range(u.size):
        mass_terms, mass = _row_terms(matrices.M, i, u)
        flow_terms, stiffness = _row_terms(matrices.A, i, u)
        diagonal = mass + tau * stiffness
        own = ROUNDING * (mass_terms + tau * flow_terms) / diagonal if diagonal else 0.0
        roundings[i] = min(own, whole)
    if run.problem.m:
        _add_constraints(run, t, u, roundings)
    if run.problem.index:
        _add_algebra(run, t, u, roundings)


@kernel
def _into_margins(run: Run, watch: Watch, t: float, u: Vector, margins: Vector) -> bool:
    """From the states' roundings in `switches.state`. Returns whether a margin is that small."""
    moved = run.switches.state
    flicker = watch.flicker
    for i in range(u.size):
        moved[i] = u[i] + (1 + 2 * (GOLDEN * i % 1)) * moved[i]
    evaluate(run.problem, watch.cell, t, moved, flicker)
    is_near = False
    for j in range(2 * watch.count):
        change = abs(flicker[j] - margins[j])
        flicker[j] = change if change > 0 else 0.0
        is_near |= abs(margins[j]) <= flicker[j]
    return is_near


@kernel
def find_flicker(run: Run, watch: Watch, t: float, u: Vector, margins: Vector) -> None:
    """Set `watch.flicker`, given the margins at t and u. It is zero unless one is near zero."""
    if run.problem.is_plain:
        return
    roundings = run.switches.state
    whole = ROUNDING * largest(u)  # no state has more
    for i in range(u.size):
        roundings[i] = whole
    if _into_margins(run, watch, t, u, margins):
        _find_roundings(run, t, u, roundings)
        _into_margins(run, watch, t, u, margins)
    else:
        clear(watch.flicker)
