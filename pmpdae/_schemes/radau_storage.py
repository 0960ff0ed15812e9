"""What storage adds to a step of Radau: its balance to rounding, and its part in the error."""

import math

from pmpdae._kernels.linear.sparse import add_magnitudes, multiply, row_sum
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import Vector, kernel
from pmpdae._kernels.method import Tolerance, error_norm
from pmpdae._kernels.nonlinear.newton import newton_from, start_from
from pmpdae._kernels.nonlinear.stages import STORAGE_ROUNDING, Stages
from pmpdae._kernels.problem import EPSILON
from pmpdae._kernels.status import OK
from pmpdae._kernels.storage import least_sizes, store, update_capacity
from pmpdae._schemes.collocation import BLOCKS, Decoupled, factorise
from pmpdae._schemes.radau_corrections import solve_real

MOST_BALANCINGS = 60
DIVERGENT_RATE = 0.7
CANCELLATION = 1e-4  # of a negligible change: near its zero, s has the rounding of larger terms

# The full Newton method, under tolerances. A shorter step is cheaper than a longer search.
NEWTON_ITERATIONS = 30
NEWTON_GOAL = 0.01  # in units of the tolerance


@kernel
def widen_tolerance(stages: Stages, given: Tolerance, U: Vector, own: Tolerance) -> None:
    """Set `own` to that of a step from U, in which states that store nothing need not be small."""
    problem = stages.problem
    own.is_adaptive = given.is_adaptive
    own.rtol = given.rtol
    clear(own.atol)
    if given.is_adaptive:
        update_capacity(problem, U)
        store(problem, U, stages.combined)
        least_sizes(problem, U, stages.combined, own.atol)
    for k in range(U.size):
        own.atol[k] = max(given.atol[k], given.rtol * own.atol[k])


@kernel
def _take_up_capacity(stages: Stages, linearisation: Vector) -> None:
    """Give `matrices.C` the values that some factors have."""
    matrices = stages.problem.matrices
    assign(1.0, linearisation[matrices.J.indices.size :], matrices.C.values)


@kernel
def balance(decoupled: Decoupled, X: Vector, linearisation: Vector, floors: Vector) -> bool:
    """After an iteration with this linearisation, whose last correction δ is in `stages.residual`.

    Its linear equations conserve: they meant the last stage to store C δ more. The storage gave
    M Δs, and the difference would be lost. So it is handed back as a source, and so on with that
    correction's own difference. False if this stalls above rounding, which may include
    `floors` in the states.
    """
    stages = decoupled.stages
    problem = stages.problem
    M = problem.matrices.M
    C = problem.matrices.C
    n = problem.n
    size = n + problem.m
    V = X[2 * size :][:n]
    delta = stages.residual[2 * size :]
    lost = stages.residual[:size]
    before = stages.delta[:n]
    after = stages.delta[size:][:n]
    terms = stages.combined
    _take_up_capacity(stages, linearisation)

    for k in range(n):
        after[k] = V[k] - delta[k]
    store(problem, after, before)
    clear(terms)
    add_magnitudes(1.0, M, M.values, before, terms)
    add_magnitudes(1.0, C, C.values, V, terms)
    rounding = EPSILON * norm(terms)

    previous = math.inf
    for _ in range(MOST_BALANCINGS):
        store(problem, V, after)
        add(-1.0, after, before)
        clear(lost)
        multiply(1.0, C, delta, lost)
        multiply(1.0, M, before, lost)
        total = norm(lost)
        if total <= rounding:
            return True
        if not total < DIVERGENT_RATE * previous:
            assign(STORAGE_ROUNDING, terms, terms)
            if floors.size:
                add_magnitudes(CANCELLATION, C, C.values, floors, terms)
            return total <= norm(terms)
        previous = total
        _take_up_capacity(stages, decoupled.jacobians[0])
        assign(BLOCKS[0], lost, delta)
        solve_real(decoupled, delta)
        add(1.0, delta[:n], V)
        assign(1.0, after, before)
    return False


@kernel
def solve_by_newton(
    decoupled: Decoupled, tolerance: Tolerance, U: Vector, X: Vector, negligible: Vector
) -> bool:
    """Under tolerances. However short a step is, the slope may jump within it, and then only a
    slope for each stage will do. `negligible` is scratch."""
    stages = decoupled.stages
    for k in range(U.size):
        negligible[k] = NEWTON_GOAL * (tolerance.atol[k] + tolerance.rtol * abs(U[k]))
    start_from(stages, U, X)
    if newton_from(stages, U, X, negligible, NEWTON_ITERATIONS) != OK:
        return False
    assign(1.0, stages.delta, stages.residual)
    decoupled.rate = 1.0
    last = X[2 * (X.size // 3) :]
    return factorise(decoupled, last) and balance(decoupled, X, stages.jacobians[2], negligible)


@kernel
def _stored_norm(decoupled: Decoupled, tolerance: Tolerance, error: Vector) -> float:
    """That of C times an error, in units of the tolerance of what is stored.

    Where the slope is steep, as within a latent heat, a small error of the state is a large one.
    """
    stages = decoupled.stages
    problem = stages.problem
    M = problem.matrices.M
    C = problem.matrices.C
    n = problem.n
    size = n + problem.m
    stored_error = stages.delta[:n]
    scales = stages.delta[size:][:n]
    levels = stages.combined
    _take_up_capacity(stages, decoupled.jacobians[0])
    clear(stages.delta)
    multiply(1.0, C, error, stored_error)
    for k in range(n):
        levels[k] = max(abs(stages.stored_start[k]), abs(stages.stored[2 * size + k]))
    add_magnitudes(tolerance.rtol, M, M.values, levels, scales)
    add_magnitudes(1.0, C, C.values, tolerance.atol, scales)
    total = 0.0
    for k in range(n):
        if stored_error[k]:
            total += (stored_error[k] / scales[k]) ** 2
    return math.sqrt(total / n)


@kernel
def _drop_algebraic(stages: Stages, V: Vector, error: Vector) -> None:
    """A state that ends without a capacity follows the others, and jumps when one of them fills
    up. No shorter step would lessen that."""
    problem = stages.problem
    update_capacity(problem, V)
    for k in range(V.size):
        if row_sum(problem.storage.S, k) == 0 or row_sum(problem.matrices.M, k) == 0:
            error[k] = 0.0


@kernel
def error_norm_with_storage(
    decoupled: Decoupled, tolerance: Tolerance, error: Vector, U: Vector, V: Vector
) -> float:
    """In place of `error_norm`, with the storage of the stages in `stages.stored`."""
    size = error_norm(tolerance, error, U, V)
    of_storage = _stored_norm(decoupled, tolerance, error)
    if 1 < size < math.inf:
        _drop_algebraic(decoupled.stages, V, error)
        size = error_norm(tolerance, error, U, V)
    return max(size, of_storage) if math.isfinite(size + of_storage) else math.inf
