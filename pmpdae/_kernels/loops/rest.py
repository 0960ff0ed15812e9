"""Steady states: when the flow has come to rest, and the gradient of where it rests.

From time to time, Newton's method is asked to finish. Where it cannot, as on a continuum of
equilibria or among switches, the flow is followed until nothing moves. A state at rest may still
be unstable, in a mode too small for the tolerances to see. Steps are then held to that mode's
time scale for as long as it needs to show itself, and if it does not, the state has none of it.
"""

import math

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import add_magnitudes, multiply_transposed, row_sum
from pmpdae._kernels.linear.vectors import add, assign, clear, largest, norm
from pmpdae._kernels.linking import Vector, allocating_kernel, blank, kernel, struct
from pmpdae._kernels.loops.control import Controller
from pmpdae._kernels.loops.scales import is_field
from pmpdae._kernels.method import Timing
from pmpdae._kernels.nonlinear.consistent import Constraints
from pmpdae._kernels.nonlinear.krylov import solve_adjoint
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.nonlinear.stage_adjoints import stages_pullback
from pmpdae._kernels.nonlinear.stages import linearise
from pmpdae._kernels.problem import Problem, jacobian, net_force, target_pullback
from pmpdae._kernels.steady.root import Root, flow_ends_at_root, new_root
from pmpdae._kernels.steady.spectrum import least_stable_mode
from pmpdae._kernels.storage import update_capacity

# What `seek_rest` finds.
MOVING, AT_REST, AT_ROOT = range(3)

FIRST_SEARCH = 8  # steps, before Newton's second try; the later ones come at twice as many each
ROUNDING = 2e-14  # of a force's terms

NEUTRAL = 1e-11  # of the fastest rate: a slower mode counts as a direction of equilibria
SHIFT = 1e-6  # of the fastest rate, where the flow's own age gives no time scale
WEAKEST_GROWTH = 1e-3  # Re λ / |λ|: less is the rounding of an undamped oscillation
E_FOLDS = 40.0  # they lift a mode from rounding to the size of the state
RESOLVED = 1.0  # |τλ|

# The pullback's steps of implicit Euler. They start from no round multiple of the fastest time.
FIRST_RELAXATION = 0.37
RELAXATION_GROWTH = 3.0
MOST_RELAXATIONS = 200
SPENT = 1e-13  # of the cotangent


@struct
class Rest:
    constraints: Constraints
    controller: Controller
    root: Root
    root_member: int  # whose root the factors belong to, or −1

    steps: int
    next_search: int
    previous: Vector  # the state at the last node

    watched_until: float  # while an unstable mode is given its time; 0 before that
    longest_step: float
    watched: Vector  # the state when that began


_blank_rest = blank(Rest)


@allocating_kernel
def new_rest(constraints: Constraints, controller: Controller) -> Rest:
    problem = constraints.problem
    rest = _blank_rest()
    rest.constraints = constraints
    rest.controller = controller
    rest.root = new_root(problem, is_field(problem))
    rest.previous = zeros(problem.n)
    rest.watched = zeros(problem.n)
    return rest


@kernel
def start_rest(rest: Rest, u: Vector) -> None:
    rest.root_member = -1
    rest.steps = 0
    rest.next_search = 0
    rest.watched_until = 0.0
    assign(1.0, u, rest.previous)


@allocating_kernel
def _fastest_rate(problem: Problem, u: Vector, slopes: Vector) -> float:
    """Gershgorin's bound, with the mass lumped."""
    matrices = problem.matrices
    if matrices.has_storage:
        update_capacity(problem, u)
    ones = zeros(problem.n)
    ones[:] = 1.0
    sums = zeros(problem.n)
    add_magnitudes(1.0, matrices.J, slopes, ones, sums)
    add_magnitudes(1.0, matrices.A, matrices.A.values, ones, sums)
    fastest = 0.0
    for i in range(problem.n):
        mass = row_sum(matrices.C, i)
        fastest = max(fastest, sums[i] / mass if mass else 0.0)
    return fastest


@kernel
def _is_calm(rest: Rest, u: Vector) -> bool:
    """Whether the last step moved no state by more than the given tolerance."""
    scales = rest.controller.scales
    rtol = scales.tolerance.rtol
    for i in range(u.size):
        atol = scales.given[i % scales.given.size]
        if abs(u[i] - rest.previous[i]) > atol + rtol * abs(u[i]):
            return False
    return True


@allocating_kernel
def _forces_vanish(rest: Rest, u: Vector) -> bool:
    """Whether each is within the rounding of its terms, at the states' largest sizes."""
    problem = rest.constraints.problem
    matrices = problem.matrices
    peaks = rest.controller.scales.peaks
    net = zeros(u.size)
    net_force(problem, 0.0, u, net)
    if problem.m:
        velocity = zeros(u.size + problem.m)
        rate(rest.constraints, 0.0, u, velocity)
        multiply_transposed(-1.0, matrices.B, velocity[u.size :], net)

    terms = zeros(u.size)
    jacobian(problem, 0.0, u, rest.root.slopes)
    add_magnitudes(1.0, matrices.J, rest.root.slopes, peaks, terms)
    add_magnitudes(1.0, matrices.A, matrices.A.values, peaks, terms)
    mixes_roundings = problem.m > 0 or not problem.f_is_local
    floor = largest(terms) if mixes_roundings else 0.0
    for i in range(u.size):
        if not abs(net[i]) <= ROUNDING * (terms[i] + floor):
            return False
    return True


@kernel
def _watch(rest: Rest, t: float, u: Vector, growth: float, speed: float) -> None:
    rest.watched_until = t + E_FOLDS / growth
    rest.longest_step = RESOLVED / speed
    assign(1.0, u, rest.watched)


@kernel
def _has_grown(rest: Rest, u: Vector) -> bool:
    """A state far below the tolerance may need more time than the watch gave it."""
    for i in range(u.size):
        if abs(u[i]) > 2 * abs(rest.watched[i]):
            return True
    return False


@kernel
def _will_stay(rest: Rest, t: float, u: Vector) -> bool:
    """Of a state at which the forces vanish. If that is in doubt, a watch begins."""
    if rest.watched_until and not _has_grown(rest, u):
        return True
    stages = rest.root.stages
    fastest = _fastest_rate(stages.problem, u, rest.root.slopes)
    if not 0 < fastest < math.inf:
        return True
    stages.weights[0] = min(1 / t, fastest) if t else SHIFT * fastest
    if not linearise(stages, u, 1.0, False):
        return True
    growth, speed, _ = least_stable_mode(stages)
    if not growth > max(NEUTRAL * fastest, WEAKEST_GROWTH * speed):
        return True
    _watch(rest, t, u, growth, speed)
    return False


@kernel
def _is_near(root: Root, controller: Controller, u: Vector) -> bool:
    """Whether the tolerances may fail to see the way from this root to u."""
    tolerance = controller.tolerance
    reach = 1 / math.sqrt(tolerance.rtol)
    for i in range(u.size):
        if abs(u[i] - root.state[i]) > reach * (tolerance.atol[i] + tolerance.rtol * abs(u[i])):
            return False
    return True


@kernel
def _search(rest: Rest, t: float, u: Vector) -> bool:
    root = rest.root
    rest.next_search = max(FIRST_SEARCH, 2 * rest.steps)
    if flow_ends_at_root(root, rest.controller.tolerance, u):
        return True
    is_unstable = root.growth > WEAKEST_GROWTH * root.speed
    if is_unstable and not rest.watched_until and _is_near(root, rest.controller, u):
        _watch(rest, t, u, root.growth, root.speed)
    return False


@kernel
def seek_rest(rest: Rest, t: float, u: Vector, has_switches: bool) -> int:
    """At each node. If it is AT_ROOT, that is `rest.root.state`."""
    may_search = rest.constraints.problem.f_is_local and not has_switches
    is_search_due = rest.steps >= rest.next_search
    if may_search and is_search_due and _search(rest, t, u):
        return AT_ROOT
    is_still = t >= rest.watched_until and _is_calm(rest, u) and _forces_vanish(rest, u)
    if may_search and is_still and not is_search_due and _search(rest, t, u):
        return AT_ROOT
    rest.steps += 1
    assign(1.0, u, rest.previous)
    is_watched = t < rest.watched_until
    return AT_REST if is_still and not is_watched and _will_stay(rest, t, u) else MOVING


@kernel
def _weighted_norm(x: Vector, weights: Vector) -> float:
    total = 0.0
    for i in range(weights.size):
        total += abs(x[i] * weights[i])
    return total


@kernel
def _is_below(share: float, x: Vector, y: Vector, u: Vector) -> bool:
    """Whether the cotangent x is this share of y: as it is, and in its natural unit, 1 / u."""
    is_plainly = norm(x[: u.size]) <= share * norm(y[: u.size])
    return is_plainly and _weighted_norm(x, u) <= share * _weighted_norm(y, u)


@allocating_kernel
def rest_pullback(rest: Rest, u: Vector, bar: Vector) -> bool:
    """By the implicit function theorem, whose matrix a continuum of equilibria makes singular.

    So we pull back through ever longer implicit Euler steps that stay at u. They hand the decaying
    modes' share of `bar` to the coefficients, and leave the rest for the way that led here.
    """
    stages = rest.root.stages
    problem = stages.problem
    n = u.size
    rest.root_member = -1
    jacobian(problem, 0.0, u, rest.root.slopes)
    fastest = _fastest_rate(problem, u, rest.root.slopes)
    if fastest == 0:
        return True
    X = zeros(n + problem.m)
    rate(rest.constraints, 0.0, u, X)  # for the multipliers
    assign(1.0, u, X)
    assign(1.0, u, stages.start)
    first = zeros(n)
    assign(1.0, bar, first)
    change = zeros(X.size)
    y = zeros(X.size)
    timing = Timing(False, 0.0, 0.0)

    length = FIRST_RELAXATION / fastest
    for _ in range(MOST_RELAXATIONS):
        stages.weights[0] = 1 / length
        clear(change)
        assign(1.0, bar, change)
        if not solve_adjoint(stages, X, change, y):
            return False
        clear(bar)
        stages_pullback(stages, timing, X, y, bar)
        target_pullback(problem, 0.0, y[n:])
        add(-1.0, bar, change)
        if _is_below(SPENT, bar, first, u):
            clear(bar)
            return True
        if _is_below(SPENT + NEUTRAL * length * fastest, change, bar, u):
            return True
        length *= RELAXATION_GROWTH
    return False
