"""The simplified Newton iteration for Radau's stages, and the same for their adjoint.

What does not yield to it goes to the full Newton method.
"""

import math

from pmpdae._kernels.linear.vectors import clear, norm
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    flat,
    kernel,
    sized_kernel,
    struct,
)
from pmpdae._kernels.method import Tolerance
from pmpdae._kernels.nonlinear.continuation import newton_by_continuation
from pmpdae._kernels.nonlinear.guards import has_roots, nears_pole
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import MEAN_SHARE, TINY, newton
from pmpdae._kernels.nonlinear.stages import Stages
from pmpdae._kernels.problem import FEW_STATES, Problem
from pmpdae._kernels.status import OK
from pmpdae._schemes.collocation import (
    MONOMIALS,
    C,
    Decoupled,
    factorise,
    factorise_with_old_jacobian,
    factors_serve,
    linearise_stages,
)
from pmpdae._schemes.radau_corrections import (
    adjoint_correction,
    code_size,
    correction,
    solve_linear,
)
from pmpdae._schemes.radau_storage import balance, solve_by_newton

FARTHEST_GUESS = 10.0  # steps, past which the last polynomial is a worse guess than a constant

# The simplified Newton iteration. Under tolerances, a shorter step is cheaper than a long search.
MOST_ITERATIONS = 24
MOST_ADAPTIVE_ITERATIONS = 8
LOOSEST_GOAL = 0.03  # in units of the tolerance, as in RADAU5
ROUNDING = 2e-15  # the least relative goal under tolerances,
GRID_GOAL = 1e-13  # and the goal on a grid
GRID_STALL = 1e-9  # a relative change that is the rounding of the residual, if it stops falling
DIVERGENT_RATE = 0.7
# A guess may be far off in states that one correction puts right, such as those that B holds at
# zero. On a grid, where no atol hides them, that makes the first rate look tiny.
LEAST_FIRST_RATE = 0.01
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
    tolerance: Tolerance  # with storage, that of the step at hand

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
    size = code_size(radau.decoupled)
    if tolerance.is_adaptive:
        goal = max(ROUNDING / tolerance.rtol, min(LOOSEST_GOAL, math.sqrt(tolerance.rtol)))
        stall = LOOSEST_GOAL
        limit = MOST_ADAPTIVE_ITERATIONS
    else:
        goal = GRID_GOAL
        stall = GRID_STALL
        limit = MOST_ITERATIONS

    is_field_on_grid = not (tolerance.is_adaptive or radau.decoupled.dense.size)
    least_first_rate = LEAST_FIRST_RATE if is_field_on_grid else 0.0

    previous = 0.0
    for iteration in range(limit):
        correction(size, radau.decoupled, X, R)
        change = _apply_correction(U.size, radau, tolerance, U, X, R)
        rate = change / previous if iteration else 0.0
        expected = max(rate, least_first_rate) if iteration == 1 else rate
        has_converged = iteration > 0 and expected * change < (1 - expected) * goal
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
def solve_stages(
    radau: RadauState, tolerance: Tolerance, t: float, tau: float, U: Vector, record: Matrix
) -> bool:
    """With the old factors, then with new ones, and then by the full Newton method."""
    decoupled = radau.decoupled
    X = flat(record[:3])
    if decoupled.is_sparse and not radau.problem.is_nonlinear:
        is_regular = factors_serve(decoupled) or factorise(decoupled, U)
        return is_regular and solve_linear(decoupled, U, X)
    solved = False
    if factors_serve(decoupled) or factorise_with_old_jacobian(decoupled):
        _guess(U.size, radau, t, tau, U, X)
        solved = _iterate(radau, tolerance, U, X)
    if not solved:
        _guess(U.size, radau, t, tau, U, X)
        middle = record[1] if radau.has_previous else U
        solved = factorise(decoupled, middle) and _iterate(radau, tolerance, U, X)
    has_storage = radau.problem.matrices.has_storage
    is_trusted = solved and not _is_suspect(radau.stages, tolerance, U, X)
    if is_trusted and (not has_storage or balance(decoupled, X, decoupled.jacobians[0], U[:0])):
        return True

    if has_storage and tolerance.is_adaptive:
        return solve_by_newton(decoupled, tolerance, U, X, radau.weights)
    if has_storage:
        decoupled.rate = 1.0
        return newton_by_continuation(radau.stages, U, X) == OK
    if not solved and tolerance.is_adaptive and radau.problem.f_is_local:
        return False  # a shorter step is the cheaper remedy
    if newton(radau.stages, U, X) != OK:
        return False
    decoupled.rate = 1.0
    return not tolerance.is_adaptive or factorise(decoupled, record[1])  # for the error estimate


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
    size = code_size(radau.decoupled)
    goal = max(ADJOINT_GOAL * tolerance.rtol, GRID_GOAL)
    clear(radau.Y)
    previous = 0.0
    for iteration in range(MOST_ITERATIONS):
        is_first = iteration == 0
        adjoint_correction(size, radau.decoupled, X, radau.Y, radau.load, is_first, R)
        change = _apply_adjoint_correction(problem.n, X, radau.Y, R)
        rate = 0.0 if is_first else change / previous
        has_converged = not is_first and max(rate, LEAST_RATE) * change < goal
        if change == 0.0 or has_converged:
            radau.decoupled.rate = rate
            return True
        if not change < math.inf or rate > ADJOINT_DIVERGENT_RATE:
            return change < ADJOINT_STALL
        previous = change
    return False


@kernel
def solve_adjoint_stages(radau: RadauState, tolerance: Tolerance, record: Matrix) -> bool:
    """As `solve_stages`: with the old factors, with new ones, and with the full matrix."""
    decoupled = radau.decoupled
    X = flat(record[:3])
    has_factors = linearise_stages(decoupled, record)
    if has_factors and not radau.problem.is_nonlinear:  # they hold the stages' own matrix
        adjoint_correction(code_size(decoupled), decoupled, X, radau.Y, radau.load, True, radau.Y)
        return True
    if has_factors and _iterate_adjoint(radau, tolerance, X):
        return True
    is_renewed = decoupled.is_sparse and factorise(decoupled, record[1])
    if is_renewed and _iterate_adjoint(radau, tolerance, X):
        return True
    decoupled.rate = 1.0
    return solve_adjoint(radau.stages, X, radau.load, radau.Y)
