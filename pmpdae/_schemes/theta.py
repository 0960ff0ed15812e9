"""The θ-methods: implicit Euler (θ = 1), its semi-implicit form, and the midpoint rule (θ = ½).

    M (V − U − e) + τ (A W + Bᵀμ) = τ f(t + θτ, W),    B V = g(t + τ),    W = U + θ (V − U)

Multiplied by θ, this is one saddle-point system for the stage W, with h = θτ:

    (M + h A) W + Bᵀν = M (U + θ e) + h f,    B W = θ g(t + τ) + (1 − θ) B U
"""

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.saddle import (
    WITH_A,
    Saddle,
    accumulate_saddle,
    factor_saddle,
    new_saddle,
)
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, scatter_probe
from pmpdae._kernels.linking import (
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    missing,
    struct,
)
from pmpdae._kernels.method import Method, Timing, Tolerance, Traits, credit_time
from pmpdae._kernels.nonlinear.guards import Guards, nears_pole, new_guards
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.newton import growth_of, newton
from pmpdae._kernels.nonlinear.stages import Stages, new_stages
from pmpdae._kernels.nonlinear.sweeps import Sweeps, forget_steps, new_sweeps, sweep
from pmpdae._kernels.problem import (
    Problem,
    force,
    force_pullback,
    target,
    target_pullback,
)
from pmpdae._kernels.status import NO_ROOT, OK, SINGULAR_STEP
from pmpdae._schemes import storing_euler
from pmpdae._schemes.base import Scheme

# The power method that looks for a growing mode. The first iterates are still the probe's. Among
# thousands of entries some alternate by chance, and a growing mode goes on with it at one ratio.
FIRST_TELLING_ITERATE = 2
SUSPECTING_ITERATES = 5
CONFIRMING_ITERATES = 9
STEADY_RATIO = 0.01


@struct
class Theta:
    problem: Problem
    saddle: Saddle  # of M + h A
    may_grow: bool  # whether A has a mode that grows too fast for the step
    guards: Guards  # missing if f has nothing to guard

    forward: Sweeps
    backward: Sweeps
    stages: Stages  # made when Newton's method is first needed

    load: Vector  # scratch
    y: Vector
    iterates: Matrix


_blank_theta = blank(Theta)


@allocating_kernel
def setup(problem: Problem, traits: Traits) -> Theta:
    size = problem.n + problem.m
    own = _blank_theta()
    own.problem = problem
    own.saddle = new_saddle(problem.matrices, 1, WITH_A)
    if problem.routines.guards:
        own.guards = new_guards(problem)
    own.forward = new_sweeps(problem, own.saddle, False)
    own.backward = new_sweeps(problem, own.saddle, True)
    own.load = zeros(size)
    own.y = zeros(size)
    own.iterates = zero_rows(CONFIRMING_ITERATES, size)
    traits.record_rows = 1
    traits.lift = own.saddle
    return own


@kernel
def reset(own: Theta, new_state: bool, new_force: bool) -> None:
    if new_state:
        forget_steps(own.forward)
    if new_force:
        forget_steps(own.backward)


@kernel
def _continue_powers(own: Theta, first: int, stop: int) -> None:
    """Each iterate is (M + h A)⁻¹M times the one before."""
    for k in range(first, stop):
        clear(own.iterates[k])
        multiply(1.0, own.problem.matrices.M, own.iterates[k - 1], own.iterates[k])
        solve(own.saddle.factors, own.iterates[k], False)


@kernel
def _keeps_alternating(x: Matrix, i: int) -> bool:
    for k in range(FIRST_TELLING_ITERATE + 1, CONFIRMING_ITERATES):
        if not x[k - 1, i] * x[k, i] < 0:
            return False
    return abs(x[-1, i] * x[-3, i] / x[-2, i] ** 2 - 1) < STEADY_RATIO


@kernel
def _has_growing_mode(own: Theta) -> bool:
    n = own.problem.n
    x = own.iterates
    scatter_probe(x[0])
    _continue_powers(own, 1, SUSPECTING_ITERATES)
    k = FIRST_TELLING_ITERATE
    if growth_of(x[k][:n], x[k + 1], x[k + 2]) == 0:
        return False
    _continue_powers(own, SUSPECTING_ITERATES, CONFIRMING_ITERATES)
    for i in range(n):
        if _keeps_alternating(x, i):
            return True
    return False


@kernel
def _prepare(own: Theta, h: float, explicit: bool) -> int:
    """With f, the equations may well be regular and stable where M + h A is not."""
    leans_on_f = own.problem.is_nonlinear and not explicit
    if not factor_saddle(own.saddle, 1.0, h):
        own.may_grow = True
        return OK if leans_on_f and own.problem.index else SINGULAR_STEP
    own.may_grow = _has_growing_mode(own)
    return NO_ROOT if own.may_grow and not leans_on_f else OK


@allocating_kernel
def _pose(own: Theta, t: float) -> None:
    """Hand the equation over to Newton's method."""
    if missing(own.stages):
        own.stages = new_stages(own.problem, 1, True)
    own.stages.weights[0] = 1.0
    own.stages.h = own.saddle.beta
    own.stages.times[0] = t


@kernel
def _solve_by_newton(own: Theta, theta: float, t: float, U: Vector, e: Vector, W: Vector) -> bool:
    _pose(own, t)
    stages = own.stages
    assign(1.0, U, stages.start)
    add(theta, e, stages.start)
    assign(1.0, own.load[U.size :], stages.targets[0])
    own.forward.known = 0
    return newton(stages, U, W) == OK


@inline_kernel
def _solve_by_sweeps(own: Theta, t: float, U: Vector, W: Vector) -> bool:
    if own.may_grow or not sweep(own.forward, t, own.load, U, W):
        return False
    return not nears_pole(own.guards, t, U, W)


def theta_method(theta: float, *, explicit: bool = False) -> Method:
    """The kernels for this θ. If `explicit`, f is taken at the step's start."""
    fraction = 0.0 if explicit else theta  # of the step, at which f is taken

    @kernel
    def prepare(own: Theta, tau: float) -> int:
        return _prepare(own, theta * tau, explicit)

    @kernel
    def step(
        own: Theta,
        tolerance: Tolerance,
        t: float,
        tau: float,
        U: Vector,
        e: Vector,
        V: Vector,
        record: Matrix,
    ) -> tuple[int, float]:
        problem = own.problem
        matrices = problem.matrices
        n = problem.n
        load = own.load
        W = record[0]
        time = t + fraction * tau

        clear(load[:n])
        multiply(1.0, matrices.M, U, load)
        if e.size:
            multiply(theta, matrices.M, e, load)
        target(problem, t + tau, load[n:])
        if theta < 1.0 and problem.m:
            assign(theta, load[n:], load[n:])
            multiply(1.0 - theta, matrices.B, U, load[n:])

        if explicit or not problem.is_nonlinear:
            force(problem, time, U, W)
            add(own.saddle.beta, W[:n], load)
            assign(1.0, load, W)
            solve(own.saddle.factors, W, False)
        elif not (_solve_by_sweeps(own, time, U, W) or _solve_by_newton(own, theta, time, U, e, W)):
            return NO_ROOT, 0.0
        for i in range(n):
            V[i] = (W[i] - (1.0 - theta) * U[i]) * (1.0 / theta)
        return OK, 0.0

    @kernel
    def pullback(
        own: Theta,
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
        problem = own.problem
        matrices = problem.matrices
        n = problem.n
        load = own.load
        W = record[0]
        time = t + fraction * tau
        argument = U if explicit else W[:n]

        y = own.y  # the cotangent of the system's right side
        assign(1.0 / theta, bar, load)
        clear(load[n:])
        if explicit or not problem.is_nonlinear:
            assign(1.0, load, y)
            solve(own.saddle.factors, y, True)
        elif own.may_grow or not sweep(own.backward, time, load, W, y):
            _pose(own, time)
            own.backward.known = 0
            if not solve_adjoint(own.stages, W, load, y):
                return NO_ROOT
        accumulate_saddle(own.saddle, y, W)
        if timing.wanted:
            force(problem, time, argument, load)
            multiply(-1.0, matrices.A, W, load)
            timing.tau_bar += theta * dot(load[:n], y)

        assign(1.0 - 1.0 / theta, bar, bar)
        multiply_transposed(1.0, matrices.M, y, bar)
        if matrices.M.bar.size:
            accumulate(1.0, matrices.M, y, U)
            if e.size:
                accumulate(theta, matrices.M, y, e)
        if e_bar.size:
            multiply_transposed(theta, matrices.M, y, e_bar)
        if theta < 1.0 and problem.m:
            multiply_transposed(1.0 - theta, matrices.B, y[n:], bar)
            accumulate(1.0 - theta, matrices.B, y[n:], U)
            assign(theta, y[n:], y[n:])
        credit_time(timing, 1.0, target_pullback(problem, t + tau, y[n:]))
        assign(own.saddle.beta, y[:n], y)
        credit_time(timing, fraction, force_pullback(problem, time, argument, y, bar))
        return OK

    algebraic = theta == 1 and not explicit
    kernels = setup, reset, prepare, step, pullback
    return Method(*kernels, implicit=not explicit, algebraic=algebraic, interpolates=True)


class ImplicitEuler(Scheme):
    """Implicit Euler: order 1 and L-stable, also for a stiff `f` and for algebraic equations."""

    order = 1
    method = theta_method(1.0)
    storage_method = storing_euler.METHOD


class SemiImplicitEuler(Scheme):
    """Euler, implicit in `A` and explicit in `f`: order 1, one solve a step, for a mild `f`."""

    order = 1
    method = theta_method(1.0, explicit=True)


class Midpoint(Scheme):
    """The implicit midpoint rule: order 2 and A-stable. Stiff modes oscillate, barely damped."""

    order = 2
    method = theta_method(0.5)
