"""One correction of Radau's stages, or of their cotangents, with the decoupled factors."""

import math

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.shifted import (
    CONSTRAINT,
    LIMIT,
    MASS,
    STIFFNESS,
    solve_shifted,
)
from pmpdae._kernels.linear.vectors import add, assign, norm
from pmpdae._kernels.linking import (
    FIXED,
    Vector,
    inline_kernel,
    kernel,
    on_stack,
    sized_kernel,
)
from pmpdae._kernels.nonlinear.stage_adjoints import adjoint_residual
from pmpdae._kernels.nonlinear.stages import residual, residual_at_state
from pmpdae._kernels.problem import force
from pmpdae._schemes.collocation import T_INVERSE, Decoupled, T, W


@inline_kernel
def code_size(decoupled: Decoupled) -> int:
    """What chooses among the kernels below: the number of unknowns if the factors are dense."""
    problem = decoupled.stages.problem
    return problem.n + problem.m if decoupled.dense.size else LIMIT + 1


@inline_kernel
def solve_real(decoupled: Decoupled, x: Vector) -> None:
    if decoupled.dense.size:
        solve_shifted(x.size, decoupled.dense, x, False)
    else:
        solve(decoupled.real.factors, x, False)


@inline_kernel
def _change_basis(size: int, R: Vector, inverse: bool, transposed: bool) -> None:
    """Combine the three stages of R by T, by its inverse, or by the transpose of either."""
    P = T_INVERSE if inverse else T
    a, b, c = (P[0, 0], P[1, 0], P[2, 0]) if transposed else (P[0, 0], P[0, 1], P[0, 2])
    d, e, f = (P[0, 1], P[1, 1], P[2, 1]) if transposed else (P[1, 0], P[1, 1], P[1, 2])
    g, h, i = (P[0, 2], P[1, 2], P[2, 2]) if transposed else (P[2, 0], P[2, 1], P[2, 2])
    first = R[:size]
    second = R[size : 2 * size]
    third = R[2 * size :]
    for k in range(size):
        x, y, z = first[k], second[k], third[k]
        first[k] = a * x + b * y + c * z
        second[k] = d * x + e * y + f * z
        third[k] = g * x + h * y + i * z


@sized_kernel(LIMIT)
def _solve_decoupled(size: int, decoupled: Decoupled, R: Vector, transposed: bool) -> None:
    size = FIXED or R.size // 3
    _change_basis(size, R, not transposed, transposed)
    if FIXED:
        solve_shifted(size, decoupled.dense, R, transposed)
    else:
        solve(decoupled.real.factors, R[:size], transposed)
        solve(decoupled.pair.factors, R[size:], transposed)
    _change_basis(size, R, transposed, transposed)


@sized_kernel(LIMIT)
def correction(size: int, decoupled: Decoupled, X: Vector, R: Vector) -> None:
    """One step of the simplified Newton iteration, from the stages X."""
    size = FIXED or size
    stages = decoupled.stages
    problem = stages.problem
    n = problem.n
    if not FIXED:
        residual(n, stages, X, R)
        return _solve_decoupled(size, decoupled, R, False)

    # The same residual, with dense matrices whose rows after the n-th are those of B.
    M = decoupled.dense[MASS]
    A = decoupled.dense[STIFFNESS]
    B = decoupled.dense[CONSTRAINT]
    h = stages.h
    start = stages.start
    has_linear_part = n < size or problem.matrices.A.values.size > 0
    change = on_stack(LIMIT)
    for i in range(3):
        force(problem, stages.times[i], X[i * size :], R[i * size :])
    for i in range(3):
        r = R[i * size :]
        for k in range(size):
            change[k] = 0.0
            if k < n:
                r[k] *= h
                for j in range(3):
                    change[k] += W[i, j] * (X[j * size + k] - start[k])
            else:
                r[k] = stages.targets[i, k - n]
        if problem.is_plain:
            for k in range(size):
                r[k] -= change[k]
        else:
            for k in range(size):
                total = 0.0
                for j in range(size):
                    total += M[k * size + j] * change[j]
                r[k] -= total
        if has_linear_part:
            for k in range(size):
                for j in range(n):
                    r[k] -= (h * A[k * size + j] + B[k * size + j]) * X[i * size + j]
    return _solve_decoupled(size, decoupled, R, False)


@kernel
def solve_linear(decoupled: Decoupled, U: Vector, X: Vector) -> bool:
    """If f does not use the state, tested factors solve the stages in one correction from U."""
    size = X.size // 3
    residual_at_state(decoupled.stages, U, X)
    _solve_decoupled(size, decoupled, X, False)
    for i in range(3):
        add(1.0, U, X[i * size :])
    return norm(X) < math.inf


@sized_kernel(LIMIT)
def _adjoint_residual(
    size: int, decoupled: Decoupled, X: Vector, Y: Vector, load: Vector, R: Vector
) -> None:
    """R = load − Zᵀ Y"""
    size = FIXED or size
    stages = decoupled.stages
    if not FIXED:
        adjoint_residual(stages, X, Y, R)
        return add(1.0, load, R)

    problem = stages.problem
    n = problem.n
    M = decoupled.dense[MASS]
    A = decoupled.dense[STIFFNESS]
    B = decoupled.dense[CONSTRAINT]
    J = decoupled.jacobians
    h = stages.h
    has_linear_part = n < size or problem.matrices.A.values.size > 0
    mixed = on_stack(LIMIT)
    r = on_stack(LIMIT)
    for i in range(3):
        for k in range(size):
            mixed[k] = W[0, i] * Y[k] + W[1, i] * Y[size + k] + W[2, i] * Y[2 * size + k]
            r[k] = load[i * size + k] - (mixed[k] if problem.is_plain else 0.0)
        if not problem.is_plain:
            for j in range(size):
                for k in range(size):
                    r[k] -= M[j * size + k] * mixed[j]
        if n == size:
            for j in range(size):
                for k in range(size):
                    r[k] += h * Y[i * size + j] * J[i, j * size + k]
        if has_linear_part:
            for j in range(n):
                for k in range(size):
                    slope = J[i, j * n + k] if k < n < size else 0.0
                    r[k] += Y[i * size + j] * (h * (slope - A[j * size + k]) - B[k * size + j])
        for k in range(size):
            R[i * size + k] = r[k]
    return None


@inline_kernel
def adjoint_correction(
    size: int, decoupled: Decoupled, X: Vector, Y: Vector, load: Vector, first: bool, R: Vector
) -> None:
    """The same for Zᵀ Y = load, where Z has the true Jacobian of each stage. At `first`, Y = 0."""
    if first:
        assign(1.0, load, R)
    else:
        _adjoint_residual(size, decoupled, X, Y, load, R)
    _solve_decoupled(size, decoupled, R, True)
