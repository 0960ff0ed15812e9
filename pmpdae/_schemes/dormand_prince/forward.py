"""A step, and the states within it. `few` is the size of dense matrices, as in operators.py."""

from pmpdae._kernels.linear.shifted import LIMIT
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    flat,
    inline_kernel,
    kernel,
    on_stack,
    sized_kernel,
)
from pmpdae._kernels.method import Tolerance, error_norm
from pmpdae._kernels.problem import (
    EPSILON,
    force,
    target,
)
from pmpdae._kernels.status import OK
from pmpdae._schemes.dormand_prince.operators import (
    solve_with_mass,
    subtract_constraint,
    subtract_stiffness,
)
from pmpdae._schemes.dormand_prince.state import Explicit
from pmpdae._schemes.dormand_prince.tableau import (
    DEGREE,
    DENSE,
    DENSE_STAGES,
    ERROR,
    LAST,
    ROWS,
    STAGES,
    TABLEAU,
    C,
)


@inline_kernel
def load_start(few: int, own: Explicit, U: Vector, e: Vector) -> None:
    S = own.start
    for k in range(U.size):
        S[k] = U[k] + e[k] if e.size else U[k]
    if own.problem.m:
        for k in range(few or S.size):
            own.pinned[k] = 0.0
        subtract_constraint(few, own.operators, False, S, own.pinned)


@inline_kernel
def _combine(few: int, own: Explicit, tau: float, weights: Vector, count: int, x: Vector) -> None:
    """x = τ Σⱼ weightsⱼ Fⱼ"""
    size = few or own.start.size
    F = flat(own.forces)
    for k in range(size):
        x[k] = 0.0
    for j in range(count):
        weight = tau * weights[j]
        for k in range(size):
            x[k] += weight * F[j * size + k]


@inline_kernel
def _find_state(
    few: int, own: Explicit, tau: float, weights: Vector, count: int, W: Vector
) -> None:
    """For the value of g that is at hand."""
    size = few or own.start.size
    x = on_stack(LIMIT) if few else W
    _combine(few, own, tau, weights, count, x)
    if not own.problem.is_plain:
        for k in range(size):
            x[k] += own.g[k] + own.pinned[k]
        solve_with_mass(few, own.operators, False, x)
    for k in range(size):
        W[k] = own.start[k] + x[k]


@inline_kernel
def _solve_stage(few: int, own: Explicit, i: int, tau: float, record: Matrix) -> None:
    weights = on_stack(STAGES)
    count = min(i, STAGES)
    for j in range(count):
        weights[j] = TABLEAU[i, j]
    _find_state(few, own, tau, weights, count, record[ROWS[i]])


@inline_kernel
def _find_force(few: int, own: Explicit, i: int, t: float, W: Vector) -> None:
    F = own.forces[i]
    force(own.problem, t, W, F)
    if own.stiffness_bar.size:
        subtract_stiffness(few, own.operators, False, W, F)


@inline_kernel
def _take_stage(few: int, own: Explicit, i: int, t: float, tau: float, record: Matrix) -> None:
    W = record[ROWS[i]]
    if own.problem.m:
        target(own.problem, t + C[i] * tau, own.g[own.problem.n :])
    _solve_stage(few, own, i, tau, record)
    _find_force(few, own, i, t + C[i] * tau, W)


@inline_kernel
def _are_equal(U: Vector, V: Vector) -> bool:
    equal = True
    for k in range(U.size):
        equal &= U[k] == V[k]
    return equal


@inline_kernel
def _recall_first_force(few: int, own: Explicit, t: float, U: Vector) -> bool:
    """It is known if this step retries the last attempt, or continues it."""
    if t == own.start_time and _are_equal(U, own.start):
        return True
    if not (abs(t - own.end_time) <= 4 * EPSILON * t and _are_equal(U, own.end)):
        return False
    for k in range(few or U.size):
        own.forces[0, k] = own.forces[LAST, k]
    return True


@sized_kernel(LIMIT)
def _step(
    size: int,
    own: Explicit,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> float:
    few = FIXED
    problem = own.problem
    size = few or own.start.size
    knows_force = tolerance.is_adaptive and _recall_first_force(few, own, t, U)
    load_start(few, own, U, e)
    first = record[ROWS[0]]
    if e.size and not problem.is_plain:  # the noise has left the constraint
        target(problem, t, own.g[problem.n :])
        _solve_stage(few, own, 0, tau, record)
    else:
        for k in range(size):
            first[k] = own.start[k]
    if not knows_force:
        _find_force(few, own, 0, t, first)

    # Written out, so that each has its own row of the tableau compiled in.
    _take_stage(few, own, 1, t, tau, record)
    _take_stage(few, own, 2, t, tau, record)
    _take_stage(few, own, 3, t, tau, record)
    _take_stage(few, own, 4, t, tau, record)
    _take_stage(few, own, 5, t, tau, record)
    last = record[ROWS[LAST]]
    _solve_stage(few, own, LAST, tau, record)  # at the time of the one before
    for k in range(V.size):
        V[k] = last[k]
    own.known_forces = LAST
    if not tolerance.is_adaptive:
        return 0.0

    _find_force(few, own, LAST, t + tau, last)
    own.known_forces = STAGES
    if not problem.routines.field:  # a blended step changes f without a word
        own.start_time = t
        own.end_time = t + tau
        for k in range(size):
            own.end[k] = last[k]
    error = own.scratch
    weights = on_stack(STAGES)
    for j in range(STAGES):
        weights[j] = ERROR[j]
    _combine(few, own, tau, weights, STAGES, error)
    if not problem.is_plain:
        solve_with_mass(few, own.operators, False, error)
    return error_norm(tolerance, error, U, V)


@kernel
def step(
    own: Explicit,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> tuple[int, float]:
    return OK, _step(own.operators.size, own, tolerance, t, tau, U, e, V, record)


@inline_kernel
def weights_at(theta: float, weights: Vector) -> None:
    """The bⱼ(θ), by Horner's rule."""
    for j in range(DENSE_STAGES):
        weight = 0.0
        for k in range(DEGREE - 1, -1, -1):
            weight = theta * (weight + DENSE[j, k])
        weights[j] = weight


@sized_kernel(LIMIT)
def _take_dense_stages(size: int, own: Explicit, t: float, tau: float, record: Matrix) -> None:
    few = FIXED
    if own.known_forces == LAST:
        _find_force(few, own, LAST, t + tau, record[ROWS[LAST]])
    for i in range(STAGES, DENSE_STAGES):
        _take_stage(few, own, i, t, tau, record)
    own.known_forces = DENSE_STAGES


@sized_kernel(LIMIT)
def dense_state(size: int, own: Explicit, t: float, tau: float, theta: float, out: Vector) -> None:
    weights = on_stack(DENSE_STAGES)
    weights_at(theta, weights)
    if own.problem.m:
        target(own.problem, t + theta * tau, own.g[own.problem.n :])
    _find_state(FIXED, own, tau, weights, DENSE_STAGES, own.scratch)
    for k in range(out.size):
        out[k] = own.scratch[k]


@kernel
def dense(own: Explicit, t: float, tau: float, theta: float, record: Matrix, out: Vector) -> None:
    if own.known_forces < DENSE_STAGES:
        _take_dense_stages(own.operators.size, own, t, tau, record)
    dense_state(own.operators.size, own, t, tau, theta, out)
