"""The transposed derivative of the stage equations, and their pullback."""

from pmpdae._kernels.linear.sparse import (
    accumulate,
    accumulate_three,
    multiply,
    multiply_transposed,
    row_sum,
)
from pmpdae._kernels.linear.vectors import add, assign, clear, dot
from pmpdae._kernels.linking import (
    FIXED,
    Vector,
    kernel,
    sized_kernel,
)
from pmpdae._kernels.method import Timing, credit_time
from pmpdae._kernels.nonlinear.stages import Stages, store_stages, weight_sum
from pmpdae._kernels.problem import (
    FEW_STATES,
    force_pullback,
    force_state_pullback,
    net_force,
)
from pmpdae._kernels.storage import (
    storage_pullback,
    storage_state_pullback,
    update_capacity,
)


@kernel
def _add_start_cotangent(stages: Stages, Y: Vector, start_bar: Vector) -> None:
    """start_bar += Σᵢⱼ wᵢⱼ Mᵀ Yᵢ"""
    problem = stages.problem
    count = stages.count
    n = problem.n
    into = start_bar if problem.is_plain else stages.combined
    if not problem.is_plain:
        clear(into)
    for i in range(count):
        weight = weight_sum(stages, i)
        stage = Y[i * (n + problem.m) :]
        for k in range(n):
            into[k] += weight * stage[k]
    if not problem.is_plain:
        multiply_transposed(1.0, problem.matrices.M, into, start_bar)


@sized_kernel(FEW_STATES)
def _add_mass_terms_transposed(
    n: int, stages: Stages, a: float, Y: Vector, j: int, out: Vector
) -> None:
    """out += a Σᵢ wᵢⱼ Mᵀ Yᵢ"""
    n = FIXED or n
    problem = stages.problem
    count = stages.count
    size = n + problem.m
    into = out if problem.is_plain else stages.combined
    if not problem.is_plain:
        clear(into)
    for i in range(count):
        weight = a * stages.weights[i * count + j]
        stage = Y[i * size :]
        for k in range(n):
            into[k] += weight * stage[k]
    if not problem.is_plain:
        multiply_transposed(1.0, problem.matrices.M, into, out)


@kernel
def _subtract_capacity_terms_transposed(
    stages: Stages, W: Vector, Y: Vector, j: int, out: Vector
) -> None:
    """out −= Sᵀ Σᵢ wᵢⱼ Mᵀ Yᵢ, with the slope S of the storage at W."""
    n = stages.problem.n
    stored_bar = stages.stored[:n]
    clear(stored_bar)
    _add_mass_terms_transposed(n, stages, -1.0, Y, j, stored_bar)
    storage_state_pullback(stages.problem, W, stored_bar, stages.combined)
    add(1.0, stages.combined, out)


@kernel
def adjoint_residual(stages: Stages, X: Vector, Y: Vector, R: Vector) -> None:
    """R = −Zᵀ Y, with Z the derivative of the equations at X."""
    problem = stages.problem
    matrices = problem.matrices
    n = problem.n
    size = n + problem.m
    for j in range(stages.count):
        y = Y[j * size :]
        r = R[j * size : (j + 1) * size]
        force_state_pullback(problem, stages.times[j], X[j * size :], y, r)
        if matrices.A.values.size:
            multiply_transposed(-1.0, matrices.A, y, r)
        for k in range(n):
            r[k] *= stages.h
        if matrices.has_storage:
            _subtract_capacity_terms_transposed(stages, X[j * size :], Y, j, r)
        else:
            _add_mass_terms_transposed(n, stages, -1.0, Y, j, r)
        if problem.m:
            clear(r[n:])
            multiply(-1.0, matrices.B, y, r[n:])


@kernel
def _accumulate_mass(stages: Stages, X: Vector, origin: Vector, Y: Vector) -> None:
    problem = stages.problem
    size = problem.n + problem.m
    count = stages.count
    change = stages.combined
    for j in range(count):
        assign(-1.0, origin, change)
        add(1.0, X[j * size :][: problem.n], change)
        for i in range(count):
            accumulate(-stages.weights[i * count + j], problem.matrices.M, Y[i * size :], change)


@kernel
def _drop_flat(stages: Stages, stored_bar: Vector) -> None:
    """A storage that stays flat adds to no gradient. In an instant its cotangent is huge, and what
    it added at the end would not cancel exactly against the start."""
    problem = stages.problem
    update_capacity(problem, stages.start)
    for k in range(problem.n):
        if stages.stored[k] == stages.stored_start[k] and row_sum(problem.storage.S, k) == 0:
            stored_bar[k] = 0.0


@kernel
def _storage_terms_pullback(stages: Stages, X: Vector, Y: Vector, start_bar: Vector) -> None:
    problem = stages.problem
    n = problem.n
    if problem.matrices.M.bar.size or not stages.is_step:
        store_stages(stages, X)
    if problem.matrices.M.bar.size:
        _accumulate_mass(stages, stages.stored, stages.stored_start, Y)

    stored_bar = stages.residual[:n]
    stored_start_bar = stages.stored_start_bar
    clear(stored_start_bar)
    for j in range(stages.count):
        clear(stored_bar)
        _add_mass_terms_transposed(n, stages, -1.0, Y, j, stored_bar)
        if not stages.is_step:
            _drop_flat(stages, stored_bar)
        storage_pullback(problem, X[j * (n + problem.m) :], stored_bar)
        add(-1.0, stored_bar, stored_start_bar)
    storage_pullback(problem, stages.start, stored_start_bar)
    storage_state_pullback(problem, stages.start, stored_start_bar, stages.combined)
    add(1.0, stages.combined, start_bar)


@kernel
def stages_pullback(
    stages: Stages, timing: Timing, X: Vector, Y: Vector, start_bar: Vector
) -> None:
    """Add to the gradients of all but the targets, whose own are the multipliers of Y.

    Y solves Zᵀ Y = X̄, and is spent. The length of the step is taken to be h.
    """
    problem = stages.problem
    matrices = problem.matrices
    n = problem.n
    size = n + problem.m
    if matrices.has_storage:
        _storage_terms_pullback(stages, X, Y, start_bar)
    else:
        _add_start_cotangent(stages, Y, start_bar)
        if matrices.M.bar.size:
            _accumulate_mass(stages, X, stages.start, Y)
    if matrices.A.bar.size and stages.count == 3:
        accumulate_three(-stages.h, matrices.A, Y, X)
    elif matrices.A.bar.size:
        for start in range(0, stages.count * size, size):
            accumulate(-stages.h, matrices.A, Y[start:], X[start:])
    for i in range(stages.count):
        W = X[i * size :]
        y = Y[i * size :]
        t = stages.times[i]
        if matrices.B.bar.size:
            accumulate(-1.0, matrices.B, W[n:], y)
            accumulate(-1.0, matrices.B, y[n:], W)
        if timing.wanted:
            net_force(problem, t, W, stages.combined)
            timing.tau_bar += dot(stages.combined, y)
        for k in range(n):
            y[k] *= stages.h
        time_bar = force_pullback(problem, t, W, y, stages.combined)
        credit_time(timing, stages.fractions[i], time_bar)
