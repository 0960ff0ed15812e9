"""The θ-methods: implicit Euler (θ = 1), its semi-implicit form, and the midpoint rule (θ = ½).

    M (V − U − e) + τ (A W + Bᵀμ) = τ f(t + θτ, W),    B V = g(t + τ),    W = U + θ (V − U)

Multiplied by θ, this is one saddle-point system for the stage W, with h = θτ:

    (M + h A) W + Bᵀν = M (U + θ e) + h f,    B W = θ g(t + τ) + (1 − θ) B U
"""

from pmpdae._kernels.factors import SINGULAR, solve
from pmpdae._kernels.implicit import solve_implicit
from pmpdae._kernels.jit import Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.saddle import Matrices, accumulate_saddle, factor_saddle
from pmpdae._kernels.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.status import OK, SINGULAR_STEP
from pmpdae._kernels.system import (
    Plan,
    Run,
    force,
    force_parameter_pullback,
    force_state_pullback,
    stage_time,
)
from pmpdae._kernels.vectors import add, assign, clear
from pmpdae._schemes.base import Scheme


@allocating_kernel
def _prepare(matrices: Matrices, h: float) -> Plan:
    saddle = factor_saddle(matrices, 1.0, h)
    return Plan(SINGULAR_STEP if saddle.factors.method == SINGULAR else OK, saddle, saddle, 1, 1)


@kernel
def _step(run: Run, k: int, stage: Vector, theta: float, explicit: bool) -> int:
    system, U, V = run.system, run.states[k], run.states[k + 1]
    matrices, saddle, load = system.matrices, system.plan.step, run.work[2]
    n, t = matrices.n, stage_time(run, k, 0.0 if explicit else theta)

    clear(load)
    multiply(1.0, matrices.M, U, load)
    if run.noise.size:
        multiply(theta, matrices.M, run.noise[k], load)
    assign(theta, run.g[k + 1], load[n:])
    if theta < 1.0:
        multiply(1.0 - theta, matrices.B, U, load[n:])

    if explicit or not system.f_uses_state:
        force(system, t, U, stage)
        add(saddle.beta, stage[:n], load)
        assign(1.0, load, stage)
        solve(saddle.factors, stage, False)
    else:
        status = solve_implicit(run, k, t, load, U, False, stage)
        if status != OK:
            return status
    for i in range(n):
        V[i] = (stage[i] - (1.0 - theta) * U[i]) * (1.0 / theta)
    return OK


@kernel
def _step_pullback(
    run: Run, k: int, stage: Vector, bar: Vector, theta: float, explicit: bool
) -> int:
    """Turn the cotangent of V into that of U. y is the cotangent of the system's right side."""
    system, U = run.system, run.states[k]
    matrices, saddle, load, y = system.matrices, system.plan.step, run.work[2], run.work[3]
    n, t = matrices.n, stage_time(run, k, 0.0 if explicit else theta)

    assign(1.0 / theta, bar, load)
    clear(load[n:])
    if explicit or not system.f_uses_state:
        assign(1.0, load, y)
        solve(saddle.factors, y, True)
    else:
        status = solve_implicit(run, run.states.shape[0] - 2 - k, t, load, stage, True, y)
        if status != OK:
            return status
    accumulate_saddle(saddle, y, stage)

    assign(1.0 - 1.0 / theta, bar, bar)
    multiply_transposed(1.0, matrices.M, y, bar)
    accumulate(1.0, matrices.M, y, U)
    if run.noise.size:
        accumulate(theta, matrices.M, y, run.noise[k])
    if run.noise_bar.size:
        multiply_transposed(theta, matrices.M, y, run.noise_bar[k])
    add(theta, y[n:], run.g_bar[k + 1])
    if theta < 1.0:
        multiply_transposed(1.0 - theta, matrices.B, y[n:], bar)
        accumulate(1.0 - theta, matrices.B, y[n:], U)

    assign(saddle.beta, y, y)
    force_parameter_pullback(system, t, U if explicit else stage, y)
    if explicit:
        force_state_pullback(system, t, U, y, load)
        add(1.0, load[:n], bar)
    return OK


@kernel
def _implicit_step(run: Run, k: int, record: Matrix) -> int:
    return _step(run, k, record[0], 1.0, False)


@kernel
def _implicit_pullback(run: Run, k: int, record: Matrix, bar: Vector) -> int:
    return _step_pullback(run, k, record[0], bar, 1.0, False)


class ImplicitEuler(Scheme):
    """Implicit Euler: order 1 and L-stable, also for a stiff `f`."""

    order = 1
    _implicit = True
    _kernels = (_prepare, _implicit_step, _implicit_pullback)


@kernel
def _semi_implicit_step(run: Run, k: int, record: Matrix) -> int:
    return _step(run, k, record[0], 1.0, True)


@kernel
def _semi_implicit_pullback(run: Run, k: int, record: Matrix, bar: Vector) -> int:
    return _step_pullback(run, k, record[0], bar, 1.0, True)


class SemiImplicitEuler(Scheme):
    """Euler, implicit in `A` and explicit in `f`: order 1, one solve a step, for a mild `f`."""

    order = 1
    _kernels = (_prepare, _semi_implicit_step, _semi_implicit_pullback)


@allocating_kernel
def _midpoint_prepare(matrices: Matrices, dt: float) -> Plan:
    return _prepare(matrices, 0.5 * dt)


@kernel
def _midpoint_step(run: Run, k: int, record: Matrix) -> int:
    return _step(run, k, record[0], 0.5, False)


@kernel
def _midpoint_pullback(run: Run, k: int, record: Matrix, bar: Vector) -> int:
    return _step_pullback(run, k, record[0], bar, 0.5, False)


class Midpoint(Scheme):
    """The implicit midpoint rule: order 2 and A-stable. Stiff modes oscillate, barely damped."""

    order = 2
    _implicit = True
    _kernels = (_midpoint_prepare, _midpoint_step, _midpoint_pullback)
