"""What storage adds to a step of Radau: its balance to rounding, and its part in the error."""

import math

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import add_magnitudes, multiply, row_sum
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel
from pmpdae._kernels.method import Tolerance, error_norm
from pmpdae._kernels.nonlinear.stages import STORAGE_ROUNDING
from pmpdae._kernels.problem import EPSILON
from pmpdae._kernels.storage import store, update_capacity
from pmpdae._schemes.collocation import BLOCKS, Decoupled
from pmpdae._schemes.radau_corrections import solve_real

MOST_BALANCINGS = 60
DIVERGENT_RATE = 0.7
ERROR_WEIGHTS = 12.0  # the sum of the sizes of those with which the estimate combines the stages


@kernel
def _take_up_capacity(decoupled: Decoupled) -> None:
    """Give `matrices.C` the values that the factors have."""
    matrices = decoupled.stages.problem.matrices
    assign(1.0, decoupled.jacobians[0, matrices.J.indices.size :], matrices.C.values)


@kernel
def balance(decoupled: Decoupled, X: Vector) -> bool:
    """Straight after the simplified iteration, whose last correction δ is in `stages.residual`.

    Its linear equations conserve: they meant the last stage to store C δ more. The storage gave
    M Δs, and the difference would be lost. So it is handed back as a source, and so on with that
    correction's own difference. False if this does not converge.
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
    _take_up_capacity(decoupled)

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
            return EPSILON * total <= STORAGE_ROUNDING * rounding
        previous = total
        assign(BLOCKS[0], lost, delta)
        solve_real(decoupled, delta)
        add(1.0, delta[:n], V)
        assign(1.0, after, before)
    return False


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
    _take_up_capacity(decoupled)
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


@allocating_kernel
def _excused(decoupled: Decoupled, error: Vector, V: Vector) -> Vector:
    """The error without those parts that no shorter step would lessen.

    A state that ends without a capacity follows the others, and jumps when one of them fills up.
    One with a tiny capacity shows the rounding of its storage.
    """
    stages = decoupled.stages
    problem = stages.problem
    last = stages.stored[2 * error.size :]
    for k in range(V.size):
        has_changed = last[k] != stages.stored_start[k]
        stages.combined[k] = has_changed * ERROR_WEIGHTS * STORAGE_ROUNDING * abs(last[k])
    excused = zeros(error.size)
    multiply(1.0, problem.matrices.M, stages.combined, excused)
    solve_real(decoupled, excused)

    update_capacity(problem, V)
    for k in range(V.size):
        is_algebraic = row_sum(problem.storage.S, k) == 0 or row_sum(problem.matrices.M, k) == 0
        left = 0.0 if is_algebraic else max(abs(error[k]) - abs(excused[k]), 0.0)
        excused[k] = math.copysign(left, error[k])
    return excused


@allocating_kernel
def storage_error_norm(
    decoupled: Decoupled, tolerance: Tolerance, error: Vector, U: Vector, V: Vector
) -> float:
    """In place of `error_norm`, with the storage of the stages in `stages.stored`."""
    size = error_norm(tolerance, error, U, V)
    of_storage = _stored_norm(decoupled, tolerance, error)
    if 1 < size < math.inf:
        size = error_norm(tolerance, _excused(decoupled, error, V), U, V)
    return max(size, of_storage) if math.isfinite(size + of_storage) else math.inf
