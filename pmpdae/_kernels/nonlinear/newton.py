"""Newton's method for `Stages`, taken with care so that it finds the root that the flow reaches.

That is where the relaxation M dW/ds = residual(W) from the last state comes to rest. A plain
Newton step can miss it in two ways. It runs against the flow in a mode that grows faster than
1 / h, and extra mass turns it round, as in pseudo-transient continuation. And it may leap over a
pole or a narrow dip of f, so it is stopped short of those, as limiter.py stops it within a
steep storage.
"""

import math

from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import (
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    kernel,
    missing,
    struct,
)
from pmpdae._kernels.nonlinear.guards import (
    evaluate_guards,
    has_negative_base,
    has_poles,
    has_roots,
    safe_share,
)
from pmpdae._kernels.nonlinear.krylov import (
    correct,
    drop_multipliers,
    precondition,
    take_multipliers,
)
from pmpdae._kernels.nonlinear.limiter import Limiter, limit_step, new_limiter
from pmpdae._kernels.nonlinear.stages import (
    Stages,
    linearise,
    residual,
    storage_rounding,
    subtract_linear_mass_terms,
)
from pmpdae._kernels.status import NO_ROOT, OK
from pmpdae._kernels.storage import least_sizes

MOST_ITERATIONS = 300  # a state that is held back from zero gains two digits in each

# Relative sizes of a Newton step. The error that a step leaves is about its square.
CONVERGED = 1e-9  # in every entry
UNDAMPED = 1e-6  # on average: too short to need a line search
MAY_STALL = 1e-8  # on average: rounding, if it has stopped halving
STALLED = 1e-11  # on average: rounding

START_SHARE = 1e-3  # of its first value, which an entry's size keeps as it passes zero
MEAN_SHARE = 1e-6  # of the mean entry, which is the floor for rounding
TINY = 1e-290  # keeps a quotient finite
NEGLIGIBLE = 1e-13  # an entry this far below its size is rounding

# Small entries may go on converging after the mean has stalled, and get so many more iterations.
UNLIKE_STATES = 64  # up to so many may each have a unit of its own
UNLIKE_PATIENCE = 30
GUARDED_PATIENCE = 12
PATIENT_SHARE = 4  # but no more than one in so many of those that are allowed

EXTRA_MASS = 2.0  # times the growth hλ, which leaves that mode stable with room to spare
RATIO_SPREAD = 1.6  # two ratios of iterates this near to each other show one eigenvalue
LARGEST_FALL = 0.99  # of an entry towards zero, in one iteration
SHORTEST_DAMPING = 1e-3


@struct
class Search:
    """The state of one solve. All vectors span all stages."""

    first: Vector  # where it began
    origin: Vector  # the guards there
    sizes: Vector  # of each entry
    scales: Vector  # the same, with a floor for rounding
    trial: Vector
    trial_delta: Vector
    iterates: Matrix  # three of the power method
    limiter: Limiter  # missing without storage
    negligible: Vector  # a change of each state that the caller has no use for; or empty


_blank_search = blank(Search)


@kernel
def start_from(stages: Stages, U: Vector, X: Vector) -> None:
    """Put U into each stage of X."""
    n = stages.problem.n
    clear(X)
    for start in range(0, X.size, n + stages.problem.m):
        assign(1.0, U[:n], X[start:])


@allocating_kernel
def _new_search(stages: Stages, U: Vector, X: Vector, negligible: Vector) -> Search:
    search = _blank_search()
    search.negligible = negligible
    search.first = zeros(X.size)
    search.sizes = zeros(X.size)
    search.scales = zeros(X.size)
    search.trial = zeros(X.size)
    search.trial_delta = zeros(X.size)
    search.iterates = zero_rows(3, X.size)
    start_from(stages, U, search.first)
    if stages.problem.matrices.has_storage:
        search.limiter = new_limiter(stages.problem.n)
    if not missing(stages.guards):
        search.origin = zeros(stages.guards.size)
        evaluate_guards(stages.guards, stages.times[0], U, search.origin)
    return search


@kernel
def growth_of(first: Vector, second: Vector, third: Vector) -> float:
    """The largest hλ > 1 that shows in three iterates of (M − hJ)⁻¹M, or else 0.

    Its eigenvalue 1 / (1 − hλ) is negative, so an entry alternates. No stable mode does that.
    """
    found = 0.0
    for i in range(first.size):
        early = second[i] / first[i]
        late = third[i] / second[i]
        alternates = late < -10 * NEGLIGIBLE
        if alternates and 1 / RATIO_SPREAD < early / late < RATIO_SPREAD:
            found = max(found, 1.0 - 1.0 / late)
    return found


@kernel
def _growth(stages: Stages, search: Search, delta: Vector) -> float:
    """That of the modes which make up a Newton step."""
    iterates = search.iterates
    source = delta
    for k in range(len(iterates)):
        clear(iterates[k])
        subtract_linear_mass_terms(stages, source, iterates[k])
        precondition(stages, iterates[k], False)
        assign(-1.0, iterates[k], iterates[k])
        source = iterates[k]
    for i in range(delta.size):
        if abs(iterates[0, i]) < NEGLIGIBLE * max(abs(search.first[i]), search.sizes[i]):
            iterates[0, i] = 0.0
    return growth_of(iterates[0], iterates[1], iterates[2])


@kernel
def _mean_ratio(x: Vector, scales: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += abs(x[i]) / scales[i]
    return total / x.size


@kernel
def _allow_for_storage(stages: Stages, search: Search, X: Vector) -> None:
    """Where its slope is tiny, the storage's rounding moves a state by far more than its own."""
    problem = stages.problem
    least = search.trial_delta
    clear(least)
    for j in range(stages.count):
        start = j * (problem.n + problem.m)
        assign(1.0, stages.slopes[j], problem.storage.S.values)
        least_sizes(problem, X[start:], stages.stored[start:], least[start:])
        add(1 / CONVERGED, search.negligible, least[start:])
    blur = search.trial
    storage_rounding(stages, blur)
    precondition(stages, blur, False)
    for i in range(blur.size):
        floor = least[i] + abs(blur[i]) / CONVERGED
        search.sizes[i] += floor
        search.scales[i] += floor


@kernel
def _worst_change(stages: Stages, search: Search, X: Vector, delta: Vector) -> float:
    """Set each entry's size and scale, and return the largest change relative to the size."""
    sizes = search.sizes
    mean = (norm(X) + norm(delta)) / X.size
    for i in range(X.size):
        sizes[i] = abs(X[i] + delta[i]) + START_SHARE * abs(search.first[i])
        search.scales[i] = sizes[i] + (MEAN_SHARE * mean + TINY)

    # A state that a constraint holds at zero is all rounding, so the mean serves as its size.
    B = stages.problem.matrices.B
    for row in range(B.rows):
        pins_one_state = B.indptr[row + 1] == B.indptr[row] + 1
        if pins_one_state:
            for start in range(0, X.size, B.columns + B.rows):
                sizes[start + B.indices[B.indptr[row]]] += mean

    if not missing(search.limiter) and stages.saddle.regular:
        _allow_for_storage(stages, search, X)

    worst = 0.0
    for i in range(X.size):
        worst = max(worst, abs(delta[i]) / (sizes[i] + TINY))
    return worst


@kernel
def _may_pass_zero(stages: Stages, search: Search, X: Vector, delta: Vector) -> bool:
    """With storage, zero is mostly where soil fills up or ice melts, and no root ends there."""
    if missing(search.limiter):
        return False
    assign(1.0, X, search.trial)
    add(1.0, delta, search.trial)
    size = X.size // stages.count
    for i in range(stages.count):
        if has_negative_base(stages.guards, stages.times[i], search.trial[i * size :]):
            return False
    return True


@kernel
def _hold_back(stages: Stages, search: Search, X: Vector, delta: Vector) -> bool:
    """Shorten a step that would pass zero, or a pole. Returns whether it did."""
    held = False
    may_pass = _may_pass_zero(stages, search, X, delta)
    for i in range(X.size):  # zero is where most dips lie, and each state can wait there alone
        first = search.first[i]
        if first == 0 and not missing(search.limiter):  # ahead of a front
            first = max(X[i], 0.0)
        is_on_its_side = X[i] * first > 0 and abs(X[i]) > NEGLIGIBLE * abs(first)
        if is_on_its_side and delta[i] / X[i] < -LARGEST_FALL and not may_pass:
            delta[i] = -LARGEST_FALL * X[i]
            held = True
    if not has_poles(stages.guards):
        return held

    assign(1.0, X, search.trial)
    add(1.0, delta, search.trial)
    size = X.size // stages.count
    share = 1.0
    for i in range(stages.count):
        here = X[i * size :]
        there = search.trial[i * size :]
        share = min(share, safe_share(stages.guards, stages.times[i], here, there, search.origin))
    assign(share, delta, delta)
    return held or share < 1


@kernel
def _next_step(stages: Stages, search: Search, X: Vector, delta: Vector, damping: float) -> float:
    """The size of the Newton step that would follow a damped one, with the same factors."""
    assign(1.0, X, search.trial)
    add(damping, delta, search.trial)
    residual(stages.problem.n, stages, search.trial, search.trial_delta)
    precondition(stages, search.trial_delta, False)
    return _mean_ratio(search.trial_delta, search.scales)


@kernel
def _damping(stages: Stages, search: Search, X: Vector, delta: Vector) -> float:
    """Halve the step until the next one is shorter: Deuflhard's natural monotonicity test.

    If it never is, X sits at a fold, and the longest step with a finite residual may find the
    root beyond it.
    """
    undamped = _next_step(stages, search, X, delta, 0.0)
    longest_finite = 0.0
    damping = 1.0
    while damping > SHORTEST_DAMPING:
        following = _next_step(stages, search, X, delta, damping)
        if following < undamped:
            return damping
        if following < math.inf:
            longest_finite = max(longest_finite, damping)
        damping *= 0.5
    return max(longest_finite, damping)


@kernel
def _step_with_extra_mass(stages: Stages, X: Vector, mass_factor: float) -> bool:
    if not linearise(stages, X, mass_factor, True):
        return False
    assign(1.0, stages.residual, stages.delta)
    precondition(stages, stages.delta, False)
    stages.saddle.regular = False  # these factors are of no use to the next iteration
    return True


@kernel
def _iterate(stages: Stages, search: Search, X: Vector, most_iterations: int) -> bool:
    n = stages.problem.n
    R = stages.residual
    delta = stages.delta
    has_unlike_states = n <= UNLIKE_STATES
    is_guarded = has_poles(stages.guards) or has_roots(stages.guards)
    patience = 0 if missing(stages.guards) else GUARDED_PATIENCE
    if has_unlike_states and not stages.problem.index:
        patience = UNLIKE_PATIENCE
    patience = min(patience, most_iterations // PATIENT_SHARE)

    previous = math.inf
    for iteration in range(most_iterations):
        residual(n, stages, X, R)
        solved = correct(stages, X, False, R, delta)
        drop_multipliers(stages, delta)
        worst = _worst_change(stages, search, X, delta)
        change = _mean_ratio(delta, search.scales)

        mass_factor = 0.0
        is_far = change > MAY_STALL or iteration == 0 or has_unlike_states
        if not stages.saddle.regular:
            mass_factor = EXTRA_MASS
        elif stages.is_step and worst > CONVERGED and is_far:
            mass_factor = EXTRA_MASS * _growth(stages, search, delta)
        if mass_factor and not _step_with_extra_mass(stages, X, mass_factor):
            return False
        if not norm(delta) < math.inf:
            return False

        has_stalled = change < STALLED or 0.5 * previous < change < MAY_STALL
        has_converged = worst < CONVERGED or (has_stalled and patience <= 0)
        patience -= has_stalled
        previous = change

        held = is_guarded and _hold_back(stages, search, X, delta)
        if not missing(search.limiter) and limit_step(search.limiter, stages, X, delta):
            held = True
            has_converged = False  # only a whole step conserves
        if held or mass_factor or change < UNDAMPED:
            add(1.0, delta, X)
        else:
            add(_damping(stages, search, X, delta), delta, X)
        if solved and has_converged and not mass_factor:
            return True
    return False


@allocating_kernel
def newton_from(
    stages: Stages, U: Vector, X: Vector, negligible: Vector, most_iterations: int
) -> int:
    """From the guess X, for a step from U. It leaves its last correction in `stages.delta`."""
    if not _iterate(stages, _new_search(stages, U, X, negligible), X, most_iterations):
        return NO_ROOT
    residual(stages.problem.n, stages, X, stages.residual)
    take_multipliers(stages, stages.residual, False, X)
    return OK


@allocating_kernel
def newton(stages: Stages, U: Vector, X: Vector) -> int:
    """Solve for X, from the state U."""
    start_from(stages, U, X)
    return newton_from(stages, U, X, U[:0], MOST_ITERATIONS)
