"""The linear algebra of Radau's three stages.

With one Jacobian for all of them, their equations split, in the eigenvectors T of w, into one real
system and one complex pair. A few unknowns get dense code of their own size.
"""

import numpy as np

from pmpdae._kernels.linear.factors import BORDERED, SPARSE, solve
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.saddle import WITH_JACOBIAN, Saddle, factor_stages, new_saddle
from pmpdae._kernels.linear.shifted import (
    CONSTRAINT,
    LIMIT,
    MASS,
    REAL,
    ROWS,
    STIFFNESS,
    invert_shifted,
    load_matrices,
    solve_shifted,
)
from pmpdae._kernels.linear.vectors import add, assign
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    flat,
    inline_kernel,
    kernel,
    on_stack,
    sized_kernel,
    struct,
)
from pmpdae._kernels.method import Traits
from pmpdae._kernels.nonlinear.stages import Stages, adjoint_residual, residual
from pmpdae._kernels.problem import force, jacobian

C = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
# W differentiates the cubic that vanishes at 0, from its values at C to its slopes there.
MONOMIALS = np.linalg.inv(C[:, None] ** [1, 2, 3])
W = ([1, 2, 3] * C[:, None] ** [0, 1, 2]) @ MONOMIALS

# The dearer the factors, the more a step must be able to grow before it is changed, and the
# slower the iteration may converge before the Jacobian is renewed. For a band these are the values
# of Hairer and Wanner's RADAU5.
BANDED_GROWTH = 1.2
SPARSE_GROWTH = 2.0
SLOW_RATE = 1e-3
SPARSE_SLOW_RATE = 0.1


def _decoupling() -> tuple[Matrix, Matrix, Vector]:
    """T and its inverse, and the real eigenvalue followed by the 2 × 2 block in T⁻¹ W T."""
    values, vectors = np.linalg.eig(W)
    real = vectors[:, np.abs(values.imag).argmin()]
    pair = vectors[:, values.imag.argmax()]
    T = np.column_stack([real.real, pair.real, pair.imag])
    blocks = np.linalg.solve(T, W @ T)
    return T, np.linalg.inv(T), np.append(blocks[0, 0], blocks[1:, 1:])


T, T_INVERSE, BLOCKS = _decoupling()
SHIFTS = BLOCKS[[0, 1, 3]]  # the real eigenvalue, and the two parts of the complex one


@struct
class Decoupled:
    """The factors of the simplified Newton iteration."""

    stages: Stages
    jacobians: Matrix  # the one in the factors; for a dense adjoint, one for each stage
    dense: Matrix  # for a few unknowns, as in shifted.py; or else the next two
    real: Saddle
    pair: Saddle

    tau: float  # the step that they hold, or 0
    version: int  # and the version of the matrices
    rate: float  # of the latest iteration with them
    slow_rate: float  # one that calls for a new Jacobian


_blank_decoupled = blank(Decoupled)


@allocating_kernel
def _make_saddles(decoupled: Decoupled, traits: Traits) -> None:
    matrices = decoupled.stages.problem.matrices
    decoupled.jacobians = zero_rows(1, matrices.J.indices.size)
    decoupled.real = new_saddle(matrices, 1, WITH_JACOBIAN)
    decoupled.pair = new_saddle(matrices, 2, WITH_JACOBIAN)
    if decoupled.real.factors.method == BORDERED:
        traits.worthwhile_growth = BANDED_GROWTH
    elif decoupled.real.factors.method == SPARSE:
        traits.worthwhile_growth = SPARSE_GROWTH
        decoupled.slow_rate = SPARSE_SLOW_RATE


@allocating_kernel
def new_decoupled(stages: Stages, traits: Traits) -> Decoupled:
    """It sets the traits that follow from the kind of factors."""
    n = stages.problem.n
    size = n + stages.problem.m
    decoupled = _blank_decoupled()
    decoupled.stages = stages
    decoupled.slow_rate = SLOW_RATE
    traits.record_rows = 3
    if size <= LIMIT:
        traits.record_rows += 3 * size  # for the inverses
        decoupled.jacobians = zero_rows(3, n * n)
        decoupled.dense = zero_rows(ROWS, size * size)
    else:
        _make_saddles(decoupled, traits)
    return decoupled


@inline_kernel
def factors_serve(decoupled: Decoupled) -> bool:
    stages = decoupled.stages
    are_current = decoupled.tau == stages.h and decoupled.version == stages.problem.matrices.version
    are_stale = stages.problem.f_uses_state and decoupled.rate > decoupled.slow_rate
    return are_current and not are_stale


@inline_kernel
def _update_dense_matrices(decoupled: Decoupled) -> None:
    matrices = decoupled.stages.problem.matrices
    if decoupled.version != matrices.version:
        load_matrices(matrices, decoupled.dense)
        decoupled.version = matrices.version


@kernel
def factorise(decoupled: Decoupled, u: Vector) -> bool:
    """With the Jacobian at u, in the middle of the step."""
    stages = decoupled.stages
    problem = stages.problem
    J = decoupled.jacobians
    jacobian(problem, stages.times[1], u, J[0])
    shifts = on_stack(5)
    is_regular = True
    if decoupled.dense.size:
        _update_dense_matrices(decoupled)
        for k in range(3):
            shifts[k] = SHIFTS[k]
        invert_shifted(problem.n + problem.m, problem.n, decoupled.dense, shifts, stages.h, J[0])
    else:
        for k in range(5):
            shifts[k] = BLOCKS[k]
        is_regular = factor_stages(decoupled.real, shifts, stages.h, J, False)
        is_regular = is_regular and factor_stages(decoupled.pair, shifts[1:], stages.h, J, False)
    decoupled.tau = stages.h if is_regular else 0.0
    decoupled.version = problem.matrices.version
    return is_regular


@inline_kernel
def keep_inverses(decoupled: Decoupled, record: Matrix) -> None:
    """Dense ones go into the record after the stages: copying them beats finding them again."""
    if decoupled.dense.size:
        assign(1.0, flat(decoupled.dense[REAL:]), flat(record[3:]))


@kernel
def linearise_stages(decoupled: Decoupled, record: Matrix) -> bool:
    """Make ready for `adjoint_correction`."""
    stages = decoupled.stages
    if not decoupled.dense.size:
        return factors_serve(decoupled) or factorise(decoupled, record[1])
    for i in range(3):
        jacobian(stages.problem, stages.times[i], record[i], decoupled.jacobians[i])
    _update_dense_matrices(decoupled)
    assign(1.0, flat(record[3:]), flat(decoupled.dense[REAL:]))
    decoupled.tau = 0.0
    return True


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
    size = FIXED or size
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
