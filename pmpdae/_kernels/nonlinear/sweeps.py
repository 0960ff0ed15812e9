"""The implicit equation of a θ-method, and its adjoint, by the cheapest means that converges.

With Z the step's saddle-point matrix and h its factor of A, both have the form

    Z x = load + h F(x),    F(x) = f(t, x),    or transposed,    F(y) = (∂f/∂u)ᵀ y.

Sweeps with the factors of Z settle a mild f in a few solves. The caller takes a stiff one to
Newton's method.
"""

from pmpdae._kernels.contract import SMALL_NEWTON
from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linking import Matrix, Vector, indirect, inline_kernel, kernel
from pmpdae._kernels.system import HISTORY, System, force, force_state_pullback

TOLERANCE = 1e-12  # on each equation's residual, relative to its terms
ADJOINT_TOLERANCE = 1e-9
SLOWEST_RATE = 0.3


@indirect
def _small_newton(
    cell: int,
    system: System,
    t: float,
    load: Vector,
    about: Vector,
    transposed: bool,
    x: Vector,
) -> bool:
    raise NotImplementedError


@kernel
def _remember(history: Matrix, known: int, F: Vector) -> None:
    """Enter F into the table of backward differences."""
    first, second, third, fourth = history[0], history[1], history[2], history[3]
    for i in range(first.size):
        change = F[i] - first[i] if known > 0 else 0.0
        bend = change - second[i] if known > 1 else 0.0
        fourth[i] = bend - third[i] if known > 2 else 0.0
        first[i], second[i], third[i] = F[i], change, bend


@kernel
def _sweep(
    system: System, t: float, load: Vector, about: Vector, transposed: bool, x: Vector
) -> bool:
    history = system.history[HISTORY * transposed :]
    n, factors, h = system.matrices.n, system.plan.step.factors, system.plan.step.beta
    F, change = system.work[0], system.work[1]
    tolerance = ADJOINT_TOLERANCE if transposed else TOLERANCE

    first, second, third, fourth = history[0], history[1], history[2], history[3]
    for i in range(n):
        F[i] = first[i] + second[i] + third[i] + fourth[i]
    for i in range(n):
        x[i] = load[i] + h * F[i]
    for i in range(n, x.size):
        x[i] = load[i]
    solve(factors, x, transposed)

    # Each sweep solves for a correction, so the rounding of a large solve cannot stall it.
    previous, rounding, sweeps = 0.0, 0.0, 0
    while True:
        if transposed:
            force_state_pullback(system, t, about, x, change)
        else:
            force(system, t, x, change)
        residual = scale = unsettled = 0.0
        for i in range(n):
            new, old = change[i], F[i]
            error, term = abs(h * (new - old)), abs(h * new)
            residual += error
            scale += term
            unsettled += 1.0 if error > tolerance * (abs(load[i]) + term) + rounding else 0.0
            F[i], change[i] = new, h * (new - old)
        rounding = 1e-15 * scale / n
        if unsettled == 0 and residual < 1e300:
            break
        if not residual < (SLOWEST_RATE * previous if sweeps else 1e300):
            return False
        for i in range(n, x.size):
            change[i] = 0.0
        solve(factors, change, transposed)
        for i in range(x.size):
            x[i] += change[i]
        previous, sweeps = residual, sweeps + 1

    _remember(history, system.known_back if transposed else system.known, F)
    return True


@inline_kernel
def sweep(
    system: System, t: float, load: Vector, about: Vector, transposed: bool, x: Vector
) -> bool:
    """Try to solve for x.

    `about` is the state to start from, or to linearise at if transposed. Uses system.work[:2].
    """
    small = system.routines[SMALL_NEWTON] if system.plan.step.factors.inverted else 0
    if small and _small_newton(small, system, t, load, about, transposed, x):
        return True
    return _sweep(system, t, load, about, transposed, x)
