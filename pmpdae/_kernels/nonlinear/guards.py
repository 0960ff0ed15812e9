"""Where f ends: its poles, the domains of its roots, and the ends of its tables.

f may look the same on both sides of a pole, as u / (K + u) does for a small K, so neither an
iteration nor an error estimate need notice one. The graph of f tells where they lie. Its guard
function returns the denominators, then the bases of fractional powers, then the tables' margins.
"""

from pmpdae._kernels.contract import BASES, DENOMINATORS, GUARDS
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.vectors import add, assign
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.system import System, evaluate, force

SMOOTH, DIP, POLE = range(3)
LARGEST_DROP = 0.9  # of a denominator, in one move
REMOVABLE = 1e-6  # one that has fallen this far without stopping the iteration may be crossed
MOST_SEARCHES = 4  # for poles, in one step


@kernel
def _between(U: Vector, V: Vector, fraction: float, out: Vector) -> None:
    assign(1.0 - fraction, U[: out.size], out)
    add(fraction, V[: out.size], out)


@kernel
def reach(system: System, t: float, U: Vector, V: Vector, origin: Vector) -> float:
    """The share of the way from U to V over which no denominator nearly vanishes.

    `origin` holds the denominators where the search began, or nothing.
    """
    here, near, there, u = system.guards[0], system.guards[1], system.guards[2], system.spare[0]
    _between(U, V, 1e-6, u[: system.matrices.n])
    evaluate(system, GUARDS, t, U, here)
    evaluate(system, GUARDS, t, u, near)
    evaluate(system, GUARDS, t, V, there)
    share = 1.0
    for i in range(system.captured.integers[DENOMINATORS]):
        if abs(here[i]) > (REMOVABLE * abs(origin[i]) if origin.size else 0.0):
            drop = 1e6 * (1.0 - near[i] / here[i])
            if drop > LARGEST_DROP:
                share = min(share, LARGEST_DROP / drop)
            elif here[i] * there[i] < 0:
                share = min(share, 0.5)
    return share


@allocating_kernel
def _crossing(system: System, t: float, tau: float, U: Vector, V: Vector, i: int) -> int:
    """What f does where denominator i changes sign."""
    n, guards = system.matrices.n, system.guards[0]
    work = zero_rows(5, n)
    u, first, last, near, nearest = work[0], work[1], work[2], work[3], work[4]
    evaluate(system, GUARDS, t, U, guards)
    low, high, side = 0.0, 1.0, guards[i]
    for depth in range(41):
        middle = 0.5 * (low + high)
        _between(U, V, middle, u)
        evaluate(system, GUARDS, t + middle * tau, u, guards)
        low, high = (middle, high) if guards[i] * side > 0 else (low, middle)
        if depth == 24 or depth == 40:
            _between(U, V, low - (high - low), u)
            force(system, t + low * tau, u, near if depth == 24 else nearest)
    force(system, t, U, first)
    force(system, t + tau, V, last)
    found = SMOOTH
    for k in range(n):
        size = abs(first[k]) + abs(last[k])
        if abs(nearest[k]) > 50 * (abs(near[k]) + size):
            return POLE
        if abs(near[k] - first[k] - low * (last[k] - first[k])) > 0.25 * size > 0:
            found = DIP
    return found


@kernel
def obstacle(system: System, t: float, tau: float, U: Vector, V: Vector, ends: Matrix) -> int:
    """What a step from U to V has leapt over. `ends` holds the guards there."""
    found, searches = SMOOTH, 0
    for i in range(system.captured.integers[DENOMINATORS]):
        if ends[0, i] * ends[1, i] < 0 and searches < MOST_SEARCHES:
            found, searches = max(found, _crossing(system, t, tau, U, V, i)), searches + 1
    if searches == 0 and system.rtol and reach(system, t, U, V, U[:0]) < 1:
        return DIP if reach(system, t + tau, V, U, U[:0]) < 1 else SMOOTH
    return found


@kernel
def leaves_domain(system: System, ends: Matrix, peaks: Vector) -> bool:
    """Whether a fractional power's base is negative by more than a scheme's overshoot.

    f takes it for zero, which is right for a tank that has run dry, and wrong if it falls on.
    """
    first = system.captured.integers[DENOMINATORS]
    for i in range(first, first + system.captured.integers[BASES]):
        before, after = ends[0, i], ends[1, i]
        peaks[i] = peak = max(peaks[i], before, after)
        noise = 1e-4 * peak + 1e-7
        if after + noise < before < -noise or (after < -0.5 * peak - noise and peak > noise):
            return True
    return False
