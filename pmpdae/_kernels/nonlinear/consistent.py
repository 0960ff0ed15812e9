"""States that meet all constraints.

With a regular mass that takes one solve. With algebraic equations it takes a second problem, whose
force Φ turns them into one implicit stage: M (W − start) + Bᵀν = Φ(t, W). _analysis/algebra.py
derives it. Index 2 needs a second phase, for the hidden equations, and Φ then reads the phase and
an anchor state from the end of the modes. With storage, instant.py does all of this.
"""

from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.saddle import project, project_pullback
from pmpdae._kernels.linear.sparse import add_magnitudes
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel, struct
from pmpdae._kernels.method import Timing
from pmpdae._kernels.nonlinear.instant import settle, settle_pullback, takes_instant
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import newton
from pmpdae._kernels.nonlinear.stage_adjoints import stages_pullback
from pmpdae._kernels.nonlinear.stages import Stages
from pmpdae._kernels.problem import (
    Problem,
    evaluate,
    factor_mass,
    force,
    jacobian,
    pull,
    slope,
    slope_pullback,
    target,
    target_pullback,
)
from pmpdae._kernels.status import NO_CONSISTENT_STATE, OK, SINGULAR_MASS

ONTO_EQUATIONS, ONTO_HIDDEN_EQUATIONS = range(2)  # the phases
UNDERFLOW = 1e-300


@struct
class Constraints:
    problem: Problem
    algebra: Stages  # missing without algebraic equations
    instant: Stages  # missing without storage
    solution: Vector  # of the last solve, with its multipliers
    g: Vector  # scratch


@kernel
def pose(algebra: Stages, t: float, phase: int, anchor: Vector) -> None:
    problem = algebra.problem
    n = problem.n
    algebra.times[0] = t
    if phase == ONTO_EQUATIONS:
        assign(1.0, anchor[:n], algebra.start)
        target(problem, t, algebra.targets[0])
    else:
        clear(algebra.start)
        slope(problem, t, algebra.targets[0])
    if problem.index == 2:
        modes = problem.captured.modes
        modes[-n - 1] = phase
        assign(1.0, anchor[:n], modes[-n:])


@kernel
def _solve_phase(algebra: Stages, t: float, phase: int, u: Vector, W: Vector) -> bool:
    """Move u, and leave the phase's solution in W."""
    problem = algebra.problem
    pose(algebra, t, phase, u)
    if newton(algebra, u, W) != OK:
        return False
    if problem.index == 2:
        evaluate(problem, problem.routines.merge, t, W, u)
    else:
        assign(1.0, W[: u.size], u)
    return True


@kernel
def make_consistent(constraints: Constraints, t: float, u: Vector) -> int:
    """Move u onto the constraints, as little as can be in the norm of M."""
    problem = constraints.problem
    if problem.matrices.has_storage and takes_instant(constraints.instant, u):
        return settle(constraints.instant, t, u, constraints.solution)
    for phase in range(problem.index):
        if not _solve_phase(constraints.algebra, t, phase, u, constraints.solution):
            return NO_CONSISTENT_STATE
    if problem.m and not problem.index:
        if not factor_mass(problem):
            return SINGULAR_MASS
        target(problem, t, constraints.g)
        project(problem.mass, constraints.g, u, constraints.solution)
    return OK


@allocating_kernel
def _algebra_pullback(algebra: Stages, t: float, u: Vector, bar: Vector) -> tuple[int, float]:
    problem = algebra.problem
    n = problem.n
    size = n + problem.m
    anchors = zero_rows(problem.index + 1, n)
    solutions = zero_rows(problem.index, size)
    assign(1.0, u, anchors[0])
    for phase in range(problem.index):
        assign(1.0, anchors[phase], anchors[phase + 1])
        if not _solve_phase(algebra, t, phase, anchors[phase + 1], solutions[phase]):
            return NO_CONSISTENT_STATE, 0.0

    load = zeros(size)
    y = zeros(size)
    anchor_bar = problem.captured.modes_bar[-n:]
    timing = Timing(False, 0.0, 0.0)
    for phase in range(problem.index - 1, -1, -1):
        W = solutions[phase]
        pose(algebra, t, phase, anchors[phase])
        clear(load)
        if problem.index == 2:
            clear(anchor_bar)
            pull(problem, problem.routines.merge_pullback, t, W, bar, load)
        else:
            assign(1.0, bar, load)
        if not solve_adjoint(algebra, W, load, y):
            return NO_CONSISTENT_STATE, 0.0
        clear(bar)
        stages_pullback(algebra, timing, W, y, bar)
        if phase == ONTO_EQUATIONS:
            timing.t_bar += target_pullback(problem, t, y[n:])
        else:
            timing.t_bar += slope_pullback(problem, t, y[n:])
            clear(bar)  # its start is zero, and not the anchor
        if problem.index == 2:
            add(1.0, anchor_bar, bar)
    return OK, timing.t_bar


@allocating_kernel
def consistent_pullback(
    constraints: Constraints, t: float, u: Vector, bar: Vector
) -> tuple[int, float]:
    """For the state u that `make_consistent` was given. Returns a status and the gradient of t."""
    problem = constraints.problem
    if problem.matrices.has_storage and takes_instant(constraints.instant, u):
        return settle_pullback(constraints.instant, t, u, bar)
    if problem.index:
        return _algebra_pullback(constraints.algebra, t, u, bar)
    result = zeros(u.size)
    assign(1.0, u, result)
    status = make_consistent(constraints, t, result)
    if status != OK:
        return status, 0.0
    g_bar = zeros(problem.m)
    scratch = zeros(problem.n + problem.m)
    project_pullback(problem.mass, result, constraints.solution, bar, g_bar, scratch)
    return OK, target_pullback(problem, t, g_bar)


@allocating_kernel
def algebraic_residual(algebra: Stages, t: float, u: Vector, share: float) -> float:
    """The worst residual of an algebraic equation, relative to its terms, as in `violation`."""
    problem = algebra.problem
    J = problem.matrices.J
    residual = algebra.residual
    slopes = zeros(J.indices.size)
    pose(algebra, t, ONTO_EQUATIONS, u)
    force(problem, t, u, residual)
    jacobian(problem, t, u, slopes)

    sizes = algebra.combined
    others = share * norm(u) / u.size
    for i in range(u.size):
        sizes[i] = abs(u[i]) + others
    terms = algebra.delta
    clear(terms)
    add_magnitudes(1.0, J, slopes, sizes, terms)

    worst = 0.0
    for i in range(u.size):
        if not abs(residual[i]) <= worst * terms[i] + UNDERFLOW:
            worst = abs(residual[i]) / (terms[i] + abs(residual[i]))
    return worst
