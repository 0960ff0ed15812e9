"""Radau IIA with three stages, after Hairer and Wanner, *Solving ODEs II*, section IV.8.

Its equations are those of `Stages`, with h = τ, start = U + e and w the inverse of the tableau.
The last stage ends the step. What does not yield to the simplified Newton iteration of
collocation.py goes to the full Newton method.
"""

import math

import numpy as np

from pmpdae._kernels.linear.memory import zero_rows, zeros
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
    struct,
)
from pmpdae._kernels.method import Method, Timing, Tolerance, Traits, credit_time, error_norm
from pmpdae._kernels.nonlinear.guards import has_roots, nears_pole
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import MEAN_SHARE, TINY, newton
from pmpdae._kernels.nonlinear.stages import Stages, new_stages, stages_pullback
from pmpdae._kernels.problem import FEW_STATES, Problem, net_force, target, target_pullback
from pmpdae._kernels.status import NO_ROOT, OK
from pmpdae._schemes.base import AdaptiveScheme
from pmpdae._schemes.collocation import (
    MONOMIALS,
    C,
    Decoupled,
    W,
    adjoint_correction,
    correction,
    factorise,
    factors_serve,
    keep_inverses,
    linearise_stages,
    new_decoupled,
    solve_real,
)

ERROR = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
FARTHEST_GUESS = 10.0  # steps, past which the last polynomial is a worse guess than a constant

# The simplified Newton iteration. Under tolerances, a shorter step is cheaper than a long search.
MOST_ITERATIONS = 24
MOST_ADAPTIVE_ITERATIONS = 8
LOOSEST_GOAL = 0.03  # in units of the tolerance, as in RADAU5
ROUNDING = 2e-15  # the least relative goal under tolerances,
GRID_GOAL = 1e-13  # and the goal on a grid
GRID_STALL = 1e-9  # a relative change that is the rounding of the residual, if it stops falling
DIVERGENT_RATE = 0.7
TELLING_CHANGE = 1e-3  # of the goal: the rate of a smaller change is that of rounding
STUCK_MOVE = 0.05  # of a state: such a last correction may be stuck at a root's infinite slope

# The adjoint's iteration.
ADJOINT_GOAL = 0.01  # of rtol
ADJOINT_STALL = 1e-8
ADJOINT_DIVERGENT_RATE = 0.5
LEAST_RATE = 0.1  # the first rates flatter, and a gradient may be a small difference of cotangents
UNDERFLOW = 1e-300


@struct
class RadauState:
    problem: Problem
    stages: Stages
    decoupled: Decoupled

    has_previous: bool  # the last attempt at a step, whether or not it was accepted
    previous_t: float
    previous_tau: float
    increments: Matrix  # its stages less its start

    weights: Vector  # scratch
    error: Vector
    combined: Vector
    moved: Vector
    load: Vector  # for the adjoint, over all stages
    Y: Vector


_blank_state = blank(RadauState)


@allocating_kernel
def setup(problem: Problem, traits: Traits) -> RadauState:
    n = problem.n
    size = n + problem.m
    stages = new_stages(problem, 3, True)
    for i in range(3):
        stages.fractions[i] = C[i]
        for j in range(3):
            stages.weights[3 * i + j] = W[i, j]
    traits.error_order = 4
    traits.first_inner = C[0]
    traits.second_inner = C[1]

    radau = _blank_state()
    radau.problem = problem
    radau.stages = stages
    radau.decoupled = new_decoupled(stages, traits)
    radau.increments = zero_rows(3, n)
    radau.weights = zeros(n)
    radau.error = zeros(size)
    radau.combined = zeros(n)
    radau.moved = zeros(n)
    radau.load = zeros(3 * size)
    radau.Y = zeros(3 * size)
    return radau


@kernel
def reset(radau: RadauState, new_state: bool, new_force: bool) -> None:
    if new_state:
        radau.has_previous = False
    if new_force:
        radau.decoupled.rate = 1.0


@kernel
def prepare(radau: RadauState, tau: float) -> int:
    return OK  # the factors depend on the state too


@kernel
def _pose(stages: Stages, t: float, tau: float, U: Vector, e: Vector) -> None:
    start = stages.start
    stages.h = tau
    for k in range(U.size):
        start[k] = U[k] + e[k] if e.size else U[k]
    for i in range(3):
        stages.times[i] = t + C[i] * tau


@sized_kernel(FEW_STATES)
def _guess(n: int, radau: RadauState, t: float, tau: float, U: Vector, X: Vector) -> None:
    """Continue the collocation polynomial of the step before. x counts in that step's length."""
    n = FIXED or n
    size = X.size // 3
    Z = radau.increments
    x0 = (t - radau.previous_t) / radau.previous_tau
    span = tau / radau.previous_tau
    continues = radau.has_previous and x0 + span < FARTHEST_GUESS
    for i in range(3):
        stage = X[i * size :]
        for k in range(n):
            stage[k] = U[k]
        if continues:
            x = x0 + C[i] * span
            for j in range(3):
                weight = MONOMIALS[0, j] * (x - x0)
                weight += MONOMIALS[1, j] * (x * x - x0 * x0)
                weight += MONOMIALS[2, j] * (x * x * x - x0 * x0 * x0)
                for k in range(n):
                    stage[k] += weight * Z[j, k]


@sized_kernel(FEW_STATES)
def _apply_correction(
    n: int, radau: RadauState, tolerance: Tolerance, U: Vector, X: Vector, R: Vector
) -> float:
    """Add R to the stages, and return its size: in units of the tolerance, or relative."""
    n = FIXED or n
    size = X.size // 3
    weights = radau.weights
    rtol = tolerance.rtol
    floor = 0.0
    if not tolerance.is_adaptive:
        rtol = 1.0
        floor = MEAN_SHARE * (norm(U) + norm(X[2 * size :][:n])) / n + TINY
    for k in range(n):
        level = max(abs(U[k]), abs(X[2 * size + k] + R[2 * size + k]))
        weights[k] = 1.0 / (tolerance.atol[k] + (rtol * level + floor))

    total = 0.0
    for i in range(3):
        stage = X[i * size :]
        move = R[i * size :]
        for k in range(n):
            stage[k] += move[k]
            total += (move[k] * weights[k]) ** 2
        for k in range(n, size):
            stage[k] = move[k]
    return math.sqrt(total / (3 * n))


@kernel
def _iterate(radau: RadauState, tolerance: Tolerance, U: Vector, X: Vector) -> bool:
    """The simplified Newton iteration. It leaves its last correction in `stages.residual`."""
    R = radau.stages.residual
    size = radau.error.size
    if tolerance.is_adaptive:
        goal = max(ROUNDING / tolerance.rtol, min(LOOSEST_GOAL, math.sqrt(tolerance.rtol)))
        stall = LOOSEST_GOAL
        limit = MOST_ADAPTIVE_ITERATIONS
    else:
        goal = GRID_GOAL
        stall = GRID_STALL
        limit = MOST_ITERATIONS

    previous = 0.0
    for iteration in range(limit):
        correction(size, radau.decoupled, X, R)
        change = _apply_correction(U.size, radau, tolerance, U, X, R)
        rate = change / previous if iteration else 0.0
        has_converged = iteration > 0 and rate * change < (1 - rate) * goal
        if change == 0.0 or has_converged:
            radau.decoupled.rate = rate if change > TELLING_CHANGE * goal else 0.0
            return True
        if not change < math.inf or rate > DIVERGENT_RATE:
            return change < stall
        is_too_slow = rate ** (limit - iteration) * change > (1 - rate) * goal
        if tolerance.is_adaptive and is_too_slow:
            return False
        previous = change
    return False


@kernel
def _is_suspect(stages: Stages, tolerance: Tolerance, U: Vector, X: Vector) -> bool:
    """Whether the iteration may have passed a pole, or stuck where a root's slope is infinite."""
    size = X.size // 3
    if has_roots(stages.guards):
        for k in range(2 * size, 2 * size + U.size):
            if X[k] > 0 and stages.residual[k] > STUCK_MOVE * X[k]:
                return True
    if not tolerance.is_adaptive:
        for i in range(3):
            if nears_pole(stages.guards, stages.times[i], U, X[i * size :]):
                return True
    return False


@kernel
def _solve_stages(
    radau: RadauState, tolerance: Tolerance, t: float, tau: float, U: Vector, record: Matrix
) -> bool:
    """With the old factors, then with new ones, and then by the full Newton method."""
    decoupled = radau.decoupled
    X = flat(record[:3])
    solved = False
    if factors_serve(decoupled):
        _guess(U.size, radau, t, tau, U, X)
        solved = _iterate(radau, tolerance, U, X)
    if not solved:
        _guess(U.size, radau, t, tau, U, X)
        middle = record[1] if radau.has_previous else U
        solved = factorise(decoupled, middle) and _iterate(radau, tolerance, U, X)
    if solved and not _is_suspect(radau.stages, tolerance, U, X):
        return True

    if not solved and tolerance.is_adaptive and radau.problem.f_is_local:
        return False  # a shorter step is the cheaper remedy
    if newton(radau.stages, U, X) != OK:
        return False
    decoupled.rate = 1.0
    return not tolerance.is_adaptive or factorise(decoupled, record[1])  # for the error estimate


@kernel
def _estimate_error(
    radau: RadauState, tolerance: Tolerance, t: float, tau: float, U: Vector, V: Vector
) -> float:
    """The distance to a solution of order 3, damped as the step damps a stiff mode."""
    n = U.size
    Z = radau.increments
    error = radau.error
    for k in range(n):
        radau.combined[k] = ERROR[0] * Z[0, k] + ERROR[1] * Z[1, k] + ERROR[2] * Z[2, k]
        radau.moved[k] = U[k]

    # A very stiff mode needs a second pass, in the first step and after a rejected one.
    follows_accepted_step = radau.has_previous and radau.previous_t != t
    size = 0.0
    for _ in range(2):
        net_force(radau.problem, t, radau.moved, error)
        for k in range(error.size):
            error[k] = tau * error[k] if k < n else 0.0
        multiply(1.0, radau.problem.matrices.M, radau.combined, error)
        solve_real(radau.decoupled, error)
        size = error_norm(tolerance, error, U, V)
        if size < 1 or follows_accepted_step:
            break
        add(1.0, error[:n], radau.moved)
    return size


@kernel
def step(
    radau: RadauState,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> tuple[int, float]:
    stages = radau.stages
    _pose(stages, t, tau, U, e)
    for i in range(3):
        target(radau.problem, stages.times[i], stages.targets[i])
    if not _solve_stages(radau, tolerance, t, tau, U, record):
        return NO_ROOT, math.inf

    for k in range(U.size):
        V[k] = record[2, k]
        for i in range(3):
            radau.increments[i, k] = record[i, k] - stages.start[k]
    error = _estimate_error(radau, tolerance, t, tau, U, V) if tolerance.is_adaptive else 0.0
    keep_inverses(radau.decoupled, record)
    radau.has_previous = True
    radau.previous_t = t
    radau.previous_tau = tau
    return OK, error


@sized_kernel(FEW_STATES)
def _apply_adjoint_correction(n: int, X: Vector, Y: Vector, R: Vector) -> float:
    """Add R to Y, and return its relative size: as it is, or in a cotangent's natural unit, which
    is one over its state's."""
    n = FIXED or n
    size = X.size // 3
    plain = plain_total = weighted = weighted_total = 0.0
    for i in range(3):
        y = Y[i * size :]
        move = R[i * size :]
        stage = X[i * size :]
        for k in range(n):
            y[k] += move[k]
            plain += abs(move[k])
            plain_total += abs(y[k])
            weighted += abs(move[k] * stage[k])
            weighted_total += abs(y[k] * stage[k])
        for k in range(n, size):
            y[k] = move[k]
    return max(plain / (plain_total + UNDERFLOW), weighted / (weighted_total + UNDERFLOW))


@kernel
def _iterate_adjoint(radau: RadauState, tolerance: Tolerance, X: Vector) -> bool:
    """Solve with the true Jacobians of the stages, by iterating with the decoupled factors."""
    problem = radau.problem
    R = radau.stages.residual
    goal = max(ADJOINT_GOAL * tolerance.rtol, GRID_GOAL)
    clear(radau.Y)
    previous = 0.0
    for iteration in range(MOST_ITERATIONS):
        is_first = iteration == 0
        adjoint_correction(radau.error.size, radau.decoupled, X, radau.Y, radau.load, is_first, R)
        change = _apply_adjoint_correction(problem.n, X, radau.Y, R)
        rate = 0.0 if is_first else change / previous
        has_converged = not is_first and max(rate, LEAST_RATE) * change < goal
        if change == 0.0 or has_converged or not problem.f_uses_state:
            radau.decoupled.rate = rate
            return True
        if not change < math.inf or rate > ADJOINT_DIVERGENT_RATE:
            return change < ADJOINT_STALL
        previous = change
    return False


@kernel
def pullback(
    radau: RadauState,
    tolerance: Tolerance,
    timing: Timing,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
    e_bar: Vector,
) -> int:
    stages = radau.stages
    size = record.shape[1]
    X = flat(record[:3])
    _pose(stages, t, tau, U, e)
    assign(1.0, bar, radau.load[2 * size :])  # the rest of it stays zero
    if not (linearise_stages(radau.decoupled, record) and _iterate_adjoint(radau, tolerance, X)):
        radau.decoupled.rate = 1.0
        if not solve_adjoint(stages, X, radau.load, radau.Y):
            return NO_ROOT

    clear(bar)
    stages_pullback(stages, timing, X, radau.Y, bar)
    for i in range(3):
        g_bar = radau.Y[i * size + U.size :]
        credit_time(timing, C[i], target_pullback(radau.problem, stages.times[i], g_bar))
    if e_bar.size:
        add(1.0, bar, e_bar)
    return OK


class Radau(AdaptiveScheme):
    """Radau IIA: order 5 and L-stable, for stiff problems and for algebraic equations.

    `Radau()` chooses its steps by `rtol` and `atol`. It also takes `dt` or `grid`.
    """

    order = 5
    method = Method(setup, reset, prepare, step, pullback, implicit=True, algebraic=True)
