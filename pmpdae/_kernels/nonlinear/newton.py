"""Newton's method for `Stages`, taken with care so that it finds the root that the flow reaches.

That is where the relaxation M dW/ds = residual(W) from the last state comes to rest. A plain
Newton step can miss it in two ways. It runs against the flow in a mode that grows faster than
1 / h, and extra inertia turns it round. And it may leap over a pole or a narrow dip of f, so
it is stopped short of those.
"""

import math

from pmpdae._kernels.contract import BASES, DENOMINATORS, GUARDS
from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.nonlinear.guards import reach
from pmpdae._kernels.nonlinear.krylov import correct, drop_multipliers, take_multipliers
from pmpdae._kernels.nonlinear.stages import linearise, residual, subtract_inertia
from pmpdae._kernels.status import NO_ROOT, OK
from pmpdae._kernels.system import System, evaluate

ITERATIONS = 300
SMALL = 64  # up to so many states, each must converge by its own measure


@kernel
def growth_of(first: Vector, second: Vector, third: Vector) -> float:
    """The largest hλ > 1 that shows in three iterates of (M − hJ)⁻¹M, or else 0.

    Its eigenvalue 1 / (1 − hλ) is negative, so an entry alternates. No stable mode does that.
    """
    found = 0.0
    for i in range(first.size):
        early, late = second[i] / first[i], third[i] / second[i]
        if late < -1e-12 and 0.6 < early / late < 1.6:
            found = max(found, 1.0 - 1.0 / late)
    return found


@kernel
def _growth(system: System, delta: Vector, sizes: Vector, work: Matrix) -> float:
    """That of the modes which make up a Newton step."""
    source = delta
    for k in range(3):
        clear(work[k])
        subtract_inertia(system.matrices.n, system, source, source[:0], work[k])
        solve(system.stages.saddle.factors, work[k], False)
        assign(-1.0, work[k], work[k])
        drop_multipliers(system, work[k])
        source = work[k]
    for i in range(delta.size):  # an entry that the step hardly moves is rounding
        if abs(work[0, i]) < 1e-13 * max(abs(system.stages.work[2, i]), sizes[i]):
            work[0, i] = 0.0
    return growth_of(work[0], work[1], work[2])


@kernel
def _relative(x: Vector, scale: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += abs(x[i]) / scale[i]
    return total / x.size


@kernel
def _measure(
    system: System, X: Vector, delta: Vector, first: Vector, sizes: Vector, scale: Vector
) -> float:
    """Set each entry's size, and its `scale`, which has a floor for rounding. Returns the largest
    change by the former. A state that a constraint holds at zero is all rounding, so the mean
    serves as the size of those that one holds."""
    B, mean, worst = system.matrices.B, (norm(X) + norm(delta)) / X.size, 0.0
    for i in range(X.size):
        sizes[i] = abs(X[i] + delta[i]) + 1e-3 * abs(first[i])
        scale[i] = sizes[i] + (1e-6 * mean + 1e-290)
    for row in range(B.rows):
        if B.indptr[row + 1] == B.indptr[row] + 1:
            for start in range(0, X.size, B.columns + B.rows):
                sizes[start + B.indices[B.indptr[row]]] += mean
    for i in range(X.size):
        worst = max(worst, abs(delta[i]) / (sizes[i] + 1e-290))
    return worst


@kernel
def _hold_back(system: System, X: Vector, first: Vector, origin: Vector, delta: Vector) -> bool:
    """Shorten a step that would pass zero, or a pole. Returns whether it did."""
    counts, stages, held = system.captured.integers, system.stages, False
    if not system.routines[GUARDS] or counts[DENOMINATORS] + counts[BASES] == 0:
        return False
    for i in range(X.size):  # zero is where most dips lie, and each state can wait there alone
        if delta[i] / X[i] < -0.99 and abs(X[i]) > 1e-13 * abs(first[i]) and X[i] * first[i] > 0:
            delta[i], held = -0.99 * X[i], True
    share, size, trial = 1.0, X.size // stages.count, system.spare[1]
    for i in range(stages.count if counts[DENOMINATORS] else 0):
        assign(1.0, X[i * size :][:size], trial)
        add(1.0, delta[i * size :][:size], trial)
        share = min(share, reach(system, stages.times[i], X[i * size :], trial, origin))
    assign(share, delta, delta)
    return held or share < 1


@kernel
def _damping(system: System, X: Vector, delta: Vector, scale: Vector, work: Matrix) -> float:
    """Halve the step until the residual falls. If it never does, X sits at a fold, and the
    longest step with a finite residual may find the root beyond it."""
    trial, left, before, damping, fallback = work[0], work[1], 0.0, 0.0, 0.0
    while damping == 0 or damping > 1e-3:
        assign(1.0, X, trial)
        add(damping, delta, trial)
        residual(system.matrices.n, system, trial, left)
        solve(system.stages.saddle.factors, left, False)
        drop_multipliers(system, left)
        after = _relative(left, scale)
        if after < before:
            return damping
        if after < math.inf:
            fallback = max(fallback, damping)
        before, damping = (before, 0.5 * damping) if damping else (after, 1.0)
    return max(fallback, damping)


@allocating_kernel
def newton(system: System, U: Vector, X: Vector, flows: bool) -> int:
    """Solve for X, from the state U. Unless `flows`, the equations are no step in time."""
    n, stages, work = system.matrices.n, system.stages, zero_rows(6, X.size)
    R, delta, first = stages.work[0], stages.work[1], stages.work[2]
    scale, sizes, origin = work[4], work[5], zeros(system.guards.shape[1])
    clear(X)
    for i in range(stages.count):
        assign(1.0, U[:n], X[i * X.size // stages.count :])
    assign(1.0, X, first)
    if origin.size and system.routines[GUARDS]:
        evaluate(system, GUARDS, stages.times[0], U, origin)
    previous, patience = math.inf, 30 if n <= SMALL and not system.index else 12 * (origin.size > 0)

    for _ in range(ITERATIONS):
        residual(n, system, X, R)
        solved = correct(system, X, False, R, delta)
        drop_multipliers(system, delta)
        worst = _measure(system, X, delta, first, sizes, scale)
        size, inertia = _relative(delta, scale), 0.0
        if not stages.saddle.regular:
            inertia = 2.0
        elif flows and worst > 1e-9 and (size > 1e-8 or previous == math.inf or n <= SMALL):
            inertia = 2.0 * _growth(system, delta, sizes, work)
        if inertia:
            if not linearise(system, X, inertia, True):
                break
            assign(1.0, R, delta)
            solve(stages.saddle.factors, delta, False)
            drop_multipliers(system, delta)
            stages.saddle.regular = False  # these factors are of no use to the next iteration
        if not norm(delta) < math.inf:
            break

        # Converged, or stalled at the rounding error of an ill-conditioned residual.
        stalled = size < 1e-11 or 0.5 * previous < size < 1e-8
        done = solved and not inertia and (worst < 1e-9 or (stalled and patience <= 0))
        previous, patience = size, patience - stalled
        held = _hold_back(system, X, first, origin, delta)
        free = held or inertia or size < 1e-6
        add(1.0 if free else _damping(system, X, delta, scale, work), delta, X)
        if done:
            residual(n, system, X, R)
            take_multipliers(system, R, False, X)
            return OK
    return NO_ROOT
