"""Linear systems with the true derivative of the stage equations.

The factors hold it exactly if f is local and they are fresh. Otherwise they precondition GMRES,
which needs only products, so that f may couple all states.
"""

import math

from pmpdae._kernels.linear.factors import SPARSE, refactor, solve
from pmpdae._kernels.linear.memory import empty_rows, zero_rows, zeros
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, largest, norm
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel, missing
from pmpdae._kernels.nonlinear.stage_adjoints import adjoint_residual
from pmpdae._kernels.nonlinear.stages import Stages, linearise, residual

KRYLOV_SIZE = 100  # iterations at most, with fresh factors
STALE_KRYLOV_SIZE = 15  # with old sparse factors: more would cost as much as new ones
KRYLOV_TOLERANCE = 1e-5  # about the accuracy of a product by differences
DIFFERENCE = 1e-6  # their step, relative to each state
SMALLEST_SHARE = 1e-4  # of the mean state, that a state counts as in choosing that step

ADJOINT_TOLERANCE = 1e-10
MOST_REFINEMENTS = 8  # two gain these ten digits, unless GMRES falls short
# Near zero, the slope of a root makes Z look singular, though it is all but triangular. So up to
# this size, only the first factors are tested.
UNTESTED_SIZE = 24


@kernel
def drop_multipliers(stages: Stages, X: Vector) -> None:
    n = stages.problem.n
    m = stages.problem.m
    if m:
        for start in range(n, X.size, n + m):
            clear(X[start : start + m])


@kernel
def precondition(stages: Stages, x: Vector, transposed: bool) -> None:
    """Turn a residual into a correction of the states, with the factors at hand."""
    solve(stages.saddle.factors, x, transposed)
    drop_multipliers(stages, x)


@kernel
def _residual_slope(
    stages: Stages, X: Vector, R: Vector, v: Vector, moved: Vector, out: Vector
) -> None:
    """out = −Z v, by a difference from the residual R at X. `moved` is scratch."""
    floor = SMALLEST_SHARE * (norm(X) / X.size or 1.0)
    length = 0.0
    for i in range(X.size):
        length = max(length, abs(v[i]) / (DIFFERENCE * (abs(X[i]) + floor)))
    assign(1.0, X, moved)
    add(1.0 / length, v, moved)
    residual(stages.problem.n, stages, moved, out)
    add(-1.0, R, out)
    assign(length, out, out)


@allocating_kernel
def _gmres(stages: Stages, X: Vector, transposed: bool, limit: int, R: Vector, x: Vector) -> bool:
    """x = the states' correction for the residual R. True if `limit` iterations sufficed.

    After Saad and Schultz (1986), with Givens rotations. H holds the Hessenberg matrix by columns.
    """
    assign(1.0, R, x)
    precondition(stages, x, transposed)
    first_norm = math.sqrt(dot(x, x))
    if not 0.0 < first_norm < math.inf:
        return first_norm == 0.0

    limit = min(limit, x.size)
    basis = empty_rows(limit + 1, x.size)
    moved = zeros(x.size)
    H = zero_rows(limit, limit + 1)
    cosine = zeros(limit)
    sine = zeros(limit)
    right_side = zeros(limit + 1)
    right_side[0] = first_norm
    assign(1.0 / first_norm, x, basis[0])
    k = 0
    while k < limit and abs(right_side[k]) > KRYLOV_TOLERANCE * first_norm:
        w = basis[k + 1]  # minus the product, until it is normalised
        if transposed:
            adjoint_residual(stages, X, basis[k], w)
        else:
            _residual_slope(stages, X, R, basis[k], moved, w)
        precondition(stages, w, transposed)

        column = H[k]
        for j in range(k + 1):
            column[j] = -dot(basis[j], w)
            add(column[j], basis[j], w)
        length = math.sqrt(dot(w, w))
        assign(-1.0 / length, w, w)

        for j in range(k):
            upper = cosine[j] * column[j] + sine[j] * column[j + 1]
            column[j + 1] = cosine[j] * column[j + 1] - sine[j] * column[j]
            column[j] = upper
        radius = math.sqrt(column[k] * column[k] + length * length)
        cosine[k] = column[k] / radius
        sine[k] = length / radius
        column[k] = radius
        right_side[k + 1] = -sine[k] * right_side[k]
        right_side[k] *= cosine[k]
        k += 1

    clear(x)
    for j in range(k - 1, -1, -1):
        right_side[j] /= H[j, j]
        add(-right_side[j], H[j][:j], right_side)
        add(right_side[j], basis[j], x)
    return abs(right_side[k]) <= KRYLOV_TOLERANCE * first_norm


@kernel
def _has_dear_factors(stages: Stages) -> bool:
    """And ones that age slowly, as those with a storage's slope do not."""
    saddle = stages.saddle
    if stages.problem.matrices.has_storage:
        return False
    return not missing(saddle) and saddle.factors.method == SPARSE and saddle.regular


@kernel
def correct(stages: Stages, X: Vector, transposed: bool, R: Vector, delta: Vector) -> bool:
    """delta = Z⁻¹R or Z⁻ᵀR, to five digits at least, with Z the derivative at X."""
    if _has_dear_factors(stages) and _gmres(stages, X, transposed, STALE_KRYLOV_SIZE, R, delta):
        return True
    assign(1.0, R, delta)
    if not linearise(stages, X, 1.0, stages.is_step):
        return False
    if not stages.problem.f_is_local:
        return _gmres(stages, X, transposed, KRYLOV_SIZE, R, delta)
    solve(stages.saddle.factors, delta, transposed)
    return True


@kernel
def take_multipliers(stages: Stages, R: Vector, transposed: bool, X: Vector) -> None:
    """Once the states are right, the residual R holds nothing but the multipliers' forces."""
    n = stages.problem.n
    m = stages.problem.m
    if m:
        solve(stages.saddle.factors, R, transposed)
        for start in range(n, X.size, n + m):
            assign(1.0, R[start : start + m], X[start:])


@kernel
def _refine_adjoint(stages: Stages, X: Vector, load: Vector, Y: Vector) -> bool:
    R = stages.residual
    delta = stages.delta
    clear(Y)
    assign(1.0, load, R)
    for _ in range(MOST_REFINEMENTS):
        solved = correct(stages, X, True, R, delta)
        add(1.0, delta, Y)
        adjoint_residual(stages, X, Y, R)
        add(1.0, load, R)
        error = KRYLOV_TOLERANCE * largest(delta)
        if solved and error <= ADJOINT_TOLERANCE * largest(Y):
            take_multipliers(stages, R, True, Y)
            return True
    return False


@kernel
def solve_adjoint(stages: Stages, X: Vector, load: Vector, Y: Vector) -> bool:
    """Y = Z⁻ᵀ load, with Z the derivative at X."""
    if _has_dear_factors(stages) or not stages.problem.f_is_local:
        return _refine_adjoint(stages, X, load, Y)
    tested = missing(stages.saddle) or X.size > UNTESTED_SIZE
    if not (linearise(stages, X, 1.0, tested) or refactor(stages.saddle.factors)):
        return False
    assign(1.0, load, Y)
    solve(stages.saddle.factors, Y, True)
    return norm(Y) < math.inf
