"""Radau IIA with three stages, after Hairer and Wanner, *Solving ODEs II*, section IV.8.

Its equations are those of `Stages`, with h = τ, start = U + e and w the inverse of the tableau.
The last stage ends the step. radau_iteration.py solves for them, by the corrections of
radau_corrections.py, with the factors of collocation.py. radau_storage.py has what storage adds.
"""

import math

import numpy as np

from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.sparse import multiply
from pmpdae._kernels.linear.vectors import add, assign, clear
from pmpdae._kernels.linking import (
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    flat,
    inline_kernel,
    kernel,
)
from pmpdae._kernels.method import Method, Timing, Tolerance, Traits, credit_time, error_norm
from pmpdae._kernels.nonlinear.stage_adjoints import stages_pullback
from pmpdae._kernels.nonlinear.stages import Stages, new_stages, store_stages
from pmpdae._kernels.problem import Problem, net_force, target, target_pullback
from pmpdae._kernels.status import NO_ROOT, OK
from pmpdae._schemes.base import AdaptiveScheme
from pmpdae._schemes.collocation import (
    C,
    W,
    new_decoupled,
    note_factors,
)
from pmpdae._schemes.radau_corrections import (
    solve_real,
)
from pmpdae._schemes.radau_iteration import RadauState, solve_adjoint_stages, solve_stages
from pmpdae._schemes.radau_storage import error_norm_with_storage, widen_tolerance

ERROR = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3

_blank_state = blank(RadauState)


@allocating_kernel
def setup(problem: Problem, traits: Traits) -> RadauState:
    n = problem.n
    size = n + problem.m
    stages = new_stages(problem, 3, True)
    for i in range(3):
        stages.fractions[i] = C[i]
        for j in range(3):
            stages.weights[3 * i + j] = W[i, j]
    traits.error_order = 4
    traits.first_inner = C[0]
    traits.second_inner = C[1]

    radau = _blank_state()
    radau.problem = problem
    radau.stages = stages
    radau.decoupled = new_decoupled(stages, traits)
    if problem.matrices.has_storage:
        radau.tolerance = Tolerance(False, 0.0, zeros(n))
    radau.increments = zero_rows(3, n)
    radau.weights = zeros(n)
    radau.error = zeros(size)
    radau.combined = zeros(n)
    radau.moved = zeros(n)
    radau.load = zeros(3 * size)
    radau.Y = zeros(3 * size)
    return radau


@kernel
def reset(radau: RadauState, new_state: bool, new_force: bool) -> None:
    if new_state:
        radau.has_previous = False
    if new_force:
        radau.decoupled.rate = 1.0


@kernel
def prepare(radau: RadauState, tau: float) -> int:
    return OK  # the factors depend on the state too


@kernel
def _pose(stages: Stages, t: float, tau: float, U: Vector, e: Vector) -> None:
    start = stages.start
    stages.h = tau
    for k in range(U.size):
        start[k] = U[k] + e[k] if e.size else U[k]
    for i in range(3):
        stages.times[i] = t + C[i] * tau


@kernel
def _combine_stored(radau: RadauState, record: Matrix) -> None:
    """As the estimate combines the increments of the states, but those of what they store."""
    stages = radau.stages
    store_stages(stages, flat(record[:3]))
    clear(radau.combined)
    for i in range(3):
        stored = stages.stored[i * record.shape[1] :]
        for k in range(radau.problem.n):
            radau.combined[k] += ERROR[i] * (stored[k] - stages.stored_start[k])


@kernel
def _estimate_error(
    radau: RadauState, tolerance: Tolerance, t: float, tau: float, U: Vector, record: Matrix
) -> float:
    """The distance to a solution of order 3, damped as the step damps a stiff mode."""
    n = U.size
    V = record[2, :n]
    has_storage = radau.problem.matrices.has_storage
    Z = radau.increments
    error = radau.error
    for k in range(n):
        radau.combined[k] = ERROR[0] * Z[0, k] + ERROR[1] * Z[1, k] + ERROR[2] * Z[2, k]
        radau.moved[k] = U[k]
    if has_storage:
        _combine_stored(radau, record)

    # A very stiff mode needs a second pass, in the first step and after a rejected one. But a
    # ladder starts with a long step, where that would hide a fast mode that grows or oscillates.
    follows_accepted_step = radau.has_previous and radau.previous_t != t
    enters_ladder = radau.decoupled.is_sparse and t == 0
    size = 0.0
    for _ in range(2):
        net_force(radau.problem, t, radau.moved, error)
        for k in range(error.size):
            error[k] = tau * error[k] if k < n else 0.0
        multiply(1.0, radau.problem.matrices.M, radau.combined, error)
        solve_real(radau.decoupled, error)
        if has_storage:
            return error_norm_with_storage(radau.decoupled, tolerance, error, U, V)
        size = error_norm(tolerance, error, U, V)
        if size < 1 or follows_accepted_step or enters_ladder:
            break
        add(1.0, error[:n], radau.moved)
    return size


@inline_kernel
def _finish(radau: RadauState, record: Matrix, V: Vector) -> None:
    n = V.size
    start = radau.stages.start
    for i in range(3):
        stage = record[i]
        increment = radau.increments[i]
        for k in range(n):
            increment[k] = stage[k] - start[k]
    for k in range(n):
        V[k] = record[2, k]


@kernel
def step(
    radau: RadauState,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> tuple[int, float]:
    stages = radau.stages
    _pose(stages, t, tau, U, e)
    for i in range(3):
        target(radau.problem, stages.times[i], stages.targets[i])
    if radau.problem.matrices.has_storage:
        widen_tolerance(stages, tolerance, U, radau.tolerance)
        tolerance = radau.tolerance
    if not solve_stages(radau, tolerance, t, tau, U, record):
        return NO_ROOT, math.inf

    _finish(radau, record, V)
    error = _estimate_error(radau, tolerance, t, tau, U, record) if tolerance.is_adaptive else 0.0
    note_factors(radau.decoupled, record)
    radau.has_previous = True
    radau.previous_t = t
    radau.previous_tau = tau
    return OK, error


@kernel
def pullback(
    radau: RadauState,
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
    stages = radau.stages
    size = record.shape[1]
    X = flat(record[:3])
    _pose(stages, t, tau, U, e)
    assign(1.0, bar, radau.load[2 * size :])  # the rest of it stays zero
    if not solve_adjoint_stages(radau, tolerance, record):
        return NO_ROOT

    clear(bar)
    stages_pullback(stages, timing, X, radau.Y, bar)
    for i in range(3):
        g_bar = radau.Y[i * size + U.size :]
        credit_time(timing, C[i], target_pullback(radau.problem, stages.times[i], g_bar))
    if e_bar.size:
        add(1.0, bar, e_bar)
    return OK


class Radau(AdaptiveScheme):
    """Radau IIA: order 5 and L-stable, for stiff problems and for algebraic equations.

    `Radau()` chooses its steps by `rtol` and `atol`. It also takes `dt` or `grid`.
    """

    order = 5
    method = Method(setup, reset, prepare, step, pullback, implicit=True, algebraic=True)
    storage_method = method
