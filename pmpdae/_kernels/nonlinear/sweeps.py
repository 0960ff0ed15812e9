"""The implicit equation of a θ-method, and its adjoint, by the cheapest means that converges.

With Z the step's saddle-point matrix and h its factor of A, both have the form

    Z x = load + h F(x),    F(x) = f(t, x),    or transposed,    F(y) = (∂f/∂u)ᵀ y.

Sweeps with the factors of Z settle a mild f in a few solves. The caller takes a stiff one to
Newton's method.
"""

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.saddle import Saddle
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import (
    Matrix,
    Vector,
    allocating_kernel,
    flat,
    indirect,
    inline_kernel,
    kernel,
    struct,
)
from pmpdae._kernels.problem import Problem, force, force_state_pullback

DIFFERENCES = 4  # F is extrapolated from so many steps, by a cubic
TOLERANCE = 1e-12  # on each equation's residual, relative to its terms
ADJOINT_TOLERANCE = 1e-9
ROUNDING = 1e-15  # of the mean term, which any equation may be left with
SLOWEST_RATE = 0.3  # past this, Newton's method is cheaper
OVERFLOW = 1e300


@struct
class Sweeps:
    """The iteration in one direction of time."""

    problem: Problem
    saddle: Saddle
    transposed: bool
    differences: Matrix  # backward ones, of F at the last steps
    known: int  # how many steps they have seen
    F: Vector
    change: Vector


@allocating_kernel
def new_sweeps(problem: Problem, saddle: Saddle, transposed: bool) -> Sweeps:
    n = problem.n
    differences = zero_rows(DIFFERENCES, n)
    return Sweeps(problem, saddle, transposed, differences, 0, zeros(n), zeros(n + problem.m))


@kernel
def forget_steps(sweeps: Sweeps) -> None:
    sweeps.known = 0
    clear(flat(sweeps.differences))


@kernel
def _remember(sweeps: Sweeps) -> None:
    """Enter F into the table of backward differences."""
    F = sweeps.F
    known = sweeps.known
    values = sweeps.differences[0]
    firsts = sweeps.differences[1]
    seconds = sweeps.differences[2]
    thirds = sweeps.differences[3]
    for i in range(F.size):
        first = F[i] - values[i] if known > 0 else 0.0
        second = first - firsts[i] if known > 1 else 0.0
        thirds[i] = second - seconds[i] if known > 2 else 0.0
        seconds[i] = second
        firsts[i] = first
        values[i] = F[i]
    sweeps.known += 1


@kernel
def _guess(sweeps: Sweeps, load: Vector, x: Vector) -> None:
    F = sweeps.F
    h = sweeps.saddle.beta
    table = sweeps.differences
    for i in range(F.size):
        F[i] = table[0, i] + table[1, i] + table[2, i] + table[3, i]
    for i in range(F.size):
        x[i] = load[i] + h * F[i]
    for i in range(F.size, x.size):
        x[i] = load[i]
    solve(sweeps.saddle.factors, x, sweeps.transposed)


@kernel
def _sweep(sweeps: Sweeps, t: float, load: Vector, about: Vector, x: Vector) -> bool:
    """Each sweep solves for a correction, so the rounding of a large solve cannot stall it."""
    problem = sweeps.problem
    n = problem.n
    h = sweeps.saddle.beta
    F = sweeps.F
    change = sweeps.change
    tolerance = ADJOINT_TOLERANCE if sweeps.transposed else TOLERANCE
    _guess(sweeps, load, x)

    largest_residual = OVERFLOW
    rounding = 0.0
    while True:
        if sweeps.transposed:
            force_state_pullback(problem, t, about, x, change)
        else:
            force(problem, t, x, change)
        residual = 0.0
        terms = 0.0
        unsettled = 0.0  # a count, as a float so that the loop vectorises
        for i in range(n):
            new = change[i]
            change[i] = h * (new - F[i])
            F[i] = new
            error = abs(change[i])
            term = abs(h * new)
            residual += error
            terms += term
            unsettled += 1.0 if error > tolerance * (abs(load[i]) + term) + rounding else 0.0
        if unsettled == 0 and residual < OVERFLOW:
            _remember(sweeps)
            return True
        if not residual < largest_residual:
            return False

        for i in range(n, x.size):
            change[i] = 0.0
        solve(sweeps.saddle.factors, change, sweeps.transposed)
        for i in range(x.size):
            x[i] += change[i]
        largest_residual = SLOWEST_RATE * residual
        rounding = ROUNDING * terms / n


@indirect
def _small_newton(
    cell: int, sweeps: Sweeps, t: float, load: Vector, about: Vector, x: Vector
) -> bool:
    raise NotImplementedError


@inline_kernel
def sweep(sweeps: Sweeps, t: float, load: Vector, about: Vector, x: Vector) -> bool:
    """Try to solve for x. `about` is the state to start from, or to linearise at if transposed."""
    small = sweeps.problem.routines.small_newton
    is_small = small != 0 and sweeps.saddle.factors.inverted
    if is_small and _small_newton(small, sweeps, t, load, about, x):
        return True
    return _sweep(sweeps, t, load, about, x)
