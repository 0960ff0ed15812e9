"""The equations of `Stages`: their residual, their linearisation and their pullback.

X holds the stages one after another. Products leave the multipliers out, since a solve absorbs
them: its multipliers are then whole ones, where its states are corrections.
"""

from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.saddle import WITH_JACOBIAN, factor_stages, new_saddle
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, clear
from pmpdae._kernels.linking import (
    FIXED,
    Vector,
    allocating_kernel,
    blank,
    kernel,
    missing,
    on_stack,
    sized_kernel,
)
from pmpdae._kernels.system import (
    Stages,
    System,
    force_pullback,
    force_state_pullback,
    jacobian,
    net_force,
    power,
)

FEW_STATES = 8  # up to so many get code of their own

_blank_stages = blank(Stages)


@allocating_kernel
def new_stages(system: System, count: int) -> Stages:
    """With w = 0, for the scheme to fill in."""
    stages, n, m = _blank_stages(), system.matrices.n, system.matrices.m
    numbers = zeros(count * (count + 1) + n)
    stages.count, stages.times, stages.start = count, numbers[:count], numbers[count : count + n]
    stages.weights, stages.targets = numbers[count + n :], zero_rows(count, m)
    stages.work = zero_rows(3, count * (n + m))
    return stages


@sized_kernel(FEW_STATES)
def subtract_inertia(n: int, system: System, X: Vector, origin: Vector, R: Vector) -> None:
    """Rᵢ −= Σⱼ wᵢⱼ M (Xⱼ − origin). Without an origin it is zero."""
    n, stages = FIXED or n, system.stages
    count, size, combined = stages.count, n + system.matrices.m, system.spare[0]
    for i in range(count):
        into = R[i * size :] if system.plain else combined
        if not system.plain:
            for k in range(n):
                into[k] = 0.0
        for j in range(count):
            weight, stage = stages.weights[i * count + j], X[j * size :]
            for k in range(n):
                into[k] -= weight * (stage[k] - origin[k] if origin.size else stage[k])
        if not system.plain:
            multiply(1.0, system.matrices.M, combined, R[i * size :])


@sized_kernel(FEW_STATES)
def residual(n: int, system: System, X: Vector, R: Vector) -> None:
    """Minus the left sides of the equations."""
    n, stages, m = FIXED or n, system.stages, system.matrices.m
    for i in range(stages.count):
        W, r, h = X[i * (n + m) :], R[i * (n + m) :], stages.h
        net_force(system, stages.times[i], W, r)
        for k in range(n):
            r[k] *= h
        if m:
            assign(1.0, stages.targets[i], r[n:])
            multiply(-1.0, system.matrices.B, W, r[n:])
    subtract_inertia(n, system, X, stages.start, R)


@sized_kernel(FEW_STATES)
def add_inertia_transposed(
    n: int, system: System, a: float, Y: Vector, j: int, out: Vector
) -> None:
    """out += a Σᵢ wᵢⱼ Mᵀ Yᵢ"""
    n, stages = FIXED or n, system.stages
    count, size = stages.count, n + system.matrices.m
    into = out if system.plain else system.spare[0]
    if not system.plain:
        clear(into[:n])
    for i in range(count):
        weight, stage = a * stages.weights[i * count + j], Y[i * size :]
        for k in range(n):
            into[k] += weight * stage[k]
    if not system.plain:
        multiply_transposed(1.0, system.matrices.M, into, out)


@kernel
def adjoint_residual(system: System, X: Vector, Y: Vector, R: Vector) -> None:
    """R = −Zᵀ Y, with Z the derivative of the equations at X."""
    stages, matrices = system.stages, system.matrices
    n, size = matrices.n, matrices.n + matrices.m
    for j in range(stages.count):
        y, r = Y[j * size :], R[j * size : (j + 1) * size]
        force_state_pullback(system, stages.times[j], X[j * size :], y, r)
        if matrices.A.values.size:
            multiply_transposed(-1.0, matrices.A, y, r)
        assign(stages.h, r[:n], r)
        add_inertia_transposed(n, system, -1.0, Y, j, r)
        if matrices.m:
            clear(r[n:])
            multiply(-1.0, matrices.B, y, r[n:])


@allocating_kernel
def _make_room(system: System) -> None:
    stages = system.stages
    stages.saddle = new_saddle(system.matrices, stages.count, WITH_JACOBIAN)
    stages.jacobians = zero_rows(stages.count, system.matrices.J.indices.size)


@kernel
def linearise(system: System, X: Vector, inertia: float, tested: bool) -> bool:
    """Factorise the equations' derivative at X, with w multiplied by `inertia`."""
    stages, size, weights = system.stages, system.matrices.n + system.matrices.m, on_stack(9)
    if missing(stages.saddle):
        _make_room(system)
    for i in range(stages.count if system.f_uses_state else 0):
        jacobian(system, stages.times[i], X[i * size :], stages.jacobians[i])
    assign(inertia, stages.weights, weights)
    return factor_stages(stages.saddle, weights, stages.h, stages.jacobians, tested)


@kernel
def stages_pullback(
    system: System, fractions: Vector, X: Vector, Y: Vector, start_bar: Vector
) -> None:
    """Add to the gradients of all but the targets, whose own are the multipliers of Y.

    Y solves Zᵀ Y = X̄, and is spent. The stages lie at `fractions` of a step of length h.
    """
    stages, matrices = system.stages, system.matrices
    n, size, count = matrices.n, matrices.n + matrices.m, stages.count
    for j in range(count):
        add_inertia_transposed(n, system, 1.0, Y, j, start_bar)
        if matrices.M.bar.size:
            change = system.spare[0][:n]
            assign(1.0, X[j * size :][:n], change)
            add(-1.0, stages.start, change)
            for i in range(count):
                accumulate(-stages.weights[i * count + j], matrices.M, Y[i * size :], change)
    for i in range(count):
        W, y, t = X[i * size :], Y[i * size :], stages.times[i]
        if matrices.B.bar.size:
            accumulate(-1.0, matrices.B, W[n:], y)
            accumulate(-1.0, matrices.B, y[n:], W)
        if system.timed:
            system.tau_bar += power(system, t, W, y)
        assign(stages.h, y[:n], y)
        if matrices.A.bar.size:
            accumulate(-1.0, matrices.A, y, W)
        force_pullback(system, t, fractions[i], W, y, system.spare[0])
