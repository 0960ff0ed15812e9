"""States that the error estimate would overlook: those far below atol, and those at rest."""

import math

from pmpdae._kernels.contract import F_STATE_PULLBACK
from pmpdae._kernels.linear.sparse import multiply_transposed, row_sum
from pmpdae._kernels.linear.vectors import clear, dot, largest, scatter_probe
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
    u0 = run.given.u0[run.member % len(run.given.u0)]
    for i in range(u.size if run.course.size == 1 and not is_field(run) else 0):
        if not follows[i] and 0 < abs(u0[i]) < run.system.atol[i] < 1e-3 * peaks[i]:
            follows[i], found = 1.0, True  # a seed that has grown
    if found:
        clear(peaks)
        return True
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
def _among_resting(run: Run, U: Vector, V: Vector, y: Vector, out: Vector) -> None:
    """out = (∂u'/∂u)ᵀ y within the states with U = V, with the mass lumped."""
    matrices = run.system.matrices
    clear(out)
    pull(run.system, F_STATE_PULLBACK, run.t, V, y, out)
    if matrices.A.values.size:
        multiply_transposed(-1.0, matrices.A, y, out)
    for i in range(U.size):
        mass = row_sum(matrices.M, i) if U[i] == V[i] else 0.0
        out[i] = out[i] / mass if mass else 0.0


@kernel
def resting_limit(run: Run, U: Vector, V: Vector) -> float:
    """The longest step that resolves the fastest mode among the states with U = V.

    Nothing excites it, so it shows no error, but a gradient passes through it. A decaying mode
    matters for a few of its lifetimes, and after that only needs a stable step.
    """
    n, stable = U.size, run.system.plan.stability
    x, y, z = run.vectors[0][:n], run.vectors[1][:n], run.vectors[3][:n]
    if stable == 0 and is_field(run):
        return math.inf
    scatter_probe(z)
    for i in range(n):
        z[i] *= U[i] == V[i]
    _among_resting(run, U, V, z, x)
    if not 0 < dot(x, x) < math.inf:
        return math.inf
    _among_resting(run, U, V, x, y)
    _among_resting(run, U, V, y, z)

    # Fitting z = a y + b x gives a pair of eigenvalues, the roots of λ² = a λ + b.
    xx, xy, yy, xz, yz = dot(x, x), dot(x, y), dot(y, y), dot(x, z), dot(y, z)
    if not 0 < dot(z, z) < math.inf:
        return math.inf
    a, b, gram = yz / yy, 0.0, xx * yy - xy * xy
    if gram > 1e-10 * xx * yy:
        a, b = (xx * yz - xy * xz) / gram, (yy * xz - xy * yz) / gram
    gap = a * a / 4 + b
    growth = a / 2 + math.copysign(math.sqrt(max(gap, 0.0)), a)
    speed = math.sqrt(-b) if gap < 0 else abs(growth)
    accurate = 2 * run.system.rtol**0.2 / speed
    if growth > -0.7 * speed and growth * run.t > -15:
        return accurate
    return max(accurate, min(0.3 * run.t, 0.6 * stable / speed if stable else math.inf))
