"""States that the error estimate would overlook: those far below atol, and those at rest."""

import math

from pmpdae._kernels.contract import F_STATE_PULLBACK
from pmpdae._kernels.linear.sparse import multiply_transposed, row_sum
from pmpdae._kernels.linear.vectors import clear, largest, scatter_probe
from pmpdae._kernels.linking import Vector, inline_kernel, kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.nonlinear.consistent import rate
from pmpdae._kernels.system import pull

# Up to so many states may each have their own unit, or so many where A or B couples them. More
# are taken for a field.
UNLIKE_STATES, UNLIKE_COUPLED_STATES = 64, 8


@inline_kernel
def is_field(run: Run) -> bool:
    matrices = run.system.matrices
    coupled = matrices.m > 0 or matrices.A.values.size > 2 * matrices.n
    return matrices.n > (UNLIKE_COUPLED_STATES if coupled else UNLIKE_STATES)


@kernel
def follow_sizes(run: Run, u: Vector) -> None:
    """A state that is small throughout would hide below atol, so that is held to rtol
    times its largest value."""
    atol, peaks, follows, given = run.system.atol, run.sizes[0], run.sizes[1], run.course
    common = largest(u) if is_field(run) else 0.0
    for i in range(u.size):
        peaks[i] = max(peaks[i], abs(u[i]), common)
        if follows[i]:
            atol[i] = min(given[0], run.system.rtol * peaks[i])


@kernel
def finds_hidden_states(run: Run, u: Vector) -> bool:
    """After a solve: whether a state rose from zero and stayed near atol, without being the
    rounding of the others. Its atol then follows the size that it has now shown."""
    peaks, follows, found = run.sizes[0], run.sizes[1], False
    for i in range(u.size if run.course.size == 1 else 0):
        found |= not follows[i] and 0 < 1e-3 * peaks[i] < run.system.atol[i] < math.inf
    if not found:
        return False
    here, moved, there, found = run.vectors[0], run.vectors[1][: u.size], run.vectors[2], False
    floor = 0.0 if run.system.plain else 1e-13 * largest(peaks)  # a solve mixes the roundings
    scatter_probe(moved)
    for i in range(u.size):
        moved[i] = u[i] * (1 + 1e-8 * moved[i])
    rate(run.system, run.algebra, run.t, u, here)
    rate(run.system, run.algebra, run.t, moved, there)
    for i in range(u.size):
        noise = 1e-5 * run.t * abs(there[i] - here[i]) + floor
        if not follows[i] and noise < peaks[i] < 1e3 * run.system.atol[i] < math.inf:
            follows[i], found = 1.0, True
    return found


@kernel
def resting_limit(run: Run, U: Vector, V: Vector) -> float:
    """The longest step that resolves the modes among the states with U = V.

    Nothing excites them, so they show no error, but a gradient passes through them. A decaying
    mode matters for a few of its lifetimes, and after that only needs a stable step.
    """
    system, matrices, y, pulled = run.system, run.system.matrices, run.vectors[0], run.vectors[1]
    stable, speed, growth = system.plan.stability, 0.0, 0.0
    if stable == 0 and is_field(run):
        return math.inf
    scatter_probe(y)
    for i in range(U.size):
        y[i] *= U[i] == V[i]
    for _ in range(3):  # of the power method
        clear(pulled)
        pull(system, F_STATE_PULLBACK, run.t, V, y[: U.size], pulled)
        if matrices.A.values.size:
            multiply_transposed(-1.0, matrices.A, y, pulled)
        before = after = along = 0.0
        for i in range(U.size):
            mass = row_sum(matrices.M, i) if U[i] == V[i] else 0.0
            new = pulled[i] / mass if mass else 0.0
            before, after, along, y[i] = before + y[i] ** 2, after + new**2, along + new * y[i], new
        if not 0 < after < math.inf:
            return math.inf
        speed, growth = math.sqrt(after / before), along / before
    accurate = 2 * system.rtol**0.2 / speed
    if growth > 0.5 * speed:
        return accurate
    return max(accurate, min(0.3 * run.t, 0.6 * stable / speed if stable else math.inf))
