"""Where f ends: its poles, the domains of its roots, and the ends of its tables.

f may look the same on both sides of a pole, as u / (K + u) does for a small K, so neither an
iteration nor an error estimate need notice one. The graph of f tells where they lie. Its guard
function returns the denominators, then the bases of fractional powers, then the tables' margins.
"""

from pmpdae._kernels.contract import BASES, DENOMINATORS, TABLE_MARGINS
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import add, assign
from pmpdae._kernels.linking import (
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    missing,
    struct,
)
from pmpdae._kernels.problem import Problem, evaluate, force

# What f does where a denominator changes sign.
SMOOTH, DIP, POLE = range(3)

LARGEST_DROP = 0.9  # of a denominator, in one move
REMOVABLE = 1e-6  # one that has fallen this far without stopping the iteration may be crossed
NUDGE = 1e-6  # the share of a move over which a denominator's slope is differenced
MOST_SEARCHES = 4  # for poles, in one step

# f is compared at two distances from the zero of a denominator, each 2 ** −halvings of the step.
# Between them a pole grows by 2¹⁶, or by 2⁸ if it is that of a square root.
NEAR_HALVINGS = 24
NEAREST_HALVINGS = 40
POLE_GROWTH = 50.0
DIP_DEPTH = 0.25  # how far f must leave its chord, relative to its size at the ends

# A scheme may overshoot a base's zero by so much: a share of its largest value, and a constant.
RELATIVE_OVERSHOOT = 1e-4
OVERSHOOT = 1e-7


@struct
class Guards:
    problem: Problem
    denominators: int  # how many of each
    bases: int
    size: int  # with the tables' margins

    here: Vector  # scratch for the guard function's results
    near: Vector
    there: Vector
    state: Vector  # scratch for its argument


_blank_guards = blank(Guards)


@allocating_kernel
def new_guards(problem: Problem) -> Guards:
    counts = problem.captured.integers
    guards = _blank_guards()
    guards.problem = problem
    guards.denominators = counts[DENOMINATORS]
    guards.bases = counts[BASES]
    guards.size = counts[DENOMINATORS] + counts[BASES] + counts[TABLE_MARGINS]
    guards.here = zeros(guards.size)
    guards.near = zeros(guards.size)
    guards.there = zeros(guards.size)
    guards.state = zeros(problem.n)
    return guards


@inline_kernel
def has_poles(guards: Guards) -> bool:
    return not missing(guards) and guards.denominators > 0


@inline_kernel
def has_roots(guards: Guards) -> bool:
    return not missing(guards) and guards.bases > 0


@kernel
def evaluate_guards(guards: Guards, t: float, u: Vector, out: Vector) -> None:
    evaluate(guards.problem, guards.problem.routines.guards, t, u, out)


@kernel
def _between(guards: Guards, U: Vector, V: Vector, fraction: float) -> None:
    """Put the state at this fraction of the way from U to V into `guards.state`."""
    n = guards.state.size
    assign(1.0 - fraction, U[:n], guards.state)
    add(fraction, V[:n], guards.state)


@kernel
def safe_share(guards: Guards, t: float, U: Vector, V: Vector, origin: Vector) -> float:
    """The share of the way from U to V over which no denominator nearly vanishes.

    `origin` holds the denominators where the search began, or nothing.
    """
    _between(guards, U, V, NUDGE)
    evaluate_guards(guards, t, U, guards.here)
    evaluate_guards(guards, t, guards.state, guards.near)
    evaluate_guards(guards, t, V, guards.there)
    share = 1.0
    for i in range(guards.denominators):
        here = guards.here[i]
        removable = REMOVABLE * abs(origin[i]) if origin.size else 0.0
        if abs(here) > removable:
            drop = (1.0 - guards.near[i] / here) / NUDGE
            if drop > LARGEST_DROP:
                share = min(share, LARGEST_DROP / drop)
            elif here * guards.there[i] < 0:
                share = min(share, 0.5)
    return share


@inline_kernel
def nears_pole(guards: Guards, t: float, U: Vector, V: Vector) -> bool:
    return has_poles(guards) and safe_share(guards, t, U, V, U[:0]) < 1


@allocating_kernel
def _classify(guards: Guards, t: float, tau: float, U: Vector, V: Vector, i: int) -> int:
    """What f does where denominator i changes sign, which bisection finds."""
    problem = guards.problem
    near = zeros(problem.n)
    nearest = zeros(problem.n)
    evaluate_guards(guards, t, U, guards.here)
    first_sign = guards.here[i]
    low = 0.0
    high = 1.0
    for halvings in range(NEAREST_HALVINGS + 1):
        middle = 0.5 * (low + high)
        _between(guards, U, V, middle)
        evaluate_guards(guards, t + middle * tau, guards.state, guards.here)
        if guards.here[i] * first_sign > 0:
            low = middle
        else:
            high = middle
        if halvings == NEAR_HALVINGS or halvings == NEAREST_HALVINGS:
            _between(guards, U, V, low - (high - low))
            into = near if halvings == NEAR_HALVINGS else nearest
            force(problem, t + low * tau, guards.state, into)

    first = zeros(problem.n)
    last = zeros(problem.n)
    force(problem, t, U, first)
    force(problem, t + tau, V, last)
    found = SMOOTH
    for k in range(problem.n):
        size = abs(first[k]) + abs(last[k])
        if abs(nearest[k]) > POLE_GROWTH * (abs(near[k]) + size):
            return POLE
        chord = first[k] + low * (last[k] - first[k])
        if abs(near[k] - chord) > DIP_DEPTH * size > 0:
            found = DIP
    return found


@kernel
def obstacle(
    guards: Guards,
    t: float,
    tau: float,
    U: Vector,
    V: Vector,
    before: Vector,
    after: Vector,
    seeks_dips: bool,
) -> int:
    """What a step from U to V has leapt over. `before` and `after` hold the guards there.

    If it `seeks_dips`, a denominator that falls steeply from both ends counts as one.
    """
    found = SMOOTH
    searches = 0
    for i in range(guards.denominators):
        if before[i] * after[i] < 0 and searches < MOST_SEARCHES:
            found = max(found, _classify(guards, t, tau, U, V, i))
            searches += 1
    if searches or not seeks_dips:
        return found
    return DIP if nears_pole(guards, t, U, V) and nears_pole(guards, t + tau, V, U) else SMOOTH


@kernel
def leaves_table(guards: Guards, before: Vector, after: Vector) -> bool:
    for i in range(guards.denominators + guards.bases, guards.size):
        if min(before[i], after[i]) < 0:
            return True
    return False


@kernel
def starts_outside_domain(guards: Guards, t: float, u: Vector) -> bool:
    evaluate_guards(guards, t, u, guards.here)
    for i in range(guards.denominators, guards.denominators + guards.bases):
        if guards.here[i] < -OVERSHOOT:
            return True
    return False


@kernel
def has_negative_base(guards: Guards, t: float, u: Vector) -> bool:
    evaluate_guards(guards, t, u, guards.here)
    for i in range(guards.denominators, guards.denominators + guards.bases):
        if guards.here[i] < 0:
            return True
    return False


@kernel
def leaves_domain(guards: Guards, before: Vector, after: Vector, peaks: Vector) -> bool:
    """Whether a fractional power's base is negative by more than a scheme's overshoot.

    f takes it for zero, which is right for a tank that has run dry, and wrong if it falls on.
    `peaks` keeps the largest value of each base.
    """
    for i in range(guards.denominators, guards.denominators + guards.bases):
        peaks[i] = max(peaks[i], before[i], after[i])
        overshoot = RELATIVE_OVERSHOOT * peaks[i] + OVERSHOOT
        falls_on = after[i] + overshoot < before[i] < -overshoot
        plunges = peaks[i] > overshoot and after[i] < -0.5 * peaks[i] - overshoot
        if falls_on or plunges:
            return True
    return False
