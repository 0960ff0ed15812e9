"""The explicit Runge–Kutta pair of Dormand and Prince, of orders 5 and 4.

With S = U + e and Fⱼ = f(t + cⱼτ, Wⱼ) − A Wⱼ, each stage is one solve with the mass:

    M (Wᵢ − S) + Bᵀνᵢ = τ Σⱼ aᵢⱼ Fⱼ,    B Wᵢ = g(t + cᵢτ)

The last stage has the weights b, and ends the step.
"""

import math

import numpy as np

from pmpdae._kernels.contract import F_STATE_PULLBACK
from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.saddle import accumulate_saddle
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, bounded, clear, scatter_probe
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    sized_kernel,
)
from pmpdae._kernels.nonlinear.consistent import factor_mass
from pmpdae._kernels.nonlinear.stages import FEW_STATES
from pmpdae._kernels.status import OK, SINGULAR_MASS
from pmpdae._kernels.system import (
    Plan,
    System,
    error_norm,
    force_pullback,
    net_force,
    power,
    pull,
    target,
    target_pullback,
)
from pmpdae._schemes.base import AdaptiveScheme, Method

C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
STABILITY_LIMIT = 3.3  # of τλ on the negative axis
SHIFT = 5  # stage i is in row (i + SHIFT) % 7 of the record, which so starts with c = 0.3 and 0.8

_blank_plan = blank(Plan)


@allocating_kernel
def setup(system: System) -> Plan:
    plan = _blank_plan()
    plan.record_rows, plan.error_order, plan.inertia, plan.inner = 7, 5, 1.0, zeros(2)
    plan.inner[0], plan.inner[1] = C[2], C[3]
    plan.stability = STABILITY_LIMIT
    return plan


@kernel
def prepare(system: System, tau: float) -> int:
    return OK if system.plain or factor_mass(system) else SINGULAR_MASS


@inline_kernel
def _divide_by_mass_pullback(
    system: System, t: float, c: float, S: Vector, W: Vector, y: Vector, pinned_bar: Vector
) -> None:
    """Turn the cotangent of W − S into that of the right side, and add to that of −B S."""
    n, B, x = system.matrices.n, system.matrices.B, system.spare[0]
    for k in range(n, y.size):
        y[k] = 0.0
    solve(system.mass.factors, y, True)
    if system.matrices.M.bar.size or B.bar.size:
        assign(1.0, W, x)
        add(-1.0, S, x)
        accumulate_saddle(system.mass, y, x)
    for k in range(n, y.size):
        pinned_bar[k] += y[k]
    target_pullback(system, t, c, y[n:])


@sized_kernel(FEW_STATES)
def _spectral_radius(n: int, system: System, t: float, tau: float, U: Vector) -> float:
    """By the power method, which goes on from step to step, and is quick while τρ is small.

    A stiff mode at rounding shows no error in an unstable step, but the adjoint blows up in it.
    """
    n, plan, A = FIXED or n, system.plan, system.matrices.A
    y, probe, x, radius = system.history[0], system.history[1], system.work[7], 0.0
    if system.known == 0:
        scatter_probe(probe)
        system.known, plan.contraction = 1, 0.0
    for k in range(n):
        y[k] += 0.01 * probe[k]
    for iteration in range(12):
        before = after = 0.0
        for k in range(n):
            x[k], before, y[k] = y[k], before + abs(y[k]), 0.0
        if not system.plain:
            clear(x[n:])
            solve(system.mass.factors, x, True)
        pull(system, F_STATE_PULLBACK, t, U, x[:n], y)
        if A.values.size:
            multiply_transposed(-1.0, A, x, y)
        for k in range(n):
            after += abs(y[k])
        for k in range(n):
            y[k] = y[k] / after if 0 < after < math.inf else 0.0
        if not 0 < after < math.inf:
            return 0.0
        last, ratio = radius, after / before  # an oscillator's ratios alternate
        radius, plan.contraction = math.sqrt(ratio * (plan.contraction or ratio)), ratio
        if tau * max(radius, ratio * (iteration == 0)) < 1 or abs(radius - last) < 0.05 * radius:
            break
    return radius


@sized_kernel(FEW_STATES)
def _step(
    n: int, system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> None:
    n, F, S, g = FIXED or n, system.work, system.work[8], system.work[9]
    for k in range(n):
        S[k] = U[k] + e[k] if e.size else U[k]
    if S.size > n:  # the rest of S holds B S
        clear(S[n:])
        multiply(1.0, system.matrices.B, S, S[n:])
    for i in range(7):
        W = record[(i + SHIFT) % 7]
        for k in range(n):
            W[k] = 0.0
        for j in range(i):
            weight, force = tau * TABLEAU[i, j], F[j]
            for k in range(n):
                W[k] += weight * force[k]
        if not system.plain and (i or e.size):
            if i < 6:  # the last two stages share their time
                target(system, t + C[i] * tau, g)
            for k in range(n, S.size):
                W[k] = g[k - n] - S[k]
            solve(system.mass.factors, W, False)
        for k in range(n):
            W[k] += S[k]
        if i < 6 or system.rtol:
            net_force(system, t + C[i] * tau, W, F[i])
    for k in range(n):
        V[k] = W[k]

    if system.rtol:
        error = F[7]
        for k in range(n):
            total = 0.0
            for j in range(7):
                total += ERROR[j] * F[j, k]
            error[k] = tau * total
        if not system.plain:
            clear(error[n:])
            solve(system.mass.factors, error, False)
        system.error = error_norm(system, error, U, V)
        strain = tau * _spectral_radius(n, system, t, tau, U) / STABILITY_LIMIT
        system.error = max(system.error, strain**5)
        system.stiffness += system.stiffness >= 0 and strain > 0.5


@sized_kernel(FEW_STATES)
def _pullback(
    n: int, system: System, t: float, tau: float, U: Vector, e: Vector, record: Matrix, bar: Vector
) -> None:
    """Row i of Y is the cotangent of stage i, and then of its right side."""
    n, Y, A = FIXED or n, system.work, system.matrices.A
    F_bar, S, pinned_bar = Y[7][:n], Y[8][:n], Y[9]
    for k in range(n, pinned_bar.size):
        pinned_bar[k] = 0.0
    for k in range(n):
        S[k], Y[6, k], bar[k] = U[k] + e[k] if e.size else U[k], bar[k], 0.0
    for i in range(6, -1, -1):
        W, y, time = record[(i + SHIFT) % 7], Y[i], t + C[i] * tau
        if i < 6:
            for k in range(n):
                F_bar[k] = y[k] = 0.0
            for j in range(i + 1, 7):
                weight, later = tau * TABLEAU[j, i], Y[j]
                for k in range(n):
                    F_bar[k] += weight * later[k]
            if system.timed:
                system.tau_bar += power(system, time, W, F_bar) / tau
            force_pullback(system, time, C[i], W, F_bar, y)
            if A.values.size:
                multiply_transposed(-1.0, A, F_bar, y)
                accumulate(-1.0, A, F_bar, W)
        for k in range(n):
            y[k] = bounded(y[k])
            bar[k] += y[k]
        if not system.plain and (i or e.size):
            _divide_by_mass_pullback(system, time, C[i], S, W, y, pinned_bar)
    if pinned_bar.size > n:
        multiply_transposed(-1.0, system.matrices.B, pinned_bar[n:], bar)
        accumulate(-1.0, system.matrices.B, pinned_bar[n:], S)


@kernel
def step(
    system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    _step(U.size, system, t, tau, U, e, V, record)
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
    _pullback(U.size, system, t, tau, U, e, record, bar)
    if e_bar.size:
        add(1.0, bar, e_bar)
    return OK


class DormandPrince(AdaptiveScheme):
    """Dormand and Prince's explicit method: order 5, and the fastest where nothing is stiff.

    `DormandPrince()` chooses its steps by `rtol` and `atol`. It also takes `dt` or `grid`.
    """

    order = 5
    method = Method(setup, prepare, step, pullback, interpolates=False)
