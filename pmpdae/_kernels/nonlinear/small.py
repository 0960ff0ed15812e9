"""Newton's method for the equation of `sweeps`, when there are only a few states.

With the inverse of Z at hand, the equation reads u = base + P F(u). The size is fixed at compile
time and the Jacobian is exact, so an iteration is a few dozen instructions. Whatever does not
converge promptly is left to the general solver.
"""

from functools import cache

from pmpdae._kernels.linking import Kernel, Vector, flat, inline_kernel, on_stack
from pmpdae._kernels.nonlinear.sweeps import DIFFERENCES, Sweeps
from pmpdae._kernels.problem import evaluate

MOST_STATES = 6  # past this, sweeps are cheaper than elimination
MOST_ITERATIONS = 12
TRUSTED_GUESS = 0.1  # how far an extrapolated guess may lie from the last state, relatively
ROUNDING = 1e-14  # a relative error that counts as none
UNDERFLOW = 1e-300


@inline_kernel
def _eliminate(n: int, W: Vector, x: Vector) -> bool:
    """Solve the system whose n rows of n + 1 entries are in W, by Gauss with row pivots.

    Returns whether its diagonal and its determinant were positive.
    """
    width = n + 1
    is_positive = True
    for i in range(n):
        is_positive &= W[i * width + i] > 0

    sign = 1.0
    for k in range(n):
        top = k * width
        for i in range(k + 1, n):
            row = i * width
            if abs(W[row + k]) > abs(W[top + k]):
                sign = -sign
                for j in range(width):
                    W[top + j], W[row + j] = W[row + j], W[top + j]
        W[top + k] = 1.0 / W[top + k]
        sign *= W[top + k]
        for i in range(k + 1, n):
            row = i * width
            for j in range(k + 1, width):
                W[row + j] -= W[row + k] * W[top + k] * W[top + j]

    for k in range(n):
        i = n - 1 - k
        total = W[i * width + n]
        for j in range(i + 1, n):
            total -= W[i * width + j] * x[j]
        x[i] = total * W[i * width + i]
    return is_positive and sign > 0


@inline_kernel
def _has_converged(change: float, previous: float) -> bool:
    """Convergence is quadratic, and so the next change would be about change² / previous."""
    return change < ROUNDING or change * change < ROUNDING * min(10 * previous, 1.0)


@cache
def small_newton(n: int, m: int) -> Kernel:
    """The solver for n states and m constraints. Its arguments are those of `sweep`."""
    size = n + m
    entries = n * n
    augmented = n * (n + 1)

    def solve(sweeps: Sweeps, t: float, load: Vector, about: Vector, x: Vector) -> bool:
        problem = sweeps.problem
        transposed = sweeps.transposed
        differences = sweeps.differences
        h = sweeps.saddle.beta

        # The inverse is stored by columns. These are the strides of its rows and columns.
        inverse = flat(sweeps.saddle.factors.inverse)
        down = size if transposed else 1
        across = 1 if transposed else size
        base = on_stack(n)
        P = on_stack(entries)
        for i in range(n):
            base[i] = 0.0
            for j in range(size):
                base[i] += inverse[i * down + j * across] * load[j]
            for j in range(n):
                P[i * n + j] = h * inverse[i * down + j * across]

        u = on_stack(n)
        scales = on_stack(n)
        trusted = not transposed
        for i in range(n):
            u[i] = base[i]
            for j in range(n):
                for order in range(DIFFERENCES):
                    u[i] += P[i * n + j] * differences[order, j]
            scales[i] = abs(about[i]) + abs(base[i]) + UNDERFLOW
            trusted &= abs(u[i] - about[i]) < TRUSTED_GUESS * scales[i]
        for i in range(n):
            u[i] = u[i] if trusted else about[i]

        F = on_stack(n)
        J = on_stack(entries)
        W = on_stack(augmented)
        move = on_stack(n)
        previous = 0.0
        for iteration in range(MOST_ITERATIONS):
            evaluate(problem, problem.routines.f_jacobian, t, u, J)
            if transposed:  # F is linear, with the matrix Jᵀ, and one step from zero solves it
                for i in range(n):
                    u[i] = 0.0
                    F[i] = 0.0
                    for j in range(i):
                        J[i * n + j], J[j * n + i] = J[j * n + i], J[i * n + j]
            else:
                evaluate(problem, problem.routines.f, t, u, F)

            # The rows of W are those of [I − P J | base + P F − u].
            for i in range(n):
                row = i * (n + 1)
                W[row + n] = base[i] - u[i]
                for j in range(n):
                    W[row + n] += P[i * n + j] * F[j]
                    W[row + j] = i == j
                    for k in range(n):
                        W[row + j] -= P[i * n + k] * J[k * n + j]
            is_positive = _eliminate(n, W, move)
            change = 0.0
            for i in range(n):
                u[i] += move[i]
                change += abs(move[i]) / (scales[i] + abs(u[i]))

            # A negative determinant or diagonal may mark a root that the state cannot reach.
            if not (change <= n and (transposed or is_positive)):
                return False
            if transposed or _has_converged(change, previous):
                break
            if iteration == MOST_ITERATIONS - 1 or change > previous > 0:
                return False
            previous = change

        for i in range(n):
            x[i] = u[i]
            for j in range(n):
                F[i] += J[i * n + j] * move[j]
        for i in range(n, size):
            x[i] = 0.0
            for j in range(size):
                source = load[j] + (h * F[j] if j < n else 0.0)
                x[i] += inverse[i * down + j * across] * source

        if not transposed:
            for order in range(min(sweeps.known + 1, DIFFERENCES)):
                for i in range(n):
                    newest = F[i]
                    F[i] -= differences[order, i]
                    differences[order, i] = newest
            sweeps.known += 1
        return True

    return Kernel(solve, key=f"n{n}m{m}")
