"""The pullbacks of a step, and of the states within it."""

import math

from pmpdae._kernels.linear.saddle import accumulate_saddle
from pmpdae._kernels.linear.shifted import LIMIT
from pmpdae._kernels.linear.sparse import accumulate
from pmpdae._kernels.linear.vectors import add, assign, bounded, dot
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    flat,
    inline_kernel,
    kernel,
    on_stack,
    sized_kernel,
)
from pmpdae._kernels.method import Timing, Tolerance, credit_time
from pmpdae._kernels.problem import (
    Problem,
    force_pullback,
    net_force,
    target_pullback,
)
from pmpdae._kernels.status import OK
from pmpdae._schemes.dormand_prince.forward import dense_state, load_start, weights_at
from pmpdae._schemes.dormand_prince.operators import (
    flush_gradient,
    solve_with_mass,
    subtract_constraint,
    subtract_outer,
    subtract_stiffness,
)
from pmpdae._schemes.dormand_prince.state import Explicit, drop_seeds
from pmpdae._schemes.dormand_prince.tableau import (
    DEGREE,
    DENSE,
    DENSE_STAGES,
    LAST,
    ROWS,
    STAGES,
    TABLEAU,
    C,
)


@inline_kernel
def _wants_mass_gradient(problem: Problem) -> bool:
    return problem.matrices.M.bar.size > 0 or problem.matrices.B.bar.size > 0


@kernel
def _accumulate_mass(own: Explicit, y: Vector, W: Vector) -> None:
    """For the solve that gave W − S, whose right side has the cotangent y."""
    assign(1.0, W, own.scratch)
    add(-1.0, own.start, own.scratch)
    accumulate_saddle(own.problem.mass, y, own.scratch)


@inline_kernel
def _mass_pullback(few: int, own: Explicit, t: float, W: Vector, y: Vector) -> float:
    """Turn the cotangent of W − S into that of the right side. Returns the gradient of t."""
    problem = own.problem
    solve_with_mass(few, own.operators, True, y)
    if _wants_mass_gradient(problem):
        _accumulate_mass(own, y, W)
    for k in range(few or y.size):
        own.pinned_bar[k] += y[k]
    return target_pullback(problem, t, y[problem.n :])


@kernel
def _power(own: Explicit, t: float, W: Vector, F_bar: Vector) -> float:
    """F̄ᵀF, with F evaluated again."""
    net_force(own.problem, t, W, own.scratch)
    return dot(F_bar[: own.problem.n], own.scratch)


@inline_kernel
def _force_pullback(
    few: int,
    own: Explicit,
    timing: Timing,
    i: int,
    t: float,
    tau: float,
    record: Matrix,
) -> None:
    """Pull the later stages back through the force of stage i, into its row of `stage_bars`."""
    problem = own.problem
    size = few or own.start.size
    Y = flat(own.stage_bars)
    W = record[ROWS[i]]
    F_bar = own.force_bar
    y = own.stage_bars[i]
    time = t + C[i] * tau
    for k in range(size):
        total = own.force_seeds[i, k]
        for j in range(LAST, i, -1):
            total += tau * TABLEAU[j, i] * Y[j * size + k]
        F_bar[k] = total
    if i != LAST:
        for k in range(size):
            y[k] = 0.0

    time_bar = force_pullback(problem, time, W, F_bar, y)
    if own.stiffness_bar.size:
        subtract_stiffness(few, own.operators, True, F_bar, y)
        if problem.matrices.A.bar.size:
            subtract_outer(few, problem.matrices.A, own.stiffness_bar, F_bar, W)
    if timing.wanted:
        credit_time(timing, C[i], time_bar)
        timing.tau_bar += _power(own, time, W, F_bar) / tau


@inline_kernel
def _solve_pullback(
    few: int,
    own: Explicit,
    timing: Timing,
    i: int,
    t: float,
    tau: float,
    record: Matrix,
    start_bar: Vector,
) -> None:
    """Turn the cotangent of stage i into that of its right side, and add to that of S."""
    y = own.stage_bars[i]
    for k in range(few or y.size):
        y[k] = bounded(y[k])
        start_bar[k] += y[k]
    if not own.problem.is_plain:
        time_bar = _mass_pullback(few, own, t + C[i] * tau, record[ROWS[i]], y)
        if timing.wanted:
            credit_time(timing, C[i], time_bar)


@sized_kernel(LIMIT)
def _dense_stages_pullback(
    size: int, own: Explicit, timing: Timing, t: float, tau: float, record: Matrix
) -> None:
    """Of the stages that only readings need, and of the last force."""
    few = FIXED
    size = few or own.start.size
    for i in range(DENSE_STAGES - 1, LAST - 1, -1):
        _force_pullback(few, own, timing, i, t, tau, record)
        if i == LAST:
            break
        _solve_pullback(few, own, timing, i, t, tau, record, own.start_seed)
        for j in range(STAGES):
            for k in range(size):
                own.force_seeds[j, k] += tau * TABLEAU[i, j] * own.stage_bars[i, k]


@sized_kernel(LIMIT)
def _pullback(
    size: int,
    own: Explicit,
    timing: Timing,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
) -> None:
    few = FIXED
    problem = own.problem
    size = few or own.start.size
    if not problem.is_plain and _wants_mass_gradient(problem):
        load_start(few, own, U, e)
    start_bar = own.start_seed
    for k in range(size):
        own.stage_bars[LAST, k] = bar[k] if k < bar.size else 0.0

    if own.has_readings:
        _dense_stages_pullback(own.operators.size, own, timing, t, tau, record)
    _solve_pullback(few, own, timing, LAST, t, tau, record, start_bar)
    _force_pullback(few, own, timing, 5, t, tau, record)
    _solve_pullback(few, own, timing, 5, t, tau, record, start_bar)
    _force_pullback(few, own, timing, 4, t, tau, record)
    _solve_pullback(few, own, timing, 4, t, tau, record, start_bar)
    _force_pullback(few, own, timing, 3, t, tau, record)
    _solve_pullback(few, own, timing, 3, t, tau, record, start_bar)
    _force_pullback(few, own, timing, 2, t, tau, record)
    _solve_pullback(few, own, timing, 2, t, tau, record, start_bar)
    _force_pullback(few, own, timing, 1, t, tau, record)
    _solve_pullback(few, own, timing, 1, t, tau, record, start_bar)
    _force_pullback(few, own, timing, 0, t, tau, record)
    if e.size:
        _solve_pullback(few, own, timing, 0, t, tau, record, start_bar)
    else:
        for k in range(size):
            start_bar[k] += bounded(own.stage_bars[0, k])

    if problem.m:
        subtract_constraint(few, own.operators, True, own.pinned_bar, start_bar)
        if problem.matrices.B.bar.size:
            accumulate(-1.0, problem.matrices.B, own.pinned_bar[problem.n :], own.start)
        for k in range(size):
            own.pinned_bar[k] = 0.0
    if problem.matrices.A.bar.size:
        flush_gradient(few, problem.matrices.A, own.stiffness_bar)
    for k in range(bar.size):
        bar[k] = start_bar[k]
    for k in range(size):
        start_bar[k] = 0.0
    if own.has_readings:
        timing.t_bar += own.t_seed
        timing.tau_bar += own.tau_seed
        drop_seeds(own)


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
    _pullback(own.operators.size, own, timing, t, tau, U, e, record, bar)
    if e_bar.size:
        add(1.0, bar, e_bar)
    return OK


@kernel
def _find_forces_again(own: Explicit, t: float, tau: float, U: Vector, record: Matrix) -> None:
    own.start_time = own.end_time = math.nan
    load_start(0, own, U, U[:0])
    for i in range(DENSE_STAGES):
        net_force(own.problem, t + C[i] * tau, record[ROWS[i]], own.forces[i])


@kernel
def _dense_rate(own: Explicit, theta: float, y: Vector) -> float:
    """Σⱼ bⱼ'(θ) yᵀFⱼ"""
    total = 0.0
    for j in range(DENSE_STAGES):
        slope = 0.0
        for k in range(DEGREE, 0, -1):
            slope = theta * slope + k * DENSE[j, k - 1]
        total += slope * dot(y, own.forces[j])
    return total


@sized_kernel(LIMIT)
def _dense_pullback(
    size: int,
    own: Explicit,
    timing: Timing,
    t: float,
    tau: float,
    theta: float,
    U: Vector,
    record: Matrix,
    bar: Vector,
) -> float:
    few = FIXED
    problem = own.problem
    size = few or own.start.size
    weights = on_stack(DENSE_STAGES)
    weights_at(theta, weights)
    y = own.force_bar
    for k in range(size):
        y[k] = bar[k] if k < bar.size else 0.0
        own.start_seed[k] += y[k]

    needs_reading = not problem.is_plain and _wants_mass_gradient(problem)
    if timing.wanted or needs_reading:
        _find_forces_again(own, t, tau, U, record)
    time_bar = 0.0
    if not problem.is_plain:
        W = own.end
        if needs_reading:
            dense_state(own.operators.size, own, t, tau, theta, W)
        time_bar = _mass_pullback(few, own, t + theta * tau, W, y)

    own.has_readings = True
    for j in range(DENSE_STAGES):
        for k in range(size):
            own.force_seeds[j, k] += tau * weights[j] * y[k]
    if timing.wanted:  # θ is the reading's time less t, over τ
        rate = _dense_rate(own, theta, y)
        own.t_seed -= rate
        own.tau_seed -= theta * rate
        time_bar += rate
    return time_bar


@kernel
def dense_pullback(
    own: Explicit,
    timing: Timing,
    t: float,
    tau: float,
    theta: float,
    U: Vector,
    record: Matrix,
    bar: Vector,
) -> float:
    return _dense_pullback(own.operators.size, own, timing, t, tau, theta, U, record, bar)
