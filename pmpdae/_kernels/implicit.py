"""The implicit equation of a step, and its adjoint, solved to convergence.

With Z the step's saddle-point matrix and h its factor of A, both have the form

    Z x = load + h F(x),    F(x) = f(t, x),    or transposed,    F(y) = (∂f/∂u)ᵀ y.

Sweeps with the factors of Z settle a mild f in a few solves. Newton's method takes a stiff one.
"""

from pmpdae._kernels.factors import solve
from pmpdae._kernels.jit import Matrix, Vector, kernel
from pmpdae._kernels.newton import evaluate, newton
from pmpdae._kernels.status import OK
from pmpdae._kernels.system import Run

HISTORY = 4  # forces that are extrapolated into the first guess
TOLERANCE = 1e-12  # on each equation's residual, relative to its terms
ADJOINT_TOLERANCE = 1e-10
SLOWEST_RATE = 0.3


@kernel
def _remember(history: Matrix, known: int, F: Vector, guess: Vector) -> None:
    """Enter F into the table of backward differences. `guess` is scratch."""
    for i in range(history.shape[1]):
        guess[i] = F[i]
    for order in range(min(known + 1, HISTORY)):
        row = history[order]
        for i in range(row.size):
            row[i], guess[i] = guess[i], guess[i] - row[i]


@kernel
def solve_implicit(
    run: Run, known: int, t: float, load: Vector, about: Vector, transposed: bool, x: Vector
) -> int:
    """Solve for x, after `known` earlier solves of this pass. Leaves F(x) in run.history[0].

    `about` is the state to start from, or to linearise at if transposed. Uses run.work[:2].
    """
    system, history = run.system, run.history
    n, factors, h = system.matrices.n, system.plan.step.factors, system.plan.step.beta
    F, change = run.work[0], run.work[1]
    tolerance = ADJOINT_TOLERANCE if transposed else TOLERANCE

    for i in range(n):
        F[i] = history[0, i] + history[1, i] + history[2, i] + history[3, i]
        x[i] = load[i] + h * F[i]
    for i in range(n, x.size):
        x[i] = load[i]
    solve(factors, x, transposed)

    # Each sweep solves for a correction, so the rounding of a large solve cannot stall it.
    previous, sweeps = 0.0, 0
    while True:
        evaluate(system, t, about, transposed, x, change)
        residual = scale = 0.0
        for i in range(n):
            F[i], change[i] = change[i], h * (change[i] - F[i])
            residual += abs(change[i])
            scale += abs(h * F[i])
        rounding, unsettled = 1e-15 * scale / n, 0
        for i in range(n):
            unsettled += abs(change[i]) > tolerance * (abs(load[i]) + abs(h * F[i])) + rounding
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

    _remember(history, known, F, change)
    return OK
