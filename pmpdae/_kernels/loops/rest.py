"""Steady states: when the flow has come to rest, and the gradient of where it rests."""

from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.sparse import add_magnitudes, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, clear, largest, norm
from pmpdae._kernels.linking import Vector, allocating_kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.nonlinear.consistent import rate
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.stages import new_stages, stages_pullback
from pmpdae._kernels.system import jacobian, net_force, target_pullback

ROUNDING = 2e-14


@allocating_kernel
def is_at_rest(run: Run, u: Vector) -> bool:
    """Whether each force is within the rounding of its terms, at the states' largest sizes."""
    system, matrices, n = run.system, run.system.matrices, u.size
    values, net = zeros(matrices.J.indices.size), run.vectors[0]
    terms, x = run.vectors[1][:n], run.vectors[2]
    net_force(system, run.t, u, net)
    clear(terms)
    if system.f_uses_state:
        jacobian(system, run.t, u, values)
    add_magnitudes(1.0, matrices.J, values, run.sizes[0], terms)
    add_magnitudes(1.0, matrices.A, matrices.A.values, run.sizes[0], terms)
    if matrices.m:
        rate(system, run.algebra, run.t, u, x)
        multiply_transposed(-1.0, matrices.B, x[n:], net)
    floor = largest(terms) * (matrices.m > 0 or not system.f_is_local)
    for i in range(n):
        if not abs(net[i]) <= ROUNDING * (terms[i] + floor):
            return False
    return True


@allocating_kernel
def rest_pullback(run: Run, u: Vector, bar: Vector) -> bool:
    """By the implicit function theorem, whose matrix a conserved quantity makes singular.

    So we pull back through ever longer implicit Euler steps that stay at u. They hand the decaying
    modes' share of `bar` to the coefficients, and leave that of the conserved quantities.
    """
    system, matrices, n = run.system, run.system.matrices, u.size
    schemes, work = system.stages, zero_rows(5, n + matrices.m)
    stages = system.stages = new_stages(system, 1)
    X, load, y, velocity, ones = work[0], work[1], work[2], work[3], work[4][:n]
    values, fastest, first = zeros(matrices.J.indices.size), 1e-300, norm(bar)
    if system.f_uses_state:
        jacobian(system, run.t, u, values)
    ones[:] = 1.0
    add_magnitudes(1.0, matrices.J, values, ones, load)
    add_magnitudes(1.0, matrices.A, matrices.A.values, ones, load)
    add_magnitudes(1.0, matrices.M, matrices.M.values, ones, y)
    for i in range(n):
        fastest = max(fastest, load[i] / y[i] if y[i] else 0.0)
    rate(system, run.algebra, run.t, u, velocity)
    stages.weights[0], stages.h, solved = 1.0, 0.37 / fastest, fastest == 1e-300
    assign(1.0, u, stages.start)
    assign(1.0, u, X)
    for _ in range(0 if solved else 200):
        assign(stages.h, velocity[n:], X[n:])
        clear(load)
        assign(1.0, bar, load)
        if not solve_adjoint(system, X, load, y):
            break
        clear(bar)
        stages_pullback(system, stages.weights, X, y, bar)
        target_pullback(system, 0.0, 0.0, y[n:])
        add(-1.0, bar, load)
        change, size = norm(load[:n]), norm(bar)
        if size <= 1e-13 * first:
            clear(bar)
        if size <= 1e-13 * first or change <= 1e-15 * (100 + stages.h * fastest) * size:
            solved = True
            break
        stages.h *= 3.0
    system.stages = schemes
    return solved
