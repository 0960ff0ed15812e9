"""The explicit Runge–Kutta pair of Dormand and Prince, of orders 5 and 4.

With S = U + e and Fⱼ = f(t + cⱼτ, Wⱼ) − A Wⱼ, each stage is one solve with the mass:

    M (Wᵢ − S) + Bᵀνᵢ = τ Σⱼ aᵢⱼ Fⱼ,    B Wᵢ = g(t + cᵢτ)

The last stage has the weights b, and ends the step.
"""

import numpy as np

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.saddle import accumulate_saddle
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, bounded, clear, dot
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    sized_kernel,
    struct,
)
from pmpdae._kernels.method import Method, Timing, Tolerance, Traits, credit_time, error_norm
from pmpdae._kernels.problem import (
    FEW_STATES,
    Problem,
    divide_by_mass,
    factor_mass,
    force_pullback,
    net_force,
    target,
    target_pullback,
)
from pmpdae._kernels.status import OK, SINGULAR_MASS
from pmpdae._schemes.base import AdaptiveScheme

STAGES = 7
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
ROWS = np.array([5, 6, 0, 1, 2, 3, 4])  # of the stages in the record, which starts with inner ones


@struct
class Explicit:
    problem: Problem
    forces: Matrix
    stage_bars: Matrix  # the cotangent of each stage, and then of its right side
    start: Vector  # S, and then B S
    g: Vector
    scratch: Vector
    force_bar: Vector
    pinned_bar: Vector  # the cotangent of −B S


_blank_explicit = blank(Explicit)


@allocating_kernel
def setup(problem: Problem, traits: Traits) -> Explicit:
    traits.record_rows = STAGES
    traits.error_order = 5
    traits.stability_limit = STABILITY_LIMIT
    traits.first_inner = C[2]
    traits.second_inner = C[3]
    size = problem.n + problem.m
    own = _blank_explicit()
    own.problem = problem
    own.forces = zero_rows(STAGES, problem.n)
    own.stage_bars = zero_rows(STAGES, size)
    own.start = zeros(size)
    own.g = zeros(problem.m)
    own.scratch = zeros(size)
    own.force_bar = zeros(problem.n)
    own.pinned_bar = zeros(problem.m)
    return own


@kernel
def reset(own: Explicit, new_state: bool, new_force: bool) -> None:
    pass


@kernel
def prepare(own: Explicit, tau: float) -> int:
    return OK if own.problem.is_plain or factor_mass(own.problem) else SINGULAR_MASS


@sized_kernel(FEW_STATES)
def _step(
    n: int,
    own: Explicit,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> float:
    n = FIXED or n
    problem = own.problem
    F = own.forces
    S = own.start
    for k in range(n):
        S[k] = U[k] + e[k] if e.size else U[k]
    if problem.m:
        clear(S[n:])
        multiply(1.0, problem.matrices.B, S, S[n:])
    for i in range(STAGES):
        W = record[ROWS[i]]
        for k in range(n):
            W[k] = 0.0
        for j in range(i):
            weight = tau * TABLEAU[i, j]
            for k in range(n):
                W[k] += weight * F[j, k]
        if not problem.is_plain and (i or e.size):
            if i < 6:  # the last two stages share their time
                target(problem, t + C[i] * tau, own.g)
            for k in range(n, S.size):
                W[k] = own.g[k - n] - S[k]
            solve(problem.mass.factors, W, False)
        for k in range(n):
            W[k] += S[k]
        if i < 6 or tolerance.is_adaptive:
            net_force(problem, t + C[i] * tau, W, F[i])
    for k in range(n):
        V[k] = W[k]
    if not tolerance.is_adaptive:
        return 0.0

    error = own.scratch
    for k in range(n):
        total = 0.0
        for j in range(STAGES):
            total += ERROR[j] * F[j, k]
        error[k] = tau * total
    if not problem.is_plain:
        divide_by_mass(problem, error, False)
    return error_norm(tolerance, error, U, V)


@inline_kernel
def _divide_by_mass_pullback(own: Explicit, t: float, W: Vector, y: Vector) -> float:
    """Turn the cotangent of W − S into that of the right side. Returns the gradient of t."""
    problem = own.problem
    n = problem.n
    divide_by_mass(problem, y, True)
    if problem.matrices.M.bar.size or problem.matrices.B.bar.size:
        assign(1.0, W, own.scratch)
        add(-1.0, own.start[:n], own.scratch)
        accumulate_saddle(problem.mass, y, own.scratch)
    for k in range(problem.m):
        own.pinned_bar[k] += y[n + k]
    return target_pullback(problem, t, y[n:])


@sized_kernel(FEW_STATES)
def _pullback(
    n: int,
    own: Explicit,
    timing: Timing,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
) -> None:
    n = FIXED or n
    problem = own.problem
    A = problem.matrices.A
    Y = own.stage_bars
    F_bar = own.force_bar
    S = own.start
    for k in range(problem.m):
        own.pinned_bar[k] = 0.0
    for k in range(n):
        S[k] = U[k] + e[k] if e.size else U[k]
        Y[6, k] = bar[k]
        bar[k] = 0.0
    for i in range(6, -1, -1):
        W = record[ROWS[i]]
        y = Y[i]
        time = t + C[i] * tau
        if i < 6:
            for k in range(n):
                F_bar[k] = y[k] = 0.0
            for j in range(i + 1, STAGES):
                weight = tau * TABLEAU[j, i]
                for k in range(n):
                    F_bar[k] += weight * Y[j, k]
            if timing.wanted:
                net_force(problem, time, W, own.scratch)
                timing.tau_bar += dot(F_bar, own.scratch) / tau
            credit_time(timing, C[i], force_pullback(problem, time, W, F_bar, y))
            if A.values.size:
                multiply_transposed(-1.0, A, F_bar, y)
                accumulate(-1.0, A, F_bar, W)
        for k in range(n):
            y[k] = bounded(y[k])
            bar[k] += y[k]
        if not problem.is_plain and (i or e.size):
            credit_time(timing, C[i], _divide_by_mass_pullback(own, time, W, y))
    if problem.m:
        multiply_transposed(-1.0, problem.matrices.B, own.pinned_bar, bar)
        accumulate(-1.0, problem.matrices.B, own.pinned_bar, S)


@kernel
def step(
    own: Explicit,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> tuple[int, float]:
    return OK, _step(U.size, own, tolerance, t, tau, U, e, V, record)


@kernel
def pullback(
    own: Explicit,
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
    _pullback(U.size, own, timing, t, tau, U, e, record, bar)
    if e_bar.size:
        add(1.0, bar, e_bar)
    return OK


class DormandPrince(AdaptiveScheme):
    """Dormand and Prince's explicit method: order 5, and the fastest where nothing is stiff.

    `DormandPrince()` chooses its steps by `rtol` and `atol`. It also takes `dt` or `grid`.
    """

    order = 5
    method = Method(setup, reset, prepare, step, pullback)
