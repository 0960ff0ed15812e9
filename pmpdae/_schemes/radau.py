"""Radau IIA with three stages, after Hairer and Wanner, *Solving ODEs II*, section IV.8.

Its equations are those of `Stages`, with h = τ, start = U + e and w the inverse of the tableau.
The last stage ends the step. In the eigenvectors of w, a simplified Newton iteration splits into
one real system and one complex pair. What does not yield to it goes to the full Newton method.
"""

import math

import numpy as np

from pmpdae._kernels.contract import BASES, DENOMINATORS
from pmpdae._kernels.linear.factors import BORDERED, DENSE, SPARSE, solve
from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.saddle import WITH_JACOBIAN, factor_stages, new_saddle
from pmpdae._kernels.linear.sparse import multiply
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    flat,
    kernel,
    on_stack,
    sized_kernel,
)
from pmpdae._kernels.nonlinear.guards import reach
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import newton
from pmpdae._kernels.nonlinear.stages import (
    FEW_STATES,
    adjoint_residual,
    new_stages,
    residual,
    stages_pullback,
)
from pmpdae._kernels.status import NO_ROOT, OK
from pmpdae._kernels.system import (
    Plan,
    System,
    error_norm,
    jacobian,
    net_force,
    target,
    target_pullback,
)
from pmpdae._schemes.base import AdaptiveScheme, Method

C = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
ERROR = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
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
ITERATIONS = 8, 24  # at most, under tolerances and on a fixed grid
ROUNDING = 1e-13  # the tolerance of the iteration on a fixed grid
DIRECT_ADJOINT = 5  # up to so many unknowns, factorising all three stages beats iterating

_blank_plan = blank(Plan)


@allocating_kernel
def setup(system: System) -> Plan:
    plan, matrices = _blank_plan(), system.matrices
    plan.step = new_saddle(matrices, 1, WITH_JACOBIAN)
    plan.pair = new_saddle(matrices, 2, WITH_JACOBIAN)
    plan.jacobian, plan.inner = zero_rows(1, matrices.J.indices.size), zeros(3)
    method = plan.step.factors.method
    plan.inertia = 1.0 if method == DENSE else 1.2 if method == BORDERED else 2.0
    plan.record_rows, plan.error_order, system.stages = 3, 4, new_stages(system, 3)
    for i in range(3):
        plan.inner[i] = C[i]
        for j in range(3):
            system.stages.weights[3 * i + j] = W[i, j]
    return plan


@kernel
def prepare(system: System, tau: float) -> int:
    return OK  # the factors depend on the state too


@kernel
def _pose(system: System, t: float, tau: float, U: Vector, e: Vector) -> None:
    stages, start = system.stages, system.stages.start
    stages.h = tau
    for k in range(U.size):
        start[k] = U[k] + e[k] if e.size else U[k]
    for i in range(3):
        stages.times[i] = t + C[i] * tau


@kernel
def _factors_serve(system: System) -> bool:
    real = system.plan.step
    slow = system.plan.contraction > (0.1 if real.factors.method == SPARSE else 1e-3)
    current = real.beta == system.stages.h and real.version == system.matrices.version
    return current and real.regular and not (slow and system.f_uses_state)


@kernel
def _factorise(system: System, u: Vector) -> bool:
    """With the Jacobian at u, in the middle of the step."""
    plan, tau, blocks = system.plan, system.stages.h, on_stack(5)
    for k in range(5):
        blocks[k] = BLOCKS[k]
    if system.f_uses_state:
        jacobian(system, system.stages.times[1], u, plan.jacobian[0])
    real = factor_stages(plan.step, blocks, tau, plan.jacobian, False)
    plan.step.regular = real and factor_stages(plan.pair, blocks[1:], tau, plan.jacobian, False)
    return plan.step.regular


@sized_kernel(FEW_STATES)
def _solve_decoupled(size: int, system: System, R: Vector, transposed: bool) -> None:
    """Overwrite R with the solution for one Jacobian in all three stages."""
    size = FIXED or size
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
        if not back:
            solve(system.plan.step.factors, first, transposed)
            solve(system.plan.pair.factors, R[size:], transposed)


@sized_kernel(FEW_STATES)
def _guess(n: int, system: System, t: float, tau: float, U: Vector, X: Vector) -> None:
    """Continue the collocation polynomial of the step before."""
    n, Z, size = FIXED or n, system.history, X.size // 3
    x0, span = (t - system.previous_t) / system.previous_tau, tau / system.previous_tau
    for i in range(3):
        stage, x = X[i * size :], x0 + C[i] * span
        for k in range(n):
            stage[k] = U[k]
        for j in range(3 if system.known > 0 and x0 + span < 10 else 0):
            weight = MONOMIALS[0, j] * (x - x0) + MONOMIALS[1, j] * (x * x - x0 * x0)
            weight += MONOMIALS[2, j] * (x * x * x - x0 * x0 * x0)
            for k in range(n):
                stage[k] += weight * Z[j, k]


@sized_kernel(FEW_STATES)
def _iterate(n: int, system: System, U: Vector, X: Vector) -> bool:
    """The simplified Newton iteration. It leaves its last correction in stages.work[0]."""
    n, size, rtol, atol = FIXED or n, X.size // 3, system.rtol, system.atol
    R, weights = system.stages.work[0], system.work[0]
    goal = max(2e-15 / rtol, min(0.03, math.sqrt(rtol))) if rtol else ROUNDING
    limit, previous = ITERATIONS[0] if rtol else ITERATIONS[1], 0.0
    for iteration in range(limit):
        residual(n, system, X, R)
        _solve_decoupled(size, system, R, False)
        floor = 0.0 if rtol else 1e-6 * (norm(U) + norm(X[2 * size :][:n])) / n + 1e-290
        for k in range(n):
            level = max(abs(U[k]), abs(X[2 * size + k] + R[2 * size + k]))
            weights[k] = 1.0 / (atol[k] + (rtol * level if rtol else level + floor))
        change = 0.0
        for i in range(3):
            stage, move = X[i * size :], R[i * size :]
            for k in range(n):
                stage[k] += move[k]
                change += (move[k] * weights[k]) ** 2
            for k in range(n, size):
                stage[k] = move[k]
        change = math.sqrt(change / (3 * n))
        rate = change / previous if iteration else 0.0
        if change == 0.0 or (iteration and rate * change < (1 - rate) * goal):
            system.plan.contraction = rate if change > 1e-3 * goal else 0.0
            return True
        if not change < math.inf or (iteration and rate > 0.7):
            return change < (0.03 if rtol else 1e-9)  # stalled at the rounding of the residual
        if rtol and iteration and rate ** (limit - iteration) * change > (1 - rate) * goal:
            return False
        previous = change
    return False


@kernel
def _is_suspect(system: System, U: Vector, X: Vector) -> bool:
    """Whether the iteration may have passed a pole, or stuck where a root's slope is infinite."""
    counts, size, move = system.captured.integers, X.size // 3, system.stages.work[0]
    for k in range(U.size if counts[BASES] else 0):
        if move[2 * size + k] / X[2 * size + k] > 0.05 and X[2 * size + k] > 0:
            return True
    for i in range(3 if counts[DENOMINATORS] and not system.rtol else 0):
        if reach(system, system.stages.times[i], U, X[i * size :], U[:0]) < 1:
            return True
    return False


@kernel
def _estimate_error(system: System, t: float, tau: float, U: Vector, V: Vector) -> float:
    """The distance to a solution of order 3, damped as the step damps a stiff mode."""
    n, Z, error, inertia, moved = (
        U.size,
        system.history,
        system.work[0],
        system.work[1],
        system.work[2],
    )
    for k in range(n):
        inertia[k] = ERROR[0] * Z[0, k] + ERROR[1] * Z[1, k] + ERROR[2] * Z[2, k]
        moved[k] = U[k]
    size = 0.0
    for _ in range(2):  # a very stiff mode needs a second pass
        net_force(system, t, moved, error)
        for k in range(error.size):
            error[k] = tau * error[k] if k < n else 0.0
        multiply(1.0, system.matrices.M, inertia, error)
        solve(system.plan.step.factors, error, False)
        size = error_norm(system, error, U, V)
        if size < 1 or (system.known > 0 and system.previous_t != t):
            break
        add(1.0, error[:n], moved)
    return size


@kernel
def step(
    system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    n, stages, X = U.size, system.stages, flat(record)
    _pose(system, t, tau, U, e)
    for i in range(3):
        target(system, stages.times[i], stages.targets[i])

    solved, old = False, _factors_serve(system)
    for attempt in range(1 + old):
        _guess(n, system, t, tau, U, X)
        if (old and attempt == 0) or _factorise(system, record[1] if system.known > 0 else U):
            solved = _iterate(n, system, U, X)
        if solved:
            break
    if not solved or _is_suspect(system, U, X):
        if system.rtol and system.f_is_local and not solved:
            return NO_ROOT  # a shorter step is the cheaper remedy
        if newton(system, U, X, True) != OK or (system.rtol and not _factorise(system, record[1])):
            return NO_ROOT
        system.plan.contraction = 1.0

    for k in range(n):
        V[k] = record[2, k]
        for i in range(3):
            system.history[i, k] = record[i, k] - stages.start[k]
    if system.rtol:
        system.error = _estimate_error(system, t, tau, U, V)
    system.known, system.previous_t, system.previous_tau = 1, t, tau
    return OK


@kernel
def _iterate_adjoint(system: System, X: Vector, load: Vector, Y: Vector) -> bool:
    """Solve with the true Jacobians of the stages, by iterating with the decoupled factors."""
    n, size, R = system.matrices.n, X.size // 3, system.stages.work[0]
    goal, previous = max(0.01 * system.rtol, 1e-11), 0.0
    least = 0.03 * (system.index > 0)  # an algebraic row converges more slowly than it shows
    clear(Y)
    assign(1.0, load, R)
    for iteration in range(ITERATIONS[1]):
        _solve_decoupled(size, system, R, True)
        plain = plain_size = weighted = weighted_size = 0.0
        for i in range(3):
            y, move, stage = Y[i * size :], R[i * size :], X[i * size :]
            for k in range(n):  # a cotangent's natural unit is one over its state's
                y[k] += move[k]
                plain, plain_size = plain + abs(move[k]), plain_size + abs(y[k])
                weighted += abs(move[k] * stage[k])
                weighted_size += abs(y[k] * stage[k])
            assign(1.0, move[n:size], y[n:])
        change = max(plain / (plain_size + 1e-300), weighted / (weighted_size + 1e-300))
        rate = change / previous if iteration else 0.0
        if (
            change == 0.0
            or not system.f_uses_state
            or (iteration and max(rate, least) * change < goal)
        ):
            system.plan.contraction = rate
            return True
        if not change < math.inf or rate > 0.5:
            return change < 1e-8
        previous = change
        adjoint_residual(system, X, Y, R)
        add(1.0, load, R)
    return False


@kernel
def pullback(
    system: System,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
    e_bar: Vector,
) -> int:
    n, size, X = U.size, record.shape[1], flat(record)
    load, Y = flat(system.work[3:6]), flat(system.work[6:9])
    _pose(system, t, tau, U, e)
    clear(load)
    assign(1.0, bar, load[2 * size :])
    solved = size > DIRECT_ADJOINT and (_factors_serve(system) or _factorise(system, record[1]))
    if not (solved and _iterate_adjoint(system, X, load, Y)):
        system.plan.contraction = 1.0
        if not solve_adjoint(system, X, load, Y):
            return NO_ROOT
    clear(bar)
    stages_pullback(system, system.plan.inner, X, Y, bar)
    for i in range(3):
        target_pullback(system, system.stages.times[i], C[i], Y[i * size + n :])
    if e_bar.size:
        add(1.0, bar, e_bar)
    return OK


class Radau(AdaptiveScheme):
    """Radau IIA: order 5 and L-stable, for stiff problems and for algebraic equations.

    `Radau()` chooses its steps by `rtol` and `atol`. It also takes `dt` or `grid`.
    """

    order = 5
    method = Method(setup, prepare, step, pullback, True, algebraic=True, interpolates=False)
