"""Implicit Euler for a problem with storage. Each step is one stage for Newton's method:

M (s(V) − s(U + e)) + τ (A V + Bᵀμ) = τ f(t + τ, V),    B V = g(t + τ)
"""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import add, assign, clear
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel, struct
from pmpdae._kernels.method import Method, Timing, Tolerance, Traits, credit_time
from pmpdae._kernels.nonlinear.continuation import newton_by_continuation
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.stage_adjoints import stages_pullback
from pmpdae._kernels.nonlinear.stages import Stages, new_stages
from pmpdae._kernels.problem import Problem, target, target_pullback
from pmpdae._kernels.status import NO_ROOT, OK


@struct
class StoringEuler:
    stages: Stages
    load: Vector  # scratch for the pullback
    y: Vector


@allocating_kernel
def setup(problem: Problem, traits: Traits) -> StoringEuler:
    stages = new_stages(problem, 1, True)
    stages.weights[0] = 1.0
    stages.fractions[0] = 1.0
    traits.record_rows = 1
    return StoringEuler(stages, zeros(problem.n + problem.m), zeros(problem.n + problem.m))


@kernel
def reset(own: StoringEuler, new_state: bool, new_force: bool) -> None:
    pass  # no step remembers another


@kernel
def prepare(own: StoringEuler, tau: float) -> int:
    return OK  # the factors depend on the state too


@kernel
def _pose(stages: Stages, t: float, tau: float, U: Vector, e: Vector) -> None:
    stages.h = tau
    stages.times[0] = t + tau
    assign(1.0, U, stages.start)
    add(1.0, e, stages.start)


@kernel
def step(
    own: StoringEuler,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> tuple[int, float]:
    stages = own.stages
    _pose(stages, t, tau, U, e)
    target(stages.problem, t + tau, stages.targets[0])
    status = newton_by_continuation(stages, U, record[0])
    assign(1.0, record[0, : U.size], V)
    return status, 0.0


@kernel
def pullback(
    own: StoringEuler,
    tolerance: Tolerance,
    timing: Timing,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
    e_bar: Vector,
) -> int:
    stages = own.stages
    _pose(stages, t, tau, U, e)
    assign(1.0, bar, own.load)
    if not solve_adjoint(stages, record[0], own.load, own.y):
        return NO_ROOT

    clear(bar)
    stages_pullback(stages, timing, record[0], own.y, bar)
    credit_time(timing, 1.0, target_pullback(stages.problem, t + tau, own.y[U.size :]))
    if e_bar.size:
        add(1.0, bar, e_bar)
    return OK


# A line between two states does not store what they do, so each reading is stepped to.
METHOD = Method(setup, reset, prepare, step, pullback, implicit=True, algebraic=True)
