"""The rate u' and the multiplier λ that belong to a consistent state.

    M u' + Bᵀλ = f − A u,    B u' = ġ

Algebraic equations Φ = 0 are differentiated in time, and d/dt Φ joins the right side. With
storage, the capacity stands in for M: see instant.py.
"""

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.saddle import accumulate_saddle
from pmpdae._kernels.linear.sparse import accumulate, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, clear, largest
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel
from pmpdae._kernels.nonlinear.consistent import ONTO_EQUATIONS, Constraints, pose
from pmpdae._kernels.nonlinear.instant import (
    TIME_DIFFERENCE,
    capacity_pullback,
    divide_by_capacity,
)
from pmpdae._kernels.nonlinear.stages import Stages, linearise
from pmpdae._kernels.problem import (
    factor_mass,
    force,
    force_pullback,
    net_force,
    slope,
    slope_pullback,
)
from pmpdae._kernels.status import NO_CONSISTENT_STATE, OK, SINGULAR_MASS

PATH_DIFFERENCE = 1e-5  # the relative step of a pullback's central difference along the path


@kernel
def _algebraic_rate(algebra: Stages, t: float, u: Vector, out: Vector) -> int:
    problem = algebra.problem
    pose(algebra, t, ONTO_EQUATIONS, u)
    delay = TIME_DIFFERENCE * (abs(t) + problem.typical_step)
    for side in -1.0, 1.0:
        force(problem, t + side * delay, u, algebra.combined)
        add(0.5 * side / delay, algebra.combined, out)
    if not linearise(algebra, u, 1.0, True):
        return NO_CONSISTENT_STATE
    solve(algebra.saddle.factors, out, False)
    return OK


@kernel
def rate(constraints: Constraints, t: float, u: Vector, out: Vector) -> int:
    """out = (u', λ)"""
    problem = constraints.problem
    net_force(problem, t, u, out)
    if problem.is_plain:
        return OK
    slope(problem, t, out[problem.n :])
    if problem.matrices.has_storage:
        return divide_by_capacity(constraints.instant, t, u, out)
    if problem.index:
        return _algebraic_rate(constraints.algebra, t, u, out)
    if not factor_mass(problem):
        return SINGULAR_MASS
    solve(problem.mass.factors, out, False)
    return OK


@allocating_kernel
def _motion_pullback(
    algebra: Stages, t: float, u: Vector, velocity: Vector, y: Vector, u_bar: Vector
) -> float:
    """Pull y back through d/dt Φ, as the difference of two pullbacks of Φ along the path."""
    problem = algebra.problem
    n = problem.n
    speed = largest(velocity)
    delay = abs(t) + problem.typical_step
    if speed * delay > largest(u) > 0:
        delay = largest(u) / speed
    delay *= PATH_DIFFERENCE

    moved = zeros(n)
    seed = zeros(n)
    anchor_bar = problem.captured.modes_bar[-n:]
    if problem.index == 2:
        clear(anchor_bar)
    time_bar = 0.0
    for side in -1.0, 1.0:
        assign(1.0, u, moved)
        add(side * delay, velocity, moved)
        assign(0.5 * side / delay, y[:n], seed)
        time_bar += force_pullback(problem, t + side * delay, moved, seed, u_bar)
    if problem.index == 2:
        add(1.0, anchor_bar, u_bar)
    return time_bar


@kernel
def rate_pullback(
    constraints: Constraints, t: float, u: Vector, result: Vector, y: Vector, u_bar: Vector
) -> float:
    """Straight after `rate`, whose `result` has the cotangent y. Returns the gradient of t.

    The pullbacks of f and Φ must reach the state, as an explicit scheme's do.
    """
    problem = constraints.problem
    n = problem.n
    if problem.matrices.has_storage:
        capacity_pullback(constraints.instant, u, result, y, u_bar)
    else:
        saddle = constraints.algebra.saddle if problem.index else problem.mass
        solve(saddle.factors, y, True)
        accumulate_saddle(saddle, y, result)
    multiply_transposed(-1.0, problem.matrices.A, y, u_bar)
    accumulate(-1.0, problem.matrices.A, y, u)
    time_bar = force_pullback(problem, t, u, y, u_bar)
    time_bar += slope_pullback(problem, t, y[n:])
    if problem.index and not problem.matrices.has_storage:
        time_bar += _motion_pullback(constraints.algebra, t, u, result[:n], y, u_bar)
    return time_bar
