"""The linear algebra of Radau's three stages.

With one Jacobian for all of them, their equations split, in the eigenvectors T of w, into one real
system and one complex pair. A few unknowns get dense code of their own size.
"""

import numpy as np

from pmpdae._kernels.linear.factors import BORDERED, DENSE, SPARSE, solve
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.saddle import WITH_JACOBIAN, factor_stages, new_saddle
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
    flat,
    inline_kernel,
    kernel,
    on_stack,
    sized_kernel,
)
from pmpdae._kernels.nonlinear.stages import adjoint_residual, residual
from pmpdae._kernels.system import Plan, System, force, jacobian

C = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
# W differentiates the cubic that vanishes at 0, from its values at C to its slopes there.
MONOMIALS = np.linalg.inv(C[:, None] ** [1, 2, 3])
W = ([1, 2, 3] * C[:, None] ** [0, 1, 2]) @ MONOMIALS


def _decoupling() -> tuple[Matrix, Matrix, Vector]:
    """T and its inverse, and the real eigenvalue followed by the 2 × 2 block in T⁻¹ W T."""
    values, vectors = np.linalg.eig(W)
    real, pair = vectors[:, np.abs(values.imag).argmin()], vectors[:, values.imag.argmax()]
    T = np.column_stack([real.real, pair.real, pair.imag])
    blocks = np.linalg.solve(T, W @ T)
    return T, np.linalg.inv(T), np.append(blocks[0, 0], blocks[1:, 1:])


T, T_INVERSE, BLOCKS = _decoupling()


@allocating_kernel
def _make_saddles(system: System, plan: Plan) -> None:
    plan.step = new_saddle(system.matrices, 1, WITH_JACOBIAN)
    plan.pair = new_saddle(system.matrices, 2, WITH_JACOBIAN)
    method = plan.step.factors.method
    plan.inertia = 1.0 if method == DENSE else 1.2 if method == BORDERED else 2.0
    plan.slow = 0.1 if method == SPARSE else plan.slow


@allocating_kernel
def make_room(system: System, plan: Plan) -> None:
    size, plan.inertia, plan.slow = system.matrices.n + system.matrices.m, 1.0, 1e-3
    plan.record_rows = 3 + 3 * size * (size <= LIMIT)
    if size <= LIMIT:
        plan.jacobian, plan.dense = zero_rows(3, system.matrices.n**2), zero_rows(ROWS, size * size)
    else:
        plan.jacobian = zero_rows(1, system.matrices.J.indices.size)
        _make_saddles(system, plan)


@inline_kernel
def factors_serve(system: System) -> bool:
    plan = system.plan
    current = plan.factored == system.stages.h and plan.version == system.matrices.version
    return current and not (plan.contraction > plan.slow and system.f_uses_state)


@kernel
def factorise(system: System, u: Vector) -> bool:
    """With the Jacobian at u, in the middle of the step."""
    plan, matrices, tau, blocks = system.plan, system.matrices, system.stages.h, on_stack(5)
    J = plan.jacobian
    if system.f_uses_state:
        jacobian(system, system.stages.times[1], u, J[0])
    for k in range(5):
        blocks[k] = BLOCKS[k]
    if plan.dense.size:
        if plan.version != matrices.version:
            load_matrices(matrices, plan.dense)
        blocks[2], regular = BLOCKS[3], True
        invert_shifted(matrices.n + matrices.m, matrices.n, plan.dense, blocks, tau, J[0])
    else:
        regular = factor_stages(plan.step, blocks, tau, J, False)
        regular = regular and factor_stages(plan.pair, blocks[1:], tau, J, False)
    plan.factored, plan.version = tau if regular else 0.0, matrices.version
    return regular


@inline_kernel
def keep_inverses(system: System, record: Matrix) -> None:
    """Dense ones go into the record after the stages: copying them beats finding them again."""
    if system.plan.dense.size:
        assign(1.0, flat(system.plan.dense[REAL:]), flat(record[3:]))


@kernel
def linearise_stages(system: System, record: Matrix) -> bool:
    """Make ready for `adjoint_correction`."""
    plan, matrices = system.plan, system.matrices
    if not plan.dense.size:
        return factors_serve(system) or factorise(system, record[1])
    for i in range(3 * system.f_uses_state):
        jacobian(system, system.stages.times[i], record[i], plan.jacobian[i])
    if plan.version != matrices.version:
        load_matrices(matrices, plan.dense)
    assign(1.0, flat(record[3:]), flat(plan.dense[REAL:]))
    plan.factored, plan.version = 0.0, matrices.version
    return True


@inline_kernel
def solve_real(system: System, x: Vector) -> None:
    if system.plan.dense.size:
        solve_shifted(x.size, system.plan.dense, x, False)
    else:
        solve(system.plan.step.factors, x, False)


@sized_kernel(LIMIT)
def _solve_decoupled(size: int, system: System, R: Vector, transposed: bool) -> None:
    size, plan = FIXED or size, system.plan
    first, second, third = R[:size], R[size : 2 * size], R[2 * size :]
    for back in range(2):
        P = T_INVERSE if (back == 1) == transposed else T
        a, b, c = (P[0, 0], P[1, 0], P[2, 0]) if transposed else (P[0, 0], P[0, 1], P[0, 2])
        d, e, f = (P[0, 1], P[1, 1], P[2, 1]) if transposed else (P[1, 0], P[1, 1], P[1, 2])
        g, h, i = (P[0, 2], P[1, 2], P[2, 2]) if transposed else (P[2, 0], P[2, 1], P[2, 2])
        for k in range(size):
            x, y, z = first[k], second[k], third[k]
            first[k], second[k] = a * x + b * y + c * z, d * x + e * y + f * z
            third[k] = g * x + h * y + i * z
        if FIXED and not back:
            solve_shifted(size, plan.dense, R, transposed)
        elif not back:
            solve(plan.step.factors, first, transposed)
            solve(plan.pair.factors, R[size:], transposed)


@sized_kernel(LIMIT)
def correction(size: int, system: System, X: Vector, R: Vector) -> None:
    """One step of the simplified Newton iteration, from the stages X."""
    size, stages, n, dense = FIXED or size, system.stages, system.matrices.n, system.plan.dense
    if not FIXED:
        residual(n, system, X, R)
        return _solve_decoupled(size, system, R, False)
    M, A, B, start, h = dense[MASS], dense[STIFFNESS], dense[CONSTRAINT], stages.start, stages.h
    change, linear = on_stack(LIMIT), n < size or system.matrices.A.values.size > 0
    for i in range(3):
        force(system, stages.times[i], X[i * size :], R[i * size :])
    for i in range(3):
        for k in range(size):
            R[i * size + k] = h * R[i * size + k] if k < n else stages.targets[i, k - n]
            origin, change[k] = start[k] if k < n else 0.0, 0.0
            for j in range(3):
                change[k] += W[i, j] * (X[j * size + k] - origin) if k < n else 0.0
        if system.plain:
            for k in range(size):
                R[i * size + k] -= change[k]
        else:
            for k in range(size):
                total = 0.0
                for j in range(size):
                    total += M[k * size + j] * change[j]
                R[i * size + k] -= total
        for k in range(size if linear else 0):
            for j in range(n):
                R[i * size + k] -= (h * A[k * size + j] + B[k * size + j]) * X[i * size + j]
    return _solve_decoupled(size, system, R, False)


@sized_kernel(LIMIT)
def adjoint_correction(
    size: int, system: System, X: Vector, Y: Vector, load: Vector, first: bool, R: Vector
) -> None:
    """The same for Zᵀ Y = load, where Z has the true Jacobian of each stage. At `first`, Y = 0."""
    size, n, h, dense = FIXED or size, system.matrices.n, system.stages.h, system.plan.dense
    if first:
        assign(1.0, load, R)
    elif not FIXED:
        adjoint_residual(system, X, Y, R)
        add(1.0, load, R)
    else:
        M, A, B, mixed = dense[MASS], dense[STIFFNESS], dense[CONSTRAINT], on_stack(LIMIT)
        J = system.plan.jacobian
        r, linear = on_stack(LIMIT), n < size or system.matrices.A.values.size > 0
        for i in range(3):
            for k in range(size):
                mixed[k] = W[0, i] * Y[k] + W[1, i] * Y[size + k] + W[2, i] * Y[2 * size + k]
                r[k] = load[i * size + k] - (mixed[k] if system.plain else 0.0)
            for j in range(0 if system.plain else size):
                for k in range(size):
                    r[k] -= M[j * size + k] * mixed[j]
            if n == size:
                for j in range(size):
                    for k in range(size):
                        r[k] += h * Y[i * size + j] * J[i, j * size + k]
            for j in range(n if linear else 0):
                for k in range(size):
                    own = J[i, j * n + k] if k < n < size else 0.0
                    r[k] += Y[i * size + j] * (h * (own - A[j * size + k]) - B[k * size + j])
            for k in range(size):
                R[i * size + k] = r[k]
    _solve_decoupled(size, system, R, True)
