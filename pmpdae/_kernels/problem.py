"""The problem in numbers, and calls to its functions. Schemes and loops only read it.

Kernels count time from t0, so that a late origin costs no digits.
"""

from pmpdae._kernels.contract import Routines
from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.saddle import MASS_ALONE, Matrices, Saddle, factor_saddle, new_saddle
from pmpdae._kernels.linear.sparse import Sparse, multiply
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import (
    Indices,
    Integers,
    Vector,
    allocating_kernel,
    indirect,
    inline_kernel,
    kernel,
    missing,
    struct,
)

EPSILON = 2.0**-52
FEW_STATES = 8  # up to so many get code of their own size


@struct
class Captured:
    """The values that the functions close over, flattened, and their gradients."""

    parameters: Vector
    data: Vector
    integers: Integers
    modes: Vector  # the branch that each switch is held on; the switches set them
    parameters_bar: Vector
    data_bar: Vector
    modes_bar: Vector
    t_bar: float


@struct
class Colouring:
    """The rows of a Jacobian in groups that share no column, so that one pullback finds each."""

    starts: Indices  # of each colour, in `rows`
    rows: Indices
    seed: Vector  # scratch, which is zero between calls
    product: Vector  # scratch


@struct
class Storage:
    S: Sparse  # ∂s/∂u, at the state where it was last found
    colouring: Colouring


@struct
class Problem:
    n: int
    m: int
    matrices: Matrices
    routines: Routines
    captured: Captured
    colouring: Colouring
    storage: Storage  # missing without one
    t0: float
    time_rate: float  # 1, or 0 to hold the forcing at t0
    typical_step: float
    is_nonlinear: bool  # whether f uses the state, or there is storage
    f_is_local: bool  # whether the pattern J holds all of its Jacobian
    index: int  # of the algebraic equations, or 0 without any
    is_plain: bool  # M is the identity, and there is no B and no storage
    mass: Saddle  # the factors of M on ker B, made on first use


@indirect
def _value(cell: int, t: float, u: Vector, captured: Captured, out: Vector) -> None: ...


@indirect
def _pullback(
    cell: int, t: float, u: Vector, captured: Captured, y: Vector, u_bar: Vector
) -> None: ...


@inline_kernel
def evaluate_whole(problem: Problem, cell: int, t: float, x: Vector, out: Vector) -> None:
    """For a function whose vector x is no state."""
    _value(cell, problem.t0 + problem.time_rate * t, x, problem.captured, out)


@inline_kernel
def evaluate(problem: Problem, cell: int, t: float, u: Vector, out: Vector) -> None:
    evaluate_whole(problem, cell, t, u[: problem.n], out)


@inline_kernel
def pull_whole(problem: Problem, cell: int, t: float, x: Vector, y: Vector, x_bar: Vector) -> float:
    """For a function whose vector x is no state."""
    if not cell:
        return 0.0
    captured = problem.captured
    captured.t_bar = 0.0
    time = problem.t0 + problem.time_rate * t
    _pullback(cell, time, x, captured, y, x_bar)
    return problem.time_rate * captured.t_bar


@inline_kernel
def pull(problem: Problem, cell: int, t: float, u: Vector, y: Vector, u_bar: Vector) -> float:
    """Run a pullback, if there is one, and return the gradient of t."""
    return pull_whole(problem, cell, t, u[: problem.n], y, u_bar[: problem.n])


@inline_kernel
def force(problem: Problem, t: float, u: Vector, out: Vector) -> None:
    """out[:n] = f(t, u)"""
    if problem.routines.f:
        evaluate(problem, problem.routines.f, t, u, out[: problem.n])
    else:
        clear(out[: problem.n])


@inline_kernel
def net_force(problem: Problem, t: float, u: Vector, out: Vector) -> None:
    """out[:n] = f(t, u) − A u"""
    force(problem, t, u, out)
    if problem.matrices.A.values.size:
        multiply(-1.0, problem.matrices.A, u, out)


@inline_kernel
def force_pullback(problem: Problem, t: float, u: Vector, y: Vector, u_bar: Vector) -> float:
    """Pull y back through f, and return the gradient of t.

    It adds to u_bar for an explicit scheme only: an implicit one has that in its matrix.
    """
    return pull(problem, problem.routines.f_pullback, t, u, y[: problem.n], u_bar)


@inline_kernel
def force_state_pullback(problem: Problem, t: float, u: Vector, y: Vector, out: Vector) -> None:
    """out[:n] = (∂f/∂u)ᵀ y"""
    if problem.routines.f_state_pullback:
        pull(problem, problem.routines.f_state_pullback, t, u, y[: problem.n], out)
    else:
        clear(out[: problem.n])


@inline_kernel
def target(problem: Problem, t: float, out: Vector) -> None:
    """out[:m] = g(t)"""
    if problem.routines.g:
        evaluate(problem, problem.routines.g, t, out[:0], out[: problem.m])
    elif problem.m:
        clear(out[: problem.m])


@inline_kernel
def target_pullback(problem: Problem, t: float, y: Vector) -> float:
    """Pull y back through g, and return the gradient of t."""
    return pull(problem, problem.routines.g_pullback, t, y[:0], y[: problem.m], y[:0])


@kernel
def slope(problem: Problem, t: float, out: Vector) -> None:
    """out[:m] = ġ(t)"""
    if problem.routines.slope and problem.time_rate:
        evaluate(problem, problem.routines.slope, t, out[:0], out[: problem.m])
    else:
        clear(out[: problem.m])


@kernel
def slope_pullback(problem: Problem, t: float, y: Vector) -> float:
    """Pull y back through ġ, and return the gradient of t."""
    return pull(problem, problem.routines.slope_pullback, t, y[:0], y[: problem.m], y[:0])


@kernel
def coloured_jacobian(
    problem: Problem,
    cell: int,
    colouring: Colouring,
    pattern: Sparse,
    t: float,
    u: Vector,
    values: Vector,
) -> None:
    """Of the function whose pullback to the state is in `cell`."""
    seed = colouring.seed
    product = colouring.product
    indptr = pattern.indptr
    indices = pattern.indices
    for colour in range(colouring.starts.size - 1):
        rows = colouring.rows[colouring.starts[colour] : colouring.starts[colour + 1]]
        for i in rows:
            seed[i] = 1.0
        pull(problem, cell, t, u, seed, product)
        for i in rows:
            seed[i] = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                values[k] = product[indices[k]]


@inline_kernel
def jacobian(problem: Problem, t: float, u: Vector, values: Vector) -> None:
    """∂f/∂u on the pattern J, exactly. If f does not use the state, `values` are left alone."""
    if problem.routines.f_jacobian:
        evaluate(problem, problem.routines.f_jacobian, t, u, values)
    elif problem.routines.f_near_pullback:
        cell = problem.routines.f_near_pullback
        coloured_jacobian(problem, cell, problem.colouring, problem.matrices.J, t, u, values)


@allocating_kernel
def _make_mass(problem: Problem) -> None:
    problem.mass = new_saddle(problem.matrices, 1, MASS_ALONE)


@kernel
def factor_mass(problem: Problem) -> bool:
    """False if M is singular on ker B."""
    if missing(problem.mass):
        _make_mass(problem)
    return factor_saddle(problem.mass, 1.0, 0.0)


@kernel
def divide_by_mass(problem: Problem, x: Vector, transposed: bool) -> None:
    """Solve with the mass on ker B, after `factor_mass`. x has length n + m."""
    clear(x[problem.n :])
    solve(problem.mass.factors, x, transposed)


@inline_kernel
def time_rounding(problem: Problem, t: float) -> float:
    """A few roundings of the time t, as the user's functions see it."""
    return 4 * EPSILON * (abs(problem.t0) + abs(problem.t0 + t))
