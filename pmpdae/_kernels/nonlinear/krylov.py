"""Linear systems with the true derivative of the stage equations.

The factors hold it exactly if f is local and they are fresh. Otherwise they precondition GMRES,
which needs only products, so that f may couple all states.
"""

import math

from pmpdae._kernels.linear.factors import SPARSE, refactor, solve
from pmpdae._kernels.linear.memory import empty_rows, zero_rows
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, largest, norm
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel, missing
from pmpdae._kernels.nonlinear.stages import adjoint_residual, linearise, residual
from pmpdae._kernels.system import System

KRYLOV_SIZE = 100
KRYLOV_TOLERANCE = 1e-5
PATIENCE = 15  # iterations with old factors that cost less than a call to SuperLU
DIFFERENCE = 1e-6  # relative step of the finite differences
ADJOINT_TOLERANCE = 1e-10


@kernel
def drop_multipliers(system: System, X: Vector) -> None:
    n, m = system.matrices.n, system.matrices.m
    for start in range(n, X.size if m else 0, n + m):
        clear(X[start : start + m])


@kernel
def _apply(
    system: System, X: Vector, transposed: bool, work: Matrix, v: Vector, out: Vector
) -> None:
    """out = −P⁻¹ Z v. Untransposed, it takes a difference from the residual in work[0]."""
    if transposed:
        adjoint_residual(system, X, v, out)
    else:
        moved, length, floor = work[1], 0.0, 1e-4 * norm(X) / X.size or 1e-4
        for i in range(X.size):
            length = max(length, abs(v[i]) / (DIFFERENCE * (abs(X[i]) + floor)))
        assign(1.0, X, moved)
        add(1.0 / length, v, moved)
        residual(system.matrices.n, system, moved, out)
        add(-1.0, work[0], out)
        assign(length, out, out)
    solve(system.stages.saddle.factors, out, transposed)
    drop_multipliers(system, out)


@allocating_kernel
def _gmres(system: System, X: Vector, transposed: bool, limit: int, x: Vector) -> bool:
    """Turn a residual into the states' correction. True if `limit` iterations sufficed."""
    limit, work = min(limit, x.size), empty_rows(2, x.size)
    assign(1.0, x, work[0])
    solve(system.stages.saddle.factors, x, transposed)
    drop_multipliers(system, x)
    basis, H = empty_rows(limit + 1, x.size), zero_rows(limit + 3, limit + 1)
    cosine, sine, goal = H[limit], H[limit + 1], H[limit + 2]
    goal[0] = start = math.sqrt(dot(x, x))
    if not 0.0 < start < math.inf:
        return start == 0.0
    assign(1.0 / start, x, basis[0])
    k = 0
    while k < limit and abs(goal[k]) > KRYLOV_TOLERANCE * start:
        w, column = basis[k + 1], H[k]
        _apply(system, X, transposed, work, basis[k], w)
        for j in range(k + 1):
            column[j] = -dot(basis[j], w)
            add(column[j], basis[j], w)
        length = math.sqrt(dot(w, w))
        assign(-1.0 / length, w, w)
        for j in range(k):
            column[j], column[j + 1] = (
                cosine[j] * column[j] + sine[j] * column[j + 1],
                cosine[j] * column[j + 1] - sine[j] * column[j],
            )
        radius = math.sqrt(column[k] * column[k] + length * length)
        cosine[k], sine[k], column[k] = column[k] / radius, length / radius, radius
        goal[k], goal[k + 1] = cosine[k] * goal[k], -sine[k] * goal[k]
        k += 1
    clear(x)
    for j in range(k - 1, -1, -1):
        goal[j] /= H[j, j]
        add(-goal[j], H[j][:j], goal)
        add(goal[j], basis[j], x)
    return abs(goal[k]) <= KRYLOV_TOLERANCE * start


@kernel
def _has_dear_factors(system: System) -> bool:
    saddle = system.stages.saddle
    return not missing(saddle) and saddle.factors.method == SPARSE and saddle.regular


@kernel
def correct(system: System, X: Vector, transposed: bool, R: Vector, delta: Vector) -> bool:
    """delta = Z⁻¹R or Z⁻ᵀR, to five digits at least, with Z the derivative at X."""
    assign(1.0, R, delta)
    if _has_dear_factors(system) and _gmres(system, X, transposed, PATIENCE, delta):
        return True
    assign(1.0, R, delta)
    if not linearise(system, X, 1.0, not missing(system.plan)):  # only a step's factors are tested
        return False
    if not system.f_is_local:
        return _gmres(system, X, transposed, KRYLOV_SIZE, delta)
    solve(system.stages.saddle.factors, delta, transposed)
    return True


@kernel
def take_multipliers(system: System, R: Vector, transposed: bool, X: Vector) -> None:
    """Once the states are right, the residual R holds nothing but the multipliers' forces."""
    n, m = system.matrices.n, system.matrices.m
    if m:
        solve(system.stages.saddle.factors, R, transposed)
        for start in range(n, X.size, n + m):
            assign(1.0, R[start : start + m], X[start:])


@kernel
def solve_adjoint(system: System, X: Vector, load: Vector, Y: Vector) -> bool:
    """Y = Z⁻ᵀ load, with Z the derivative at X. Uses stages.work[:2]."""
    R, delta = system.stages.work[0], system.stages.work[1]
    if system.f_is_local and not _has_dear_factors(system):
        assign(1.0, load, Y)
        # The slope of a root near zero makes Z look singular, though it is all but triangular.
        tested = missing(system.stages.saddle) or X.size > 24
        if not (linearise(system, X, 1.0, tested) or refactor(system.stages.saddle.factors)):
            return False
        solve(system.stages.saddle.factors, Y, True)
        return norm(Y) < math.inf
    clear(Y)
    assign(1.0, load, R)
    for _ in range(8):
        solved = correct(system, X, True, R, delta)
        add(1.0, delta, Y)
        adjoint_residual(system, X, Y, R)
        add(1.0, load, R)
        if solved and largest(delta) * KRYLOV_TOLERANCE <= ADJOINT_TOLERANCE * largest(Y):
            take_multipliers(system, R, True, Y)
            return True
    return False
