"""Steady states: when the flow has come to rest, and the gradient of where it rests."""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import add_magnitudes, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, clear, largest, norm
from pmpdae._kernels.linking import Vector, allocating_kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.method import Timing
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.nonlinear.stages import new_stages, stages_pullback
from pmpdae._kernels.problem import jacobian, net_force, target_pullback
from pmpdae._kernels.status import NOT_SETTLED, OK

ROUNDING = 2e-14


@allocating_kernel
def is_at_rest(run: Run, u: Vector) -> bool:
    """Whether each force is within the rounding of its terms, at the states' largest sizes."""
    problem = run.problem
    matrices = problem.matrices
    n = u.size
    slopes = zeros(matrices.J.indices.size)
    net = zeros(n)
    terms = zeros(n)
    net_force(problem, run.step.t, u, net)
    jacobian(problem, run.step.t, u, slopes)
    add_magnitudes(1.0, matrices.J, slopes, run.controller.scales.peaks, terms)
    add_magnitudes(1.0, matrices.A, matrices.A.values, run.controller.scales.peaks, terms)
    if matrices.m:
        velocity = zeros(n + matrices.m)
        rate(run.constraints, run.step.t, u, velocity)
        multiply_transposed(-1.0, matrices.B, velocity[n:], net)
    floor = largest(terms) * (matrices.m > 0 or not problem.f_is_local)
    for i in range(n):
        if not abs(net[i]) <= ROUNDING * (terms[i] + floor):
            return False
    return True


@allocating_kernel
def rest_pullback(run: Run, u: Vector, bar: Vector) -> int:
    """By the implicit function theorem, whose matrix a conserved quantity makes singular.

    So we pull back through ever longer implicit Euler steps that stay at u. They hand the decaying
    modes' share of `bar` to the coefficients, and leave that of the conserved quantities.
    """
    problem = run.problem
    matrices = problem.matrices
    n = u.size
    size = n + matrices.m
    stages = new_stages(problem, 1, True)
    X, load, y, velocity, ones = zeros(size), zeros(size), zeros(size), zeros(size), zeros(n)
    values, fastest, first = zeros(matrices.J.indices.size), 1e-300, norm(bar)
    jacobian(problem, 0.0, u, values)
    ones[:] = 1.0
    add_magnitudes(1.0, matrices.J, values, ones, load)
    add_magnitudes(1.0, matrices.A, matrices.A.values, ones, load)
    add_magnitudes(1.0, matrices.M, matrices.M.values, ones, y)
    for i in range(n):
        fastest = max(fastest, load[i] / y[i] if y[i] else 0.0)
    if fastest == 1e-300:
        return OK
    rate(run.constraints, 0.0, u, velocity)
    stages.weights[0], stages.h = 1.0, 0.37 / fastest
    assign(1.0, u, stages.start)
    assign(1.0, u, X)
    timing = Timing(False, 0.0, 0.0)
    for _ in range(200):
        assign(stages.h, velocity[n:], X[n:])
        clear(load)
        assign(1.0, bar, load)
        if not solve_adjoint(stages, X, load, y):
            break
        clear(bar)
        stages_pullback(stages, timing, X, y, bar)
        target_pullback(problem, 0.0, y[n:])
        add(-1.0, bar, load)
        change, left = norm(load[:n]), norm(bar)
        if left <= 1e-13 * first:
            clear(bar)
        if left <= 1e-13 * first or change <= 1e-15 * (100 + stages.h * fastest) * left:
            return OK
        stages.h *= 3.0
    return NOT_SETTLED
