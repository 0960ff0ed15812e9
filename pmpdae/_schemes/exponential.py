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
from pmpdae._kernels.linear.memory import zero_rows, zeros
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
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, blank, kernel, struct
from pmpdae._kernels.method import Method, Timing, Tolerance, Traits, credit_time
from pmpdae._kernels.problem import Problem, force, force_pullback, target, target_pullback
from pmpdae._kernels.status import OK, SINGULAR_STEP, WILD_SPECTRUM
from pmpdae._schemes.base import Scheme
from pmpdae._schemes.slopes import end_slopes, end_slopes_pullback

# Rows of a step's record. Those of each `evolve` follow.
SLOPE, SLOPE_CHANGE, SECANTS, MOVE, EULER, NOISE, END, EVOLVE = range(8)

LARGEST_LIFT = 200.0  # A's B⁻ may be this much larger than the other
REMEMBERED_LENGTHS = 32  # finding the substeps anew costs as much as a few steps
SERIES_ROWS = 6  # of scratch, that `evolve` and its pullback take


@struct
class Exponential:
    problem: Problem
    traits: Traits
    shifted: Saddle  # of M + γhA, for a substep h
    lift: Saddle  # defines B⁻
    substeps: int

    # The substeps that earlier lengths of step took, since the matrices were at this version.
    version: int
    lengths: Vector
    counts: Vector
    entries: int

    # Scratch. In the pullback, the first three hold the cotangents of their own.
    f: Vector
    F: Vector
    g: Vector
    spare: Vector
    y: Vector
    slope_change_bar: Vector
    spare_g: Vector
    series: Matrix


_blank_exponential = blank(Exponential)


@allocating_kernel
def setup(problem: Problem, traits: Traits) -> Exponential:
    n = problem.n
    m = problem.m
    own = _blank_exponential()
    own.problem = problem
    own.traits = traits
    own.shifted = new_saddle(problem.matrices, 1, WITH_A)
    own.lift = traits.lift = new_saddle(problem.matrices, 1, WITH_A) if m else own.shifted
    own.lengths = zeros(REMEMBERED_LENGTHS)
    own.counts = zeros(REMEMBERED_LENGTHS)
    own.f = zeros(n)
    own.F = zeros(n)
    own.g = zeros(m)
    own.spare = zeros(n)
    own.y = zeros(n + m)
    own.slope_change_bar = zeros(m)
    own.spare_g = zeros(m)
    own.series = zero_rows(SERIES_ROWS, n + m)
    return own


@kernel
def reset(own: Exponential, new_state: bool, new_force: bool) -> None:
    """It keeps nothing from step to step."""


@kernel
def _lift_size(saddle: Saddle, x: Vector) -> float:
    """The size of B⁻B times a probe. x is scratch."""
    n = saddle.matrices.n
    clear(x)
    scatter_probe(x[:n])
    multiply(1.0, saddle.matrices.B, x, x[n:])
    clear(x[:n])
    solve(saddle.factors, x, False)
    return largest(x[:n])


@kernel
def _choose_lift(own: Exponential) -> bool:
    """Once for all steps, whatever their lengths."""
    lift = own.lift
    beta = GAMMA * own.problem.typical_step
    if lift.version == own.problem.matrices.version:
        return lift.regular
    if factor_saddle(lift, 0.0, 1.0):
        if not factor_saddle(own.shifted, 1.0, beta):
            return True
        # Near a singular A its B⁻ is huge, and the scheme's error grows with it.
        if _lift_size(lift, own.y) < LARGEST_LIFT * _lift_size(own.shifted, own.y):
            return True
    return factor_saddle(lift, 1.0, beta)


@kernel
def _find_substeps(shifted: Saddle, tau: float) -> int:
    """The fewest for which the series converges, or 0."""
    substeps = fewest_substeps(shifted, tau)
    while substeps <= MOST_SUBSTEPS:
        factor_saddle(shifted, 1.0, GAMMA * tau / substeps)
        if is_tame(shifted):
            return substeps
        substeps *= 2
    return 0


@kernel
def _substeps(own: Exponential, tau: float) -> int:
    if own.version != own.problem.matrices.version:
        own.version = own.problem.matrices.version
        own.entries = 0
    for k in range(min(own.entries, REMEMBERED_LENGTHS)):
        if own.lengths[k] == tau:
            return int(own.counts[k])
    place = own.entries % REMEMBERED_LENGTHS
    own.entries += 1
    own.lengths[place] = tau
    own.counts[place] = _find_substeps(own.shifted, tau)
    return int(own.counts[place])


@kernel
def _prepare(own: Exponential, tau: float, stages: int) -> int:
    if own.problem.m and not _choose_lift(own):
        return SINGULAR_STEP
    own.substeps = _substeps(own, tau)
    if not own.substeps:
        return WILD_SPECTRUM
    factor_saddle(own.shifted, 1.0, GAMMA * tau / own.substeps)
    own.traits.record_rows = EVOLVE + stages * own.substeps * SUBSTEP_ROWS
    return OK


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
def _euler_stage(
    own: Exponential, t: float, tau: float, U: Vector, Y: Vector, record: Matrix
) -> None:
    """It leaves f(t, U) and g(t + τ) in the scratch of their names."""
    problem = own.problem
    n = problem.n
    force(problem, t, U, own.f)
    assign(1.0, own.f, own.F)
    multiply(-1.0, problem.matrices.A, U, own.F)
    if problem.m:
        target(problem, t + tau, own.g)
        first = record[SLOPE][n:]
        change = record[SLOPE_CHANGE][n:]
        end_slopes(problem, t, tau, own.g, first, change, record[SECANTS], own.spare_g)
        _subtract_lifted(own.lift, record[SLOPE], own.F)
    assign(1.0, U, Y)
    clear(own.spare)
    evolve(own.shifted, own.substeps, own.F, own.spare, Y, record[EVOLVE:], own.series)
    if problem.m:
        project(own.lift, own.g, Y, record[MOVE])
    assign(1.0, Y, record[EULER])


@kernel
def _second_stage(own: Exponential, end: float, V: Vector, record: Matrix) -> None:
    """From Y in V."""
    problem = own.problem
    force(problem, end, V, own.F)
    add(-1.0, own.f, own.F)
    if problem.m:
        _subtract_lifted(own.lift, record[SLOPE_CHANGE], own.F)
        multiply(-1.0, problem.matrices.A, record[MOVE], own.F)
    clear(own.spare)
    rows = record[EVOLVE + own.substeps * SUBSTEP_ROWS :]
    evolve(own.shifted, own.substeps, own.spare, own.F, V, rows, own.series)


@kernel
def _second_stage_pullback(
    own: Exponential, timing: Timing, end: float, record: Matrix, bar: Vector
) -> None:
    """It leaves the cotangent of the projection's move in `own.spare`."""
    problem = own.problem
    A = problem.matrices.A
    F_bar = own.F
    rows = record[EVOLVE + own.substeps * SUBSTEP_ROWS :]
    evolve_pullback(own.shifted, own.substeps, bar, own.spare, F_bar, rows, own.series)
    add(-1.0, F_bar, own.f)
    credit_time(timing, 1.0, force_pullback(problem, end, record[EULER], F_bar, bar))
    clear(own.spare)
    if problem.m:
        _subtract_lifted_pullback(own.lift, record[SLOPE_CHANGE], F_bar, own.y)
        assign(1.0, own.y[problem.n :], own.slope_change_bar)
        multiply_transposed(-1.0, A, F_bar, own.spare)
        accumulate(-1.0, A, F_bar, record[MOVE])


@kernel
def _euler_stage_pullback(
    own: Exponential, timing: Timing, t: float, tau: float, U: Vector, record: Matrix, bar: Vector
) -> None:
    problem = own.problem
    A = problem.matrices.A
    F_bar = own.F
    g_bar = own.g
    if problem.m:  # the move reaches V as a term of F too, but that does not pass on to U
        move_bar = own.spare
        add(1.0, move_bar, bar)
        project_pullback(own.lift, record[EULER], record[MOVE], bar, g_bar, own.y)
        add(-1.0, move_bar, bar)

    evolve_pullback(own.shifted, own.substeps, bar, F_bar, own.spare, record[EVOLVE:], own.series)
    if problem.m:
        _subtract_lifted_pullback(own.lift, record[SLOPE], F_bar, own.y)
        first_bar = own.y[problem.n :]
        change_bar = own.slope_change_bar
        secants = record[SECANTS]
        end_slopes_pullback(
            problem, timing, t, tau, secants, first_bar, change_bar, g_bar, own.spare_g
        )
        credit_time(timing, 1.0, target_pullback(problem, t + tau, g_bar))
    multiply_transposed(-1.0, A, F_bar, bar)
    accumulate(-1.0, A, F_bar, U)
    add(1.0, F_bar, own.f)
    credit_time(timing, 0.0, force_pullback(problem, t, U, own.f, bar))


def exponential_method(stages: int) -> Method:
    @kernel
    def prepare(own: Exponential, tau: float) -> int:
        return _prepare(own, tau, stages)

    @kernel
    def step(
        own: Exponential,
        tolerance: Tolerance,
        t: float,
        tau: float,
        U: Vector,
        e: Vector,
        V: Vector,
        record: Matrix,
    ) -> tuple[int, float]:
        _euler_stage(own, t, tau, U, V, record)
        if stages == 2:
            _second_stage(own, t + tau, V, record)
        if e.size:
            add(1.0, e, V)
            if own.problem.m:
                project(own.lift, own.g, V, record[NOISE])
                assign(1.0, V, record[END])
        return OK, 0.0

    @kernel
    def pullback(
        own: Exponential,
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
        for cotangent in own.f, own.g, own.spare, own.slope_change_bar:
            clear(cotangent)
        own.shifted.beta_bar = 0.0 if timing.wanted else math.nan

        if e.size and own.problem.m:
            project_pullback(own.lift, record[END], record[NOISE], bar, own.g, own.y)
        if e_bar.size:
            add(1.0, bar, e_bar)
        if stages == 2:
            _second_stage_pullback(own, timing, t + tau, record, bar)
        _euler_stage_pullback(own, timing, t, tau, U, record, bar)
        if timing.wanted:
            timing.tau_bar += own.shifted.beta_bar * GAMMA / own.substeps
        return OK

    return Method(setup, reset, prepare, step, pullback, interpolates=True, uses_slope=True)


class ExponentialEuler(Scheme):
    """Exponential Euler: order 1, exact in `A` and explicit in `f`."""

    order = 1
    method = exponential_method(1)


class ExponentialRK2(Scheme):
    """The two-stage exponential Runge–Kutta method: order 2, exact in `A`, explicit in `f`."""

    order = 2
    method = exponential_method(2)
