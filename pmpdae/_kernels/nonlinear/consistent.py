"""States that meet all constraints, and their rates of change.

With a regular mass that takes one solve. With algebraic equations it takes a second system,
`algebra`, whose force Φ turns them into one implicit stage: M (W − start) + Bᵀν = Φ(t, W).
_analysis/algebra.py derives it. Index 2 needs a second phase, for the hidden equations, and Φ then
reads the phase and an anchor state from the end of the modes.
"""

import math

from pmpdae._kernels.contract import MERGE, SLOPE, F, G
from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.saddle import (
    MASS_ALONE,
    factor_saddle,
    new_saddle,
    project,
    project_pullback,
)
from pmpdae._kernels.linear.sparse import add_magnitudes
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel, missing
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import newton
from pmpdae._kernels.nonlinear.stages import linearise, stages_pullback
from pmpdae._kernels.status import NO_CONSISTENT_STATE, OK, SINGULAR_MASS
from pmpdae._kernels.system import System, evaluate, jacobian, net_force, pull, slope, target


@allocating_kernel
def _make_mass(system: System) -> None:
    system.mass = new_saddle(system.matrices, 1, MASS_ALONE)


@kernel
def factor_mass(system: System) -> bool:
    if missing(system.mass):
        _make_mass(system)
    return factor_saddle(system.mass, 1.0, 0.0)


@kernel
def _pose(algebra: System, t: float, phase: int, anchor: Vector) -> None:
    stages, modes, n = algebra.stages, algebra.captured.modes, algebra.matrices.n
    stages.times[0] = t
    assign(1.0 - phase, anchor[:n], stages.start)
    if phase:
        slope(algebra, t, stages.targets[0])
    else:
        target(algebra, t, stages.targets[0])
    if algebra.index == 2:
        modes[-n - 1] = phase
        assign(1.0, anchor[:n], modes[-n:])


@kernel
def _solve_phase(algebra: System, t: float, phase: int, u: Vector, W: Vector) -> bool:
    _pose(algebra, t, phase, u)
    if newton(algebra, u, W, False) != OK:
        return False
    if algebra.index == 2:
        evaluate(algebra, MERGE, t, W, u)
    else:
        assign(1.0, W[: u.size], u)
    return True


@kernel
def make_consistent(system: System, algebra: System, t: float, u: Vector) -> int:
    """Move u onto the constraints, as little as can be in the norm of M."""
    for phase in range(system.index):
        if not _solve_phase(algebra, t, phase, u, algebra.work[0]):
            return NO_CONSISTENT_STATE
    if system.matrices.m and not system.index:
        if not factor_mass(system):
            return SINGULAR_MASS
        g = system.work[1][: system.matrices.m]
        target(system, t, g)
        project(system.mass, g, u, system.work[0])
    return OK


@allocating_kernel
def _algebra_pullback(algebra: System, t: float, u: Vector, bar: Vector) -> float:
    n, work = u.size, zero_rows(7, u.size + algebra.matrices.m)
    anchors, solved, load, y = work[:3], work[3:5], work[5], work[6]
    anchor_bar = algebra.captured.modes_bar[-n:]
    algebra.t_bar = 0.0
    assign(1.0, u, anchors[0])
    for phase in range(algebra.index):
        assign(1.0, anchors[phase], anchors[phase + 1])
        _solve_phase(algebra, t, phase, anchors[phase + 1][:n], solved[phase])
    for phase in range(algebra.index - 1, -1, -1):
        _pose(algebra, t, phase, anchors[phase])
        clear(load)
        if algebra.index == 2:
            clear(anchor_bar)
            pull(algebra, MERGE + 1, t, solved[phase], bar, load)
        else:
            assign(1.0, bar, load)
        if not solve_adjoint(algebra, solved[phase], load, y):
            bar[0] = math.nan
            break
        clear(bar)
        stages_pullback(algebra, algebra.stages.times, solved[phase], y, bar)
        algebra.t_bar += pull(algebra, (SLOPE if phase else G) + 1, t, y[:0], y[n:], y[:0])
        assign(1.0 - phase, bar, bar)
        if algebra.index == 2:
            add(1.0, anchor_bar, bar)
    return algebra.t_bar


@kernel
def consistent_pullback(system: System, algebra: System, t: float, u: Vector, bar: Vector) -> float:
    """For the state u that `make_consistent` was given. Returns the gradient of t."""
    if system.index:
        return _algebra_pullback(algebra, t, u, bar)
    work, m = system.work, system.matrices.m
    result, g_bar = work[2][: u.size], work[3][:m]
    assign(1.0, u, result)
    make_consistent(system, algebra, t, result)
    clear(g_bar)
    project_pullback(system.mass, result, work[0], bar, g_bar, work[4])
    return pull(system, G + 1, t, u[:0], g_bar, u[:0])


@allocating_kernel
def algebraic_residual(algebra: System, t: float, u: Vector, share: float) -> float:
    """The worst residual of an algebraic equation, relative to its terms, as in `violation`."""
    J, work = algebra.matrices.J, zero_rows(3, u.size)
    values, residual, size, scale = zero_rows(1, J.indices.size)[0], work[0], work[1], work[2]
    _pose(algebra, t, 0, u)
    evaluate(algebra, F, t, u, residual)
    jacobian(algebra, t, u, values)
    others, worst = share * norm(u) / u.size, 0.0
    for i in range(u.size):
        size[i] = abs(u[i]) + others
    add_magnitudes(1.0, J, values, size, scale)
    for i in range(u.size):
        if not abs(residual[i]) <= worst * scale[i] + 1e-300:
            worst = abs(residual[i]) / (scale[i] + abs(residual[i]))
    return worst


@kernel
def rate(system: System, algebra: System, t: float, u: Vector, out: Vector) -> int:
    """out = (u', λ), from M u' + Bᵀλ = f − A u, B u' = ġ and the algebraic equations."""
    n = system.matrices.n
    net_force(system, t, u, out)
    if system.plain:
        return OK
    slope(system, t, out[n:])
    if not system.index:
        if not factor_mass(system):
            return SINGULAR_MASS
        solve(system.mass.factors, out, False)
        return OK
    _pose(algebra, t, 0, u)
    W, moved, delay = algebra.work[0], algebra.work[1][:n], 1e-8 * (abs(t) + system.typical_step)
    for side in -1.0, 1.0:  # the equations' own motion
        evaluate(algebra, F, t + side * delay, u, moved)
        add(0.5 * side / delay, moved, out)
    assign(1.0, u, W)
    if not linearise(algebra, W, 1.0, True):
        return NO_CONSISTENT_STATE
    solve(algebra.stages.saddle.factors, out, False)
    return OK
