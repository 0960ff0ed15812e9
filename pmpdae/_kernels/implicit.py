"""The implicit equation of a step, and its adjoint, solved to convergence.

With Z the step's saddle-point matrix and h its factor of A, both have the form

    Z x = load + h F(x),    F(x) = f(t, x),    or transposed,    F(y) = (∂f/∂u)ᵀ y.

Sweeps with the factors of Z settle a mild f in a few solves. Newton's method takes a stiff one.
"""

from pmpdae._kernels.factors import INVERSE, solve
from pmpdae._kernels.jit import Matrix, Vector, indirect, kernel
from pmpdae._kernels.newton import evaluate, newton
from pmpdae._kernels.status import OK
from pmpdae._kernels.system import SMALL_NEWTON, Run

TOLERANCE = 1e-12  # on each equation's residual, relative to its terms
ADJOINT_TOLERANCE = 1e-9
SLOWEST_RATE = 0.3


@indirect
def _small_newton(
    address: int,
    run: Run,
    known: int,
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
def solve_implicit(
    run: Run, known: int, t: float, load: Vector, about: Vector, transposed: bool, x: Vector
) -> int:
    """Solve for x, after `known` earlier solves of this pass.

    `about` is the state to start from, or to linearise at if transposed. Uses run.work[:2].
    """
    system, history = run.system, run.history
    n, factors, h = system.matrices.n, system.plan.step.factors, system.plan.step.beta
    small = system.routines[SMALL_NEWTON] if factors.method == INVERSE else 0
    if small and _small_newton(small, run, known, t, load, about, transposed, x):
        return OK
    F, change = run.work[0], run.work[1]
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
        evaluate(system, t, about, transposed, x, change)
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
            status = newton(system, t, load, about, transposed, x, F)
            if status != OK:
                return status
            break
        for i in range(n, x.size):
            change[i] = 0.0
        solve(factors, change, transposed)
        for i in range(x.size):
            x[i] += change[i]
        previous, sweeps = residual, sweeps + 1

    _remember(history, known, F)
    return OK
