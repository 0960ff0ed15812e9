"""The end of the flow by Newton's method, where it can be shown that the flow ends there.

A root may be unstable, or lie in another basin. So it counts only if it is stable, and if the
equations are nearly linear all along the way that the linearised flow takes to it. The flow then
stays near that way. A linear problem passes with one factorisation.
"""

import math

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import empty_indices, zeros
from pmpdae._kernels.linear.sparse import Sparse, multiply
from pmpdae._kernels.linear.vectors import add, assign, clear, norm
from pmpdae._kernels.linking import (
    Indices,
    Vector,
    allocating_kernel,
    blank,
    kernel,
    missing,
    struct,
)
from pmpdae._kernels.method import Timing, Tolerance, error_norm
from pmpdae._kernels.nonlinear.guards import (
    SMOOTH,
    evaluate_guards,
    leaves_table,
    obstacle,
    starts_outside_domain,
)
from pmpdae._kernels.nonlinear.stage_adjoints import stages_pullback
from pmpdae._kernels.nonlinear.stages import Stages, linearise, new_stages, residual
from pmpdae._kernels.problem import Problem, jacobian, target, target_pullback
from pmpdae._kernels.steady.spectrum import least_stable_mode, linear_path
from pmpdae._kernels.storage import store, update_capacity

# Newton's method. Its steps are measured relative to the size of each state's field.
MOST_ITERATIONS = 40
MOST_FACTORISATIONS = 8
SLOW_RATE = 0.2  # it calls for new factors
CONVERGED = 1e-13
START_SHARE = 1e-10  # of its first size, which a state that goes to zero is measured by
TINY = 1e-290

# The share of the deviation that the nonlinear terms may take back. At the edge of a basin they
# take it all. The flow of a few states costs little, and so they keep further from that edge.
FIELD_NONLINEARITY = 0.75
NONLINEARITY = 0.1


@struct
class Root:
    stages: Stages  # one, with h = 1 and w = 0
    is_field: bool
    fields: Indices  # for each state, the first of those that share its unit
    state: Vector  # with the multipliers

    growth: float  # of its least stable mode, if the last search found a root; or else NaN
    speed: float

    sizes: Vector  # scratch
    slopes: Vector


_blank_root = blank(Root)


@kernel
def _first_of(fields: Indices, i: int) -> int:
    while fields[i] != i:
        fields[i] = fields[fields[i]]
        i = int(fields[i])
    return i


@kernel
def _join_neighbours(S: Sparse, fields: Indices) -> None:
    """Union and find, on the graph of S."""
    for i in range(S.rows):
        for k in range(S.indptr[i], S.indptr[i + 1]):
            one = _first_of(fields, i)
            other = _first_of(fields, S.indices[k])
            fields[max(one, other)] = min(one, other)


@allocating_kernel
def new_root(problem: Problem, is_field: bool) -> Root:
    root = _blank_root()
    root.stages = new_stages(problem, 1, True)
    root.stages.h = 1.0
    root.is_field = is_field
    root.state = zeros(problem.n + problem.m)
    root.sizes = zeros(problem.n)
    root.slopes = zeros(problem.matrices.J.indices.size)
    root.fields = fields = empty_indices(problem.n)
    for i in range(problem.n):
        fields[i] = i
    if is_field and problem.is_nonlinear:  # a linear problem is solved in every entry alike
        _join_neighbours(problem.matrices.M, fields)
        _join_neighbours(problem.matrices.A, fields)
    for i in range(problem.n):
        fields[i] = _first_of(fields, i) if problem.is_nonlinear or not is_field else 0
    return root


@kernel
def _widen_sizes(root: Root, share: float, x: Vector) -> None:
    """So that each field's, in the place of its first state, covers this share of x."""
    for i in range(root.fields.size):
        first = root.fields[i]
        root.sizes[first] = max(root.sizes[first], share * abs(x[i]))


@kernel
def _newton_step(root: Root, u: Vector, out: Vector) -> None:
    """From u, with the factors at hand. It ends in the whole multipliers."""
    residual(root.sizes.size, root.stages, u, out)
    solve(root.stages.saddle.factors, out, False)


@kernel
def _move(root: Root, start: Vector, delta: Vector) -> float:
    """Take a Newton step, and return its relative size."""
    n = start.size
    add(1.0, delta[:n], root.state)
    assign(1.0, delta[n:], root.state[n:])
    clear(root.sizes)
    _widen_sizes(root, 1.0, root.state)
    _widen_sizes(root, START_SHARE, start)
    change = 0.0
    for i in range(n):
        change = max(change, abs(delta[i]) / (root.sizes[root.fields[i]] + TINY))
    return change if norm(delta) < math.inf else math.nan


@kernel
def _has_fresh_factors(root: Root) -> bool:
    """Whether they hold the Jacobian at the present state."""
    jacobian(root.stages.problem, 0.0, root.state, root.slopes)
    factored = root.stages.jacobians[0]
    for k in range(root.slopes.size):
        if root.slopes[k] != factored[k]:
            return False
    return True


@kernel
def _newton(root: Root, tolerance: Tolerance, start: Vector) -> int:
    """Returns the number of factorisations, of which the last is at the root; or 0 without one."""
    stages = root.stages
    delta = stages.delta
    u = root.state[: start.size]
    assign(1.0, start, u)
    assign(1.0, start, stages.start)  # it has no weight, but a storage must be finite there
    if not linearise(stages, u, 1.0, True):
        return 0
    factorisations = 1
    previous = math.inf
    for _ in range(MOST_ITERATIONS):
        _newton_step(root, u, delta)
        change = _move(root, start, delta)
        if math.isnan(change):
            return 0
        is_slow = change > SLOW_RATE * previous
        has_stalled = is_slow and error_norm(tolerance, delta, u, u) < 1
        is_done = change < CONVERGED or has_stalled
        is_far = change > SLOW_RATE
        previous = change
        if (is_done or is_slow or is_far) and not _has_fresh_factors(root):
            factorisations += 1
            if factorisations > MOST_FACTORISATIONS or not linearise(stages, u, 1.0, True):
                return 0
            previous = math.inf if is_slow and not is_done else change
        if is_done:
            return factorisations
    return 0


@allocating_kernel
def _is_within_reach(root: Root, start: Vector) -> bool:
    """Whether no pole of f, and no end of its domain, lies between the start and the root."""
    guards = root.stages.guards
    before = zeros(guards.size)
    after = zeros(guards.size)
    u = root.state[: start.size]
    evaluate_guards(guards, 0.0, start, before)
    evaluate_guards(guards, 0.0, u, after)
    if leaves_table(guards, before, after) or starts_outside_domain(guards, 0.0, u):
        return False
    return obstacle(guards, 0.0, 0.0, start, u, before, after, False) == SMOOTH


@allocating_kernel
def _storage_nonlinearity(problem: Problem, rtol: float, u: Vector, deviation: Vector) -> float:
    """The share of the change in storage that its slope at u misses. That slope is at hand."""
    moved = zeros(u.size)
    before = zeros(u.size)
    change = zeros(u.size)
    assign(1.0, u, moved)
    add(1.0, deviation, moved)
    store(problem, u, before)
    store(problem, moved, change)
    add(-1.0, before, change)
    size = norm(change) + rtol * norm(before) + TINY
    multiply(-1.0, problem.storage.S, deviation, change)
    return norm(change) / size if size < math.inf else math.inf


@allocating_kernel
def _nonlinearity(root: Root, tolerance: Tolerance, start: Vector) -> float:
    """The largest share of the deviation that a Newton step from the linear path would leave."""
    n = start.size
    u = root.state[:n]
    moved = zeros(n)
    assign(1.0, start, moved)
    add(-1.0, u, moved)
    path = linear_path(root.stages, moved)
    clear(root.sizes)
    for sample in range(len(path)):
        _widen_sizes(root, 1.0, path[sample])

    problem = root.stages.problem
    delta = root.stages.delta
    worst = 0.0
    for sample in range(len(path)):
        deviation = path[sample]
        assign(1.0, u, moved)
        add(1.0, deviation, moved)
        _newton_step(root, moved, delta)
        if not norm(delta) < math.inf:
            return math.inf
        for i in range(n):
            size = root.sizes[root.fields[i]] + tolerance.rtol * abs(u[i]) + TINY
            worst = max(worst, abs(delta[i] + deviation[i]) / size)
        if problem.matrices.has_storage:  # it bends the way, perhaps into another basin
            worst = max(worst, _storage_nonlinearity(problem, tolerance.rtol, u, deviation))
    return worst


@kernel
def flow_ends_at_root(root: Root, tolerance: Tolerance, start: Vector) -> bool:
    """If so, `root.state` is where, and the factors are those there."""
    stages = root.stages
    problem = stages.problem
    root.growth = math.nan
    stages.weights[0] = 0.0
    target(problem, 0.0, stages.targets[0])
    if not _newton(root, tolerance, start):
        return False
    if problem.matrices.has_storage:
        update_capacity(problem, root.state)
    root.growth, root.speed, ringing = least_stable_mode(stages)
    if not root.growth < 0:
        return False
    if not problem.is_nonlinear:
        return True
    if not missing(stages.guards) and not _is_within_reach(root, start):
        return False
    # An oscillation gathers the effect of the nonlinear terms over all its periods.
    limit = FIELD_NONLINEARITY if root.is_field else NONLINEARITY
    return ringing * _nonlinearity(root, tolerance, start) < limit


@allocating_kernel
def root_pullback(root: Root, is_factored: bool, u: Vector, bar: Vector) -> bool:
    """By the implicit function theorem. A regular root does not depend on the way there."""
    stages = root.stages
    n = u.size
    stages.weights[0] = 0.0
    assign(1.0, u, stages.start)
    if not is_factored:
        target(stages.problem, 0.0, stages.targets[0])
        if not linearise(stages, u, 1.0, True):
            return False
        _newton_step(root, u, root.state)  # for the multipliers
        assign(1.0, u, root.state)
    y = stages.delta
    clear(y)
    assign(1.0, bar, y)
    solve(stages.saddle.factors, y, True)
    clear(bar)
    stages_pullback(stages, Timing(False, 0.0, 0.0), root.state, y, bar)
    target_pullback(stages.problem, 0.0, y[n:])
    return norm(y) < math.inf
