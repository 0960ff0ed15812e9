"""With storage: consistent states and their rates, from an implicit Euler step of an instant.

    M (s(W) − s(u)) + ε (A W − f(t, W)) + Bᵀν = 0,    B W = g(t)

As ε goes to zero, what is stored changes by the constraint's impulse alone, and the states without
a capacity take the values of their algebraic equations. Which those are depends on the state, and
this way nobody needs to know. The step's matrix C + ε (A − ∂f/∂u) also gives the rate.
"""

import math

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.sparse import (
    DIAGONAL,
    accumulate,
    multiply,
    multiply_transposed,
    row_sum,
)
from pmpdae._kernels.linear.vectors import add, assign, clear, largest, norm
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel
from pmpdae._kernels.method import Timing
from pmpdae._kernels.nonlinear.krylov import precondition, solve_adjoint
from pmpdae._kernels.nonlinear.newton import newton
from pmpdae._kernels.nonlinear.stage_adjoints import stages_pullback
from pmpdae._kernels.nonlinear.stages import Stages, linearise
from pmpdae._kernels.problem import (
    Problem,
    force,
    jacobian,
    net_force,
    pull_whole,
    target,
    target_pullback,
)
from pmpdae._kernels.status import NO_CONSISTENT_STATE, OK
from pmpdae._kernels.storage import update_capacity

# ε, as a share of the shortest time in which a state with a capacity relaxes. An algebraic equation
# is multiplied by it, and must still stand out from the rounding of the others.
INSTANT = 1e-16
ALGEBRAIC_INSTANT = 1e-9

PASSES = 2  # an impulse through algebraic states leaves them at 1 / ε, until the next instant

# Relative steps of central differences. The first is short, so as not to reach past a switch.
TIME_DIFFERENCE = 1e-8
STATE_DIFFERENCE = 1e-6
MOST_REFINEMENTS = 20  # of the rate; two do it if f is local
REFINED = 1e-7


@kernel
def has_algebra(instant: Stages, u: Vector) -> bool:
    """Whether a row or a column of the capacity at u is zero."""
    problem = instant.problem
    C = problem.matrices.C
    update_capacity(problem, u)
    columns = instant.combined
    clear(columns)
    for k in range(C.indices.size):
        columns[C.indices[k]] += abs(C.values[k])
    for i in range(problem.n):
        if not (columns[i] and row_sum(C, i)):
            return True
    return False


@allocating_kernel
def _shortest_time(problem: Problem, t: float, u: Vector) -> float:
    """Gershgorin's bound for the rows with a capacity, which is up to date."""
    matrices = problem.matrices
    J = matrices.J
    slopes = zeros(J.indices.size)
    jacobian(problem, t, u, slopes)
    shortest = problem.typical_step
    for i in range(problem.n):
        stiffness = row_sum(matrices.A, i) + norm(slopes[J.indptr[i] : J.indptr[i + 1]])
        capacity = row_sum(matrices.C, i)
        if 0 < capacity < shortest * stiffness:
            shortest = capacity / stiffness
    return shortest


@kernel
def _pose(instant: Stages, t: float, u: Vector) -> bool:
    """Returns whether some equations are algebraic at u."""
    problem = instant.problem
    is_algebraic = has_algebra(instant, u)
    instant.h = (ALGEBRAIC_INSTANT if is_algebraic else INSTANT) * _shortest_time(problem, t, u)
    instant.times[0] = t
    assign(1.0, u[: problem.n], instant.start)
    target(problem, t, instant.targets[0])
    return is_algebraic


@kernel
def takes_instant(instant: Stages, u: Vector) -> bool:
    """Whether a consistent state does. Where B pins states whose storage is theirs alone, and
    nothing is algebraic, no other state moves, and the projection without storage is the same."""
    problem = instant.problem
    is_lumped = problem.matrices.M.form == DIAGONAL and problem.storage.S.form == DIAGONAL
    pins_states = 0 < problem.m == problem.matrices.B.indices.size
    return not (is_lumped and pins_states) or has_algebra(instant, u)


@kernel
def _is_needed(instant: Stages, passes: int, u: Vector) -> bool:
    """Whether to take another instant from u, after so many."""
    return (passes == 0 and instant.problem.m > 0) or has_algebra(instant, u)


@kernel
def settle(instant: Stages, t: float, u: Vector, W: Vector) -> int:
    """Make u consistent. W is scratch."""
    for passes in range(PASSES):
        if not _is_needed(instant, passes, u):
            break
        _pose(instant, t, u)
        if newton(instant, u, W) != OK:
            return NO_CONSISTENT_STATE
        assign(1.0, W[: u.size], u)
    return OK


@allocating_kernel
def settle_pullback(instant: Stages, t: float, u: Vector, bar: Vector) -> tuple[int, float]:
    """For the state u that `settle` was given. Returns a status and the gradient of t."""
    problem = instant.problem
    n = problem.n
    states = zero_rows(PASSES + 1, n + problem.m)
    assign(1.0, u, states[0])
    passes = 0
    while passes < PASSES and _is_needed(instant, passes, states[passes]):
        _pose(instant, t, states[passes])
        if newton(instant, states[passes], states[passes + 1]) != OK:
            return NO_CONSISTENT_STATE, 0.0
        passes += 1

    load = zeros(n + problem.m)
    y = zeros(n + problem.m)
    timing = Timing(False, 0.0, 0.0)
    for k in range(passes, 0, -1):
        _pose(instant, t, states[k - 1])
        assign(1.0, bar, load)
        if not solve_adjoint(instant, states[k], load, y):
            return NO_CONSISTENT_STATE, 0.0
        clear(bar)
        stages_pullback(instant, timing, states[k], y, bar)
        timing.t_bar += target_pullback(problem, t, y[n:])
    return OK, timing.t_bar


@allocating_kernel
def _refine_rate(instant: Stages, t: float, u: Vector, velocity: Vector) -> None:
    """The algebraic states move so that their equations keep holding: d/dt (f − A u) = 0 there."""
    problem = instant.problem
    n = problem.n
    drift = zeros(n)
    moved = zeros(n)
    value = zeros(n)
    delay = TIME_DIFFERENCE * (abs(t) + problem.typical_step)
    for side in -1.0, 1.0:
        force(problem, t + side * delay, u, value)
        add(0.5 * side / delay, value, drift)

    change = instant.delta
    for _ in range(MOST_REFINEMENTS):
        clear(change)
        add(instant.h, drift, change)
        speed = largest(velocity)
        if speed:
            delay = STATE_DIFFERENCE * (largest(u) or 1.0) / speed
            for side in -1.0, 1.0:
                assign(1.0, u, moved)
                add(side * delay, velocity, moved)
                net_force(problem, t, moved, value)
                add(0.5 * side * instant.h / delay, value, change)
        precondition(instant, change, False)
        add(1.0, change[:n], velocity)
        if not largest(change) > REFINED * speed:
            break


@kernel
def divide_by_capacity(instant: Stages, t: float, u: Vector, out: Vector) -> int:
    """Turn out = (f − A u, ġ) into (u', λ)."""
    n = instant.problem.n
    is_algebraic = _pose(instant, t, u)
    if not linearise(instant, u, 1.0, False):
        return NO_CONSISTENT_STATE
    solve(instant.saddle.factors, out, False)
    if is_algebraic:
        _refine_rate(instant, t, u[:n], out[:n])
    return OK if norm(out) < math.inf else NO_CONSISTENT_STATE


@allocating_kernel
def capacity_pullback(instant: Stages, u: Vector, result: Vector, y: Vector, u_bar: Vector) -> None:
    """Straight after `divide_by_capacity`. y turns from the cotangent of its result into that of
    its right side."""
    problem = instant.problem
    matrices = problem.matrices
    n = problem.n
    solve(instant.saddle.factors, y, True)
    accumulate(-1.0, matrices.B, result[n:], y)
    accumulate(-1.0, matrices.B, y[n:], result)
    storage_rate = zeros(n)
    multiply(1.0, problem.storage.S, result, storage_rate)
    accumulate(-1.0, matrices.M, y, storage_rate)

    motion = zeros(2 * n)  # the state and its rate, as the function S(u) u' takes them
    assign(1.0, u[:n], motion)
    assign(1.0, result[:n], motion[n:])
    motion_bar = zeros(2 * n)
    seed = zeros(n)
    multiply_transposed(-1.0, matrices.M, y, seed)
    pull_whole(problem, problem.routines.storage_rate_pullback, 0.0, motion, seed, motion_bar)
    add(1.0, motion_bar[:n], u_bar)
