"""Exponential integrators: Algorithms 1 and 2 of Altmann and Moradi, in φ-function form.

With P(u) = u + B⁻(g(t + τ) − B u), and ġ₀, ġ₁ the slopes at the two ends of the step:

    Y = P(U + τ φ₁ M⁻¹ [f(t, U) − A U − M B⁻ġ₀])                                    Euler
    V = Y + τ φ₂ M⁻¹ [f(t + τ, Y) − f(t, U) − M B⁻(ġ₁ − ġ₀) − A B⁻(g(t + τ) − g(t))]    RK2

and either adds e − B⁻B e. The paper's B⁻ comes from A, and the last term then lies in the range of
Bᵀ and has no effect. Where A is singular on ker B, or nearly so, B⁻ comes from M + γτA, and that
term keeps the order.
"""

from pmpdae._kernels.factors import SINGULAR, solve
from pmpdae._kernels.jit import Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.memory import zeros
from pmpdae._kernels.phi import (
    GAMMA,
    MOST_SUBSTEPS,
    SUBSTEP_ROWS,
    evolve,
    evolve_pullback,
    fewest_substeps,
    is_tame,
)
from pmpdae._kernels.saddle import (
    Matrices,
    Saddle,
    factor_saddle,
    project,
    project_pullback,
    solve_pullback,
)
from pmpdae._kernels.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.status import OK, SINGULAR_STEP, WILD_SPECTRUM
from pmpdae._kernels.system import (
    Plan,
    Run,
    force,
    force_parameter_pullback,
    force_state_pullback,
    stage_time,
)
from pmpdae._kernels.vectors import add, assign, clear, largest, scatter_probe
from pmpdae._schemes.base import Scheme

# Rows of a step's record. Those of each `evolve` follow.
SLOPE, SLOPE_CHANGE, MOVE, EULER, NOISE, EVOLVE = range(6)

LARGEST_LIFT = 200.0  # A's B⁻ may be this much larger than the other


@allocating_kernel
def _lift_size(saddle: Saddle) -> float:
    x = zeros(saddle.matrices.n + saddle.matrices.m)
    scatter_probe(x[: saddle.matrices.n])
    multiply(1.0, saddle.matrices.B, x, x[saddle.matrices.n :])
    clear(x[: saddle.matrices.n])
    solve(saddle.factors, x, False)
    return largest(x[: saddle.matrices.n])


@allocating_kernel
def _prepare(matrices: Matrices, dt: float, stages: int) -> Plan:
    step = lift = factor_saddle(matrices, 1.0, GAMMA * dt)
    if matrices.m:
        steady = factor_saddle(matrices, 0.0, 1.0)
        # Near a singular A its B⁻ is huge, and the scheme's error grows with it.
        if steady.factors.method != SINGULAR and (
            lift.factors.method == SINGULAR or _lift_size(steady) < LARGEST_LIFT * _lift_size(lift)
        ):
            lift = steady
        if lift.factors.method == SINGULAR:
            return Plan(SINGULAR_STEP, step, lift, 1, 1)
    substeps = fewest_substeps(matrices, dt)
    while substeps <= MOST_SUBSTEPS:
        if substeps > 1:
            step = factor_saddle(matrices, 1.0, GAMMA * dt / substeps)
        if is_tame(step):
            return Plan(OK, step, lift, substeps, EVOLVE + stages * substeps * SUBSTEP_ROWS)
        substeps *= 2
    return Plan(WILD_SPECTRUM, step, lift, 1, 1)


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


@kernel
def _step(run: Run, k: int, record: Matrix, second_order: bool) -> int:
    system, U, V, work = run.system, run.states[k], run.states[k + 1], run.work
    plan, A, n, m = system.plan, system.matrices.A, system.matrices.n, system.matrices.m
    f, F, zero = work[6][:n], work[7][:n], work[8][:n]
    clear(zero)

    force(system, stage_time(run, k, 0.0), U, f)
    assign(1.0, f, F)
    multiply(-1.0, A, U, F)
    if m:
        assign(1.0, run.slopes[2 * k], record[SLOPE][n:])
        _subtract_lifted(plan.lift, record[SLOPE], F)
    assign(1.0, U, V)
    evolve(plan, F, zero, V, record[EVOLVE:], work)
    if m:
        project(plan.lift, run.g[k + 1], V, record[MOVE])
    assign(1.0, V, record[EULER])

    if second_order:
        force(system, stage_time(run, k, 1.0), V, F)
        add(-1.0, f, F)
        if m:
            assign(1.0, run.slopes[2 * k + 1], record[SLOPE_CHANGE][n:])
            add(-1.0, run.slopes[2 * k], record[SLOPE_CHANGE][n:])
            _subtract_lifted(plan.lift, record[SLOPE_CHANGE], F)
            multiply(-1.0, A, record[MOVE], F)
        evolve(plan, zero, F, V, record[EVOLVE + plan.substeps * SUBSTEP_ROWS :], work)

    if run.noise.size:
        add(1.0, run.noise[k], V)
        if m:
            project(plan.lift, run.g[k + 1], V, record[NOISE])
    return OK


@kernel
def _force_pullback(run: Run, t: float, u: Vector, f_bar: Vector, u_bar: Vector) -> None:
    force_parameter_pullback(run.system, t, u, f_bar)
    force_state_pullback(run.system, t, u, f_bar, run.work[0])
    add(1.0, run.work[0][: u_bar.size], u_bar)


@kernel
def _step_pullback(run: Run, k: int, record: Matrix, bar: Vector, second_order: bool) -> int:
    """`_step`, read from the bottom up."""
    system, U, V, work = run.system, run.states[k], run.states[k + 1], run.work
    plan, A, n, m = system.plan, system.matrices.A, system.matrices.n, system.matrices.m
    f_bar, F_bar, unused, y = work[6][:n], work[7][:n], work[8][:n], work[9]
    g_bar = run.g_bar[k + 1]
    clear(f_bar)

    if run.noise.size and m:
        project_pullback(plan.lift, V, record[NOISE], bar, g_bar, y)
    if run.noise_bar.size:
        add(1.0, bar, run.noise_bar[k])

    if second_order:
        rows = record[EVOLVE + plan.substeps * SUBSTEP_ROWS :]
        evolve_pullback(plan, bar, unused, F_bar, rows, work)
        add(-1.0, F_bar, f_bar)
        _force_pullback(run, stage_time(run, k, 1.0), record[EULER], F_bar, bar)
        if m:
            _subtract_lifted_pullback(plan.lift, record[SLOPE_CHANGE], F_bar, y)
            add(1.0, y[n:], run.slopes_bar[2 * k + 1])
            add(-1.0, y[n:], run.slopes_bar[2 * k])
            # The move reaches V twice, as a term of F and of Y; only Y passes on to U.
            clear(unused)
            multiply_transposed(-1.0, A, F_bar, unused)
            accumulate(-1.0, A, F_bar, record[MOVE])
            add(1.0, unused, bar)
    if m:
        project_pullback(plan.lift, record[EULER], record[MOVE], bar, g_bar, y)
        if second_order:
            add(-1.0, unused, bar)

    evolve_pullback(plan, bar, F_bar, unused, record[EVOLVE:], work)
    if m:
        _subtract_lifted_pullback(plan.lift, record[SLOPE], F_bar, y)
        add(1.0, y[n:], run.slopes_bar[2 * k])
    multiply_transposed(-1.0, A, F_bar, bar)
    accumulate(-1.0, A, F_bar, U)
    add(1.0, F_bar, f_bar)
    _force_pullback(run, stage_time(run, k, 0.0), U, f_bar, bar)
    return OK


@allocating_kernel
def _euler_prepare(matrices: Matrices, dt: float) -> Plan:
    return _prepare(matrices, dt, 1)


@kernel
def _euler_step(run: Run, k: int, record: Matrix) -> int:
    return _step(run, k, record, False)


@kernel
def _euler_pullback(run: Run, k: int, record: Matrix, bar: Vector) -> int:
    return _step_pullback(run, k, record, bar, False)


class ExponentialEuler(Scheme):
    """Exponential Euler: order 1, exact in `A` and explicit in `f`."""

    order = 1
    _uses_slopes = True
    _kernels = (_euler_prepare, _euler_step, _euler_pullback)


@allocating_kernel
def _rk2_prepare(matrices: Matrices, dt: float) -> Plan:
    return _prepare(matrices, dt, 2)


@kernel
def _rk2_step(run: Run, k: int, record: Matrix) -> int:
    return _step(run, k, record, True)


@kernel
def _rk2_pullback(run: Run, k: int, record: Matrix, bar: Vector) -> int:
    return _step_pullback(run, k, record, bar, True)


class ExponentialRK2(Scheme):
    """The two-stage exponential Runge–Kutta method: order 2, exact in `A`, explicit in `f`."""

    order = 2
    _uses_slopes = True
    _kernels = (_rk2_prepare, _rk2_step, _rk2_pullback)
