"""Exponential integrators: Algorithms 1 and 2 of Altmann and Moradi, in φ-function form.

With P(u) = u + B⁻(g(t + τ) − B u), and ġ₀, ġ₁ the slopes at the two ends of the step:

    Y = P(U + τ φ₁ M⁻¹ [f(t, U) − A U − M B⁻ġ₀])                                    Euler
    V = Y + τ φ₂ M⁻¹ [f(t + τ, Y) − f(t, U) − M B⁻(ġ₁ − ġ₀) − A B⁻(g(t + τ) − g(t))]    RK2

and either adds e − B⁻B e. The paper's B⁻ comes from A, and the last term then lies in the range of
Bᵀ and has no effect. Where A is singular on ker B, or nearly so, B⁻ comes from M + γτA, and that
term keeps the order.
"""

import math

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.phi import (
    GAMMA,
    MOST_SUBSTEPS,
    SUBSTEP_ROWS,
    evolve,
    evolve_pullback,
    fewest_substeps,
    is_tame,
)
from pmpdae._kernels.linear.saddle import (
    WITH_A,
    Saddle,
    factor_saddle,
    new_saddle,
    project,
    project_pullback,
    solve_pullback,
)
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, clear, largest, scatter_probe
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, blank, kernel
from pmpdae._kernels.status import OK, SINGULAR_STEP, WILD_SPECTRUM
from pmpdae._kernels.system import Plan, System, force, force_pullback, target, target_pullback
from pmpdae._schemes.base import Method, Scheme
from pmpdae._schemes.slopes import end_slopes, end_slopes_pullback

# Rows of a step's record. Those of each `evolve` follow.
SLOPE, SLOPE_CHANGE, ROUGH, MOVE, EULER, NOISE, END, EVOLVE = range(8)

LARGEST_LIFT = 200.0  # A's B⁻ may be this much larger than the other

_blank_plan = blank(Plan)


@allocating_kernel
def _lift_size(saddle: Saddle) -> float:
    x = zeros(saddle.matrices.n + saddle.matrices.m)
    scatter_probe(x[: saddle.matrices.n])
    multiply(1.0, saddle.matrices.B, x, x[saddle.matrices.n :])
    clear(x[: saddle.matrices.n])
    solve(saddle.factors, x, False)
    return largest(x[: saddle.matrices.n])


@allocating_kernel
def setup(system: System) -> Plan:
    plan = _blank_plan()
    plan.step = new_saddle(system.matrices, 1, WITH_A)
    plan.lift = new_saddle(system.matrices, 1, WITH_A) if system.matrices.m else plan.step
    return plan


@kernel
def _choose_lift(system: System) -> bool:
    """Once for all steps, whatever their lengths."""
    step, lift, beta = system.plan.step, system.plan.lift, GAMMA * system.typical_step
    if lift.version == system.matrices.version:
        return lift.regular
    # Near a singular A its B⁻ is huge, and the scheme's error grows with it.
    if factor_saddle(lift, 0.0, 1.0) and (
        not factor_saddle(step, 1.0, beta) or _lift_size(lift) < LARGEST_LIFT * _lift_size(step)
    ):
        return True
    return factor_saddle(lift, 1.0, beta)


@kernel
def _prepare(system: System, tau: float, stages: int) -> int:
    plan = system.plan
    if system.matrices.m and not _choose_lift(system):
        return SINGULAR_STEP
    plan.substeps = fewest_substeps(plan.step, tau)
    while plan.substeps <= MOST_SUBSTEPS:
        factor_saddle(plan.step, 1.0, GAMMA * tau / plan.substeps)
        if is_tame(plan.step):
            plan.record_rows = EVOLVE + stages * plan.substeps * SUBSTEP_ROWS
            return OK
        plan.substeps *= 2
    return WILD_SPECTRUM


@kernel
def _subtract_lifted(lift: Saddle, x: Vector, F: Vector) -> None:
    """F −= M B⁻s, for s in the constraint part of x. Leaves the solve in x."""
    clear(x[: lift.matrices.n])
    solve(lift.factors, x, False)
    multiply(-1.0, lift.matrices.M, x, F)


@kernel
def _subtract_lifted_pullback(lift: Saddle, x: Vector, F_bar: Vector, y: Vector) -> None:
    """Leaves the cotangent of s in the constraint part of y."""
    clear(y)
    multiply_transposed(-1.0, lift.matrices.M, F_bar, y)
    accumulate(-1.0, lift.matrices.M, F_bar, x)
    solve_pullback(lift, x, y)


def exponential_method(stages: int) -> Method:
    @kernel
    def prepare(system: System, tau: float) -> int:
        return _prepare(system, tau, stages)

    @kernel
    def step(
        system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
    ) -> int:
        plan, work, A = system.plan, system.work, system.matrices.A
        n, m, count = system.matrices.n, system.matrices.m, plan.substeps
        f, F, zero, g = work[6][:n], work[7][:n], work[8][:n], work[9][:m]
        clear(zero)

        force(system, t, U, f)
        assign(1.0, f, F)
        multiply(-1.0, A, U, F)
        if m:
            target(system, t + tau, g)
            first, change = record[SLOPE][n:], record[SLOPE_CHANGE][n:]
            end_slopes(system, t, tau, g, first, change, record[ROUGH])
            _subtract_lifted(plan.lift, record[SLOPE], F)
        assign(1.0, U, V)
        evolve(plan.step, count, F, zero, V, record[EVOLVE:], work)
        if m:
            project(plan.lift, g, V, record[MOVE])
        assign(1.0, V, record[EULER])

        if stages == 2:
            force(system, t + tau, V, F)
            add(-1.0, f, F)
            if m:
                _subtract_lifted(plan.lift, record[SLOPE_CHANGE], F)
                multiply(-1.0, A, record[MOVE], F)
            evolve(plan.step, count, zero, F, V, record[EVOLVE + count * SUBSTEP_ROWS :], work)

        if e.size:
            add(1.0, e, V)
            if m:
                project(plan.lift, g, V, record[NOISE])
                assign(1.0, V, record[END])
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
        """`step`, read from the bottom up."""
        plan, work, A = system.plan, system.work, system.matrices.A
        n, m, count = system.matrices.n, system.matrices.m, plan.substeps
        f_bar, F_bar, unused, y = work[6][:n], work[7][:n], work[8][:n], work[9]
        g_bar, change_bar = work[10][:m], work[11][:m]
        clear(f_bar)
        clear(g_bar)
        clear(change_bar)
        plan.step.beta_bar = 0.0 if system.timed else math.nan

        if e.size and m:
            project_pullback(plan.lift, record[END], record[NOISE], bar, g_bar, y)
        if e_bar.size:
            add(1.0, bar, e_bar)

        if stages == 2:
            rows = record[EVOLVE + count * SUBSTEP_ROWS :]
            evolve_pullback(plan.step, count, bar, unused, F_bar, rows, work)
            add(-1.0, F_bar, f_bar)
            force_pullback(system, t + tau, 1.0, record[EULER], F_bar, bar)
            if m:
                _subtract_lifted_pullback(plan.lift, record[SLOPE_CHANGE], F_bar, y)
                assign(1.0, y[n:], change_bar)
                # The move reaches V twice, as a term of F and of Y; only Y passes on to U.
                clear(unused)
                multiply_transposed(-1.0, A, F_bar, unused)
                accumulate(-1.0, A, F_bar, record[MOVE])
                add(1.0, unused, bar)
        if m:
            project_pullback(plan.lift, record[EULER], record[MOVE], bar, g_bar, y)
            if stages == 2:
                add(-1.0, unused, bar)

        evolve_pullback(plan.step, count, bar, F_bar, unused, record[EVOLVE:], work)
        if m:
            _subtract_lifted_pullback(plan.lift, record[SLOPE], F_bar, y)
            end_slopes_pullback(system, t, tau, record[ROUGH], y[n:], change_bar, g_bar)
            target_pullback(system, t + tau, 1.0, g_bar)
        multiply_transposed(-1.0, A, F_bar, bar)
        accumulate(-1.0, A, F_bar, U)
        add(1.0, F_bar, f_bar)
        force_pullback(system, t, 0.0, U, f_bar, bar)
        if system.timed:
            system.tau_bar += plan.step.beta_bar * GAMMA / count
        return OK

    return Method(setup, prepare, step, pullback, uses_slope=True)


class ExponentialEuler(Scheme):
    """Exponential Euler: order 1, exact in `A` and explicit in `f`."""

    order = 1
    method = exponential_method(1)


class ExponentialRK2(Scheme):
    """The two-stage exponential Runge–Kutta method: order 2, exact in `A`, explicit in `f`."""

    order = 2
    method = exponential_method(2)
