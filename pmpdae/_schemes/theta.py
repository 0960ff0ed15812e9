"""The θ-methods: implicit Euler (θ = 1), its semi-implicit form, and the midpoint rule (θ = ½).

    M (V − U − e) + τ (A W + Bᵀμ) = τ f(t + θτ, W),    B V = g(t + τ),    W = U + θ (V − U)

Multiplied by θ, this is one saddle-point system for the stage W, with h = θτ:

    (M + h A) W + Bᵀν = M (U + θ e) + h f,    B W = θ g(t + τ) + (1 − θ) B U
"""

from pmpdae._kernels.contract import DENOMINATORS
from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.saddle import WITH_A, accumulate_saddle, factor_saddle, new_saddle
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, scatter_probe
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, blank, kernel, missing
from pmpdae._kernels.nonlinear.guards import reach
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import growth_of, newton
from pmpdae._kernels.nonlinear.stages import new_stages
from pmpdae._kernels.nonlinear.sweeps import sweep
from pmpdae._kernels.status import NO_ROOT, OK, SINGULAR_STEP
from pmpdae._kernels.system import Plan, System, force, force_pullback, target, target_pullback
from pmpdae._schemes.base import Method, Scheme

_blank_plan = blank(Plan)


@allocating_kernel
def setup(system: System) -> Plan:
    plan = _blank_plan()
    plan.step = plan.lift = new_saddle(system.matrices, 1, WITH_A)
    plan.record_rows = 1
    return plan


@kernel
def _prepare(system: System, h: float, explicit: bool) -> int:
    plan, work, n = system.plan, system.work, system.matrices.n
    leans_on_f = system.f_uses_state and not explicit
    plan.grows = True  # with f, the equations may well be regular where M + hA is not
    if not factor_saddle(plan.step, 1.0, h):
        return OK if leans_on_f and system.index else SINGULAR_STEP
    scatter_probe(work[0])
    for k in range(1, 5):
        clear(work[k])
        multiply(1.0, system.matrices.M, work[k - 1], work[k])
        solve(plan.step.factors, work[k], False)
    plan.grows = growth_of(work[2][:n], work[3], work[4]) > 0 and _keeps_alternating(system)
    return NO_ROOT if plan.grows and not leans_on_f else OK


@kernel
def _keeps_alternating(system: System) -> bool:
    """Among thousands of entries, some alternate by chance. A growing mode goes on with it."""
    work, n = system.work, system.matrices.n
    for k in range(5, 9):
        clear(work[k])
        multiply(1.0, system.matrices.M, work[k - 1], work[k])
        solve(system.plan.step.factors, work[k], False)
    for i in range(n):
        signs = 0
        for k in range(2, 8):
            signs += work[k, i] * work[k + 1, i] < 0
        if signs == 6 and abs(work[8, i] * work[6, i] / work[7, i] ** 2 - 1) < 0.01:
            return True
    return False


@allocating_kernel
def _pose(system: System, t: float) -> None:
    """Hand the equation over to Newton's method."""
    if missing(system.stages):
        system.stages = new_stages(system, 1)
    stages = system.stages
    stages.weights[0], stages.h, stages.times[0] = 1.0, system.plan.step.beta, t


def theta_method(theta: float, *, explicit: bool = False) -> Method:
    """The kernels for this θ. If `explicit`, f is taken at the step's start."""

    @kernel
    def prepare(system: System, tau: float) -> int:
        return _prepare(system, theta * tau, explicit)

    @kernel
    def step(
        system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
    ) -> int:
        matrices, saddle, load = system.matrices, system.plan.step, system.work[2]
        n, stage, time = matrices.n, record[0], t if explicit else t + theta * tau

        clear(load[:n])
        multiply(1.0, matrices.M, U, load)
        if e.size:
            multiply(theta, matrices.M, e, load)
        target(system, t + tau, load[n:])
        if theta < 1.0 and matrices.m:
            assign(theta, load[n:], load[n:])
            multiply(1.0 - theta, matrices.B, U, load[n:])

        if explicit or not system.f_uses_state:
            force(system, time, U, stage)
            add(saddle.beta, stage[:n], load)
            assign(1.0, load, stage)
            solve(saddle.factors, stage, False)
        elif (
            system.plan.grows
            or not sweep(system, time, load, U, False, stage)
            or (system.captured.integers[DENOMINATORS] and reach(system, time, U, stage, U[:0]) < 1)
        ):
            _pose(system, time)
            assign(1.0, U, system.stages.start)
            add(theta, e, system.stages.start)
            assign(1.0, load[n:], system.stages.targets[0])
            system.known = -1
            if newton(system, U, stage, True) != OK:
                return NO_ROOT
        system.known += 1
        for i in range(n):
            V[i] = (stage[i] - (1.0 - theta) * U[i]) * (1.0 / theta)
        return OK

    @kernel
    def pullback(
        system: System,
        t: float,
        tau: float,
        U: Vector,
        e: Vector,
        record: Matrix,
        bar: Vector,
        e_bar: Vector,
    ) -> int:
        """Turn the cotangent of V into that of U. y is the cotangent of the system's right side."""
        matrices, saddle = system.matrices, system.plan.step
        load, y = system.work[2], system.work[3]
        n, stage, fraction = matrices.n, record[0], 0.0 if explicit else theta
        time, argument = t + fraction * tau, U if explicit else stage[:n]

        assign(1.0 / theta, bar, load)
        clear(load[n:])
        if explicit or not system.f_uses_state:
            assign(1.0, load, y)
            solve(saddle.factors, y, True)
        elif system.plan.grows or not sweep(system, time, load, stage, True, y):
            _pose(system, time)
            system.known_back = -1
            if not solve_adjoint(system, stage, load, y):
                return NO_ROOT
        system.known_back += 1
        accumulate_saddle(saddle, y, stage)
        if system.timed:
            force(system, time, argument, load)
            multiply(-1.0, matrices.A, stage, load)
            system.tau_bar += theta * dot(load[:n], y)

        assign(1.0 - 1.0 / theta, bar, bar)
        multiply_transposed(1.0, matrices.M, y, bar)
        if matrices.M.bar.size:
            accumulate(1.0, matrices.M, y, U)
            if e.size:
                accumulate(theta, matrices.M, y, e)
        if e_bar.size:
            multiply_transposed(theta, matrices.M, y, e_bar)
        if theta < 1.0 and matrices.m:
            multiply_transposed(1.0 - theta, matrices.B, y[n:], bar)
            accumulate(1.0 - theta, matrices.B, y[n:], U)
            assign(theta, y[n:], y[n:])
        target_pullback(system, t + tau, 1.0, y[n:])
        assign(saddle.beta, y[:n], y)
        force_pullback(system, time, fraction, argument, y, bar)
        return OK

    return Method(setup, prepare, step, pullback, not explicit, theta == 1 and not explicit)


class ImplicitEuler(Scheme):
    """Implicit Euler: order 1 and L-stable, also for a stiff `f` and for algebraic equations."""

    order = 1
    method = theta_method(1.0)


class SemiImplicitEuler(Scheme):
    """Euler, implicit in `A` and explicit in `f`: order 1, one solve a step, for a mild `f`."""

    order = 1
    method = theta_method(1.0, explicit=True)


class Midpoint(Scheme):
    """The implicit midpoint rule: order 2 and A-stable. Stiff modes oscillate, barely damped."""

    order = 2
    method = theta_method(0.5)
