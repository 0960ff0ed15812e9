"""Newton's method for the equation of `sweeps`, when there are only a few states.

With the inverse of Z at hand, the equation reads u = base + P F(u). The size is fixed at compile
time and the Jacobian is exact, so an iteration is a few dozen instructions. Whatever does not
converge promptly is left to the general solver.
"""

from functools import cache

from pmpdae._kernels.contract import F_JACOBIAN, F
from pmpdae._kernels.linking import Kernel, Vector, flat, on_stack
from pmpdae._kernels.system import HISTORY, System, evaluate

MOST_STATES = 6
ITERATIONS = 12
TRUSTED_GUESS = 0.1  # how far an extrapolated guess may lie from the last state, relatively


@cache
def small_newton(n: int, m: int) -> Kernel:
    """The solver for n states and m constraints. Its arguments are those of `sweep`."""
    entries, augmented = n + n * n, n * (n + 1)

    def solve(
        system: System, t: float, load: Vector, about: Vector, transposed: bool, x: Vector
    ) -> bool:
        history = system.history
        inverse, h = flat(system.plan.step.factors.inverse), system.plan.step.beta
        u, base, move, size = on_stack(n), on_stack(n), on_stack(n), on_stack(n)
        P, W, f = on_stack(entries), on_stack(augmented), on_stack(entries)

        guessed = not transposed
        for i in range(n):
            base[i] = u[i] = 0.0
            for j in range(n + m):
                base[i] += (
                    inverse[i * (n + m) + j] if transposed else inverse[j * (n + m) + i]
                ) * load[j]
            for j in range(n):
                P[i * n + j] = h * (
                    inverse[i * (n + m) + j] if transposed else inverse[j * (n + m) + i]
                )
                guess = history[0, j] + history[1, j] + history[2, j] + history[3, j]
                u[i] += P[i * n + j] * guess
            u[i] += base[i]
            size[i] = abs(about[i]) + abs(base[i]) + 1e-300
            guessed &= abs(u[i] - about[i]) < TRUSTED_GUESS * size[i]
        for i in range(n):
            u[i] = u[i] if guessed else about[i]

        previous = 0.0
        for iteration in range(ITERATIONS):
            evaluate(system, F_JACOBIAN, t, u, f[n:])
            if not transposed:
                evaluate(system, F, t, u, f)
            if transposed:  # F is linear, with the matrix Jᵀ, and one step from zero solves it
                for i in range(n):
                    u[i] = f[i] = 0.0
                    for j in range(i):
                        f[n + i * n + j], f[n + j * n + i] = f[n + j * n + i], f[n + i * n + j]

            # The rows of W are those of [I − P J | base + P F − u].
            for i in range(n):
                row = i * (n + 1)
                W[row + n] = base[i] - u[i]
                for j in range(n):
                    W[row + n] += P[i * n + j] * f[j]
                    W[row + j] = i == j
                    for k in range(n):
                        W[row + j] -= P[i * n + k] * f[n + k * n + j]
            orientation = 1.0
            for i in range(n):
                orientation = orientation if W[i * (n + 2)] > 0 else 0.0
            for k in range(n):
                top = k * (n + 1)
                for row in range(top + n + 1, augmented, n + 1):
                    if abs(W[row + k]) > abs(W[top + k]):
                        orientation = -orientation
                        for j in range(n + 1):
                            W[top + j], W[row + j] = W[row + j], W[top + j]
                W[top + k] = 1.0 / W[top + k]
                orientation *= W[top + k]
                for row in range(top + n + 1, augmented, n + 1):
                    for j in range(k + 1, n + 1):
                        W[row + j] -= W[row + k] * W[top + k] * W[top + j]
            change = 0.0
            for k in range(n):
                i = n - 1 - k
                move[i] = W[i * (n + 1) + n]
                for j in range(i + 1, n):
                    move[i] -= W[i * (n + 1) + j] * move[j]
                move[i] *= W[i * (n + 1) + i]
                u[i] += move[i]
                change += abs(move[i]) / (size[i] + abs(u[i]))

            # A negative determinant or diagonal may mark a root that the state cannot reach.
            if not (change <= n and (transposed or orientation > 0)):
                return False
            if transposed or change < 1e-14 or change * change < min(1e-13 * previous, 1e-14):
                break
            if iteration == ITERATIONS - 1 or change > previous > 0:
                return False
            previous = change

        for i in range(n):
            x[i] = u[i]
            for j in range(n):
                f[i] += f[n + i * n + j] * move[j]
        for i in range(n, n + m):
            x[i] = 0.0
            for j in range(n + m):
                source = load[j] + (h * f[j] if j < n else 0.0)
                x[i] += (
                    inverse[i * (n + m) + j] if transposed else inverse[j * (n + m) + i]
                ) * source
        for order in range(0 if transposed else min(system.known + 1, HISTORY)):
            for i in range(n):
                history[order, i], f[i] = f[i], f[i] - history[order, i]
        return True

    return Kernel(solve, key=f"n{n}m{m}")
