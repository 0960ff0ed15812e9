"""Radau IIA with three stages, after Hairer and Wanner, *Solving ODEs II*, section IV.8.

Its equations are those of `Stages`, with h = τ, start = U + e and w the inverse of the tableau.
The last stage ends the step. What does not yield to the simplified Newton iteration of
collocation.py goes to the full Newton method.
"""

import math

import numpy as np

from pmpdae._kernels.contract import BASES, DENOMINATORS
from pmpdae._kernels.linear.memory import zeros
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
    sized_kernel,
)
from pmpdae._kernels.nonlinear.guards import reach
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import newton
from pmpdae._kernels.nonlinear.stages import FEW_STATES, new_stages, stages_pullback
from pmpdae._kernels.status import NO_ROOT, OK
from pmpdae._kernels.system import Plan, System, error_norm, net_force, target, target_pullback
from pmpdae._schemes.base import AdaptiveScheme, Method
from pmpdae._schemes.collocation import (
    MONOMIALS,
    C,
    W,
    adjoint_correction,
    correction,
    factorise,
    factors_serve,
    keep_inverses,
    linearise_stages,
    make_room,
    solve_real,
)

ERROR = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
ITERATIONS = 8, 24  # at most, under tolerances and on a fixed grid
ROUNDING = 1e-13  # the tolerance of the iteration on a fixed grid

_blank_plan = blank(Plan)


@allocating_kernel
def setup(system: System) -> Plan:
    plan = _blank_plan()
    make_room(system, plan)
    plan.inner = zeros(3)
    plan.error_order, system.stages = 4, new_stages(system, 3)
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
        correction(size, system, X, R)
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
    n, Z = U.size, system.history
    error, inertia, moved = system.work[0], system.work[1], system.work[2]
    for k in range(n):
        inertia[k] = ERROR[0] * Z[0, k] + ERROR[1] * Z[1, k] + ERROR[2] * Z[2, k]
        moved[k] = U[k]
    size = 0.0
    for _ in range(2):  # a very stiff mode needs a second pass
        net_force(system, t, moved, error)
        for k in range(error.size):
            error[k] = tau * error[k] if k < n else 0.0
        multiply(1.0, system.matrices.M, inertia, error)
        solve_real(system, error)
        size = error_norm(system, error, U, V)
        if size < 1 or (system.known > 0 and system.previous_t != t):
            break
        add(1.0, error[:n], moved)
    return size


@kernel
def step(
    system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    n, stages, X = U.size, system.stages, flat(record[:3])
    _pose(system, t, tau, U, e)
    for i in range(3):
        target(system, stages.times[i], stages.targets[i])

    solved, old = False, factors_serve(system)
    for attempt in range(1 + old):
        _guess(n, system, t, tau, U, X)
        if (old and attempt == 0) or factorise(system, record[1] if system.known > 0 else U):
            solved = _iterate(n, system, U, X)
        if solved:
            break
    if not solved or _is_suspect(system, U, X):
        if system.rtol and system.f_is_local and not solved:
            return NO_ROOT  # a shorter step is the cheaper remedy
        if newton(system, U, X, True) != OK or (system.rtol and not factorise(system, record[1])):
            return NO_ROOT
        system.plan.contraction = 1.0

    for k in range(n):
        V[k] = record[2, k]
        for i in range(3):
            system.history[i, k] = record[i, k] - stages.start[k]
    if system.rtol:
        system.error = _estimate_error(system, t, tau, U, V)
    keep_inverses(system, record)
    system.known, system.previous_t, system.previous_tau = 1, t, tau
    return OK


@sized_kernel(FEW_STATES)
def _iterate_adjoint(n: int, system: System, X: Vector, load: Vector, Y: Vector) -> bool:
    """Solve with the true Jacobians of the stages, by iterating with the decoupled factors."""
    n, size, R = FIXED or n, X.size // 3, system.stages.work[0]
    goal, previous = max(0.01 * system.rtol, 1e-13), 0.0
    least = 0.1  # the first rates flatter, and a gradient may be a small difference of cotangents
    clear(Y)
    for iteration in range(ITERATIONS[1]):
        adjoint_correction(size, system, X, Y, load, iteration == 0, R)
        plain = plain_size = weighted = weighted_size = 0.0
        for i in range(3):
            y, move, stage = Y[i * size :], R[i * size :], X[i * size :]
            for k in range(n):  # a cotangent's natural unit is one over its state's
                y[k] += move[k]
                plain, plain_size = plain + abs(move[k]), plain_size + abs(y[k])
                weighted += abs(move[k] * stage[k])
                weighted_size += abs(y[k] * stage[k])
            for k in range(n, size):
                y[k] = move[k]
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
    n, size, X = U.size, record.shape[1], flat(record[:3])
    load, Y = flat(system.work[3:6]), flat(system.work[6:9])
    _pose(system, t, tau, U, e)
    clear(load)
    assign(1.0, bar, load[2 * size :])
    solved = linearise_stages(system, record)
    if not (solved and _iterate_adjoint(n, system, X, load, Y)):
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
