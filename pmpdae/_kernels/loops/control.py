"""The controller that chooses steps by tolerances. Its formulas are in step_size.py.

`propose_step` sets the next step, `judge` accepts or rejects it, and `move_on` follows an
accepted one.
"""

import math

from pmpdae._kernels.contract import Settings
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import HUGE, norm
from pmpdae._kernels.linking import (
    Indices,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    missing,
    struct,
)
from pmpdae._kernels.loops.ladder import Ladder, step_on_ladder
from pmpdae._kernels.loops.queue import Queue, peek
from pmpdae._kernels.loops.scales import (
    FIRST_TRY,
    TIGHTENED_TRY,
    Scales,
    follow_sizes,
    start_scales,
)
from pmpdae._kernels.loops.stability import (
    Stability,
    doubt_radius,
    new_stability,
    resting_limit,
    stable_step,
)
from pmpdae._kernels.loops.step import BY_EVENT, BY_READING, NO_CAUSE, Step, cause_of, cut
from pmpdae._kernels.loops.step_size import (
    SAFETY,
    SMALLEST_ERROR,
    first_step,
    rejection_factor,
    step_factor,
    step_towards,
    trend_factor,
)
from pmpdae._kernels.method import Tolerance, Traits
from pmpdae._kernels.nonlinear.consistent import Constraints
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.problem import EPSILON, Problem, time_rounding
from pmpdae._kernels.status import BLOW_UP, NO_ROOT, OK, STIFF, TOO_MANY_STEPS, VANISHING_STEP

REJECTED = -1  # in place of a status

MOST_GROWTH = 10.0
FIRST_GROWTH = 1e4  # the first step is only a guess
SLIVER = 0.3  # of the proposal: a step cut as short as this says nothing on longer ones
TRENDING_ERROR = 1e-4  # a smaller error is too irregular to show a trend
SHRUNK = 0.999  # of the last step: shorter by more than rounding

# Shares of the whole span.
LONGEST_JUMP = 0.1  # that a step may reach by more than MOST_GROWTH
TYPICAL_STEP = 0.01
FIRST_RUNG = 0.03  # the first proposal on a ladder
LONGEST_STEP_AT_REST = 0.01  # since a state at rest shows no error
BLIND_STEP = 1e-3  # the first, where the rate says nothing,
LONGEST_BLIND_STEP = 1e3  # but at most this

RESOLUTION = 16 * EPSILON  # of t: a shorter step has vanished
SHORTEST_STEP = 1e-200

# The slack of a node is the rounding of the times, but between these shares of t.
LEAST_SLACK = 1e-12
MOST_SLACK = 1e-5

# A state that takes far more steps to resolve than the first try did is rounding.
TIGHTENED_BUDGET = 4
SPARE_BUDGET = 500

# A solve that runs out of steps was stiff if a quarter of its last attempts were at least half as
# long as stability allows.
WATCHED_ATTEMPTS = 50


@struct
class Controller:
    problem: Problem
    settings: Settings
    traits: Traits
    tolerance: Tolerance
    scales: Scales
    stability: Stability
    ladder: Ladder  # missing unless the scheme keeps its factors

    reads_densely: bool  # or else steps land on the readings
    span: float  # up to the last reading
    budget: int
    attempts: int
    held_down: int  # by stability, among the watched ones

    proposal: float
    last_tau: float  # of the last accepted step
    last_error: float  # 0 before the first
    was_rejected: bool


_blank_controller = blank(Controller)


@allocating_kernel
def new_controller(
    problem: Problem, settings: Settings, traits: Traits, atol: Vector, unweighted: Indices
) -> Controller:
    n = problem.n
    tolerance = Tolerance(True, settings.rtol, zeros(n))
    controller = _blank_controller()
    controller.problem = problem
    controller.settings = settings
    controller.traits = traits
    controller.tolerance = tolerance
    controller.scales = Scales(
        problem, tolerance, atol, unweighted, zeros(n), zeros(n), FIRST_TRY, atol[:0]
    )
    if traits.keeps_factors:
        controller.ladder = Ladder(0.0, 0, 0, 0.0)
    controller.stability = new_stability(problem, traits.stability_limit)
    switches_on_the_state = problem.routines.levels != 0 or problem.routines.field != 0
    controller.reads_densely = problem.routines.dense != 0 and not switches_on_the_state
    return controller


@inline_kernel
def _set_slack(controller: Controller, step: Step) -> None:
    rounding = time_rounding(controller.problem, step.t)
    given_rounding = rounding * controller.settings.time_rounding * (1 / EPSILON)
    step.slack = max(rounding, LEAST_SLACK * step.t, min(given_rounding, MOST_SLACK * step.t))


@kernel
def start_control(controller: Controller, step: Step, span: float) -> None:
    controller.span = span
    controller.budget = controller.settings.max_steps
    if controller.scales.attempt == TIGHTENED_TRY:
        affordable = TIGHTENED_BUDGET * controller.attempts + SPARE_BUDGET
        controller.budget = min(controller.budget, affordable)
    controller.attempts = 0
    controller.held_down = 0
    controller.last_error = 0.0
    controller.was_rejected = False
    if not missing(controller.ladder):
        controller.ladder.base = 0.0
    step.nominal = TYPICAL_STEP * span if 0 < span < math.inf else 1.0
    _set_slack(controller, step)


@allocating_kernel
def _step_from_rate(controller: Controller, constraints: Constraints, t: float, u: Vector) -> float:
    tolerance = controller.tolerance
    velocity = zeros(u.size + controller.problem.m)
    has_rate = rate(constraints, t, u, velocity) == OK
    size = 0.0
    speed = 0.0
    for i in range(u.size):
        unit = tolerance.atol[i] + tolerance.rtol * abs(u[i])
        size += (u[i] / unit) ** 2
        speed += (velocity[i] / unit) ** 2

    order = controller.traits.error_order
    guess = first_step(math.sqrt(size), math.sqrt(speed), tolerance.rtol, order)
    if has_rate and 0 < guess < math.inf:
        return min(guess, LONGEST_JUMP * controller.span)
    return min(BLIND_STEP * controller.span, LONGEST_BLIND_STEP)


@allocating_kernel
def choose_first_step(
    controller: Controller, constraints: Constraints, t: float, u: Vector
) -> None:
    """Once the events at t0 have fired.

    A ladder is entered from above: the factors of a step that is rejected serve on the way up.
    """
    start_scales(controller.scales, u)
    tolerance = controller.tolerance
    if missing(controller.ladder) or controller.span == math.inf:
        guess = _step_from_rate(controller, constraints, t, u)
    else:
        guess = FIRST_RUNG * controller.span
    at_rest = resting_limit(controller.stability, tolerance.rtol, t, zeros(u.size), u)
    controller.proposal = min(guess, at_rest)


@kernel
def propose_step(
    controller: Controller, step: Step, readings: Queue, events: Queue, U: Vector
) -> None:
    """Steps land on events and on the last reading; without dense output, on every reading."""
    if controller.stability.limit:
        stable = stable_step(controller.stability, step.t, controller.proposal, U)
        is_watched = controller.attempts + WATCHED_ATTEMPTS > controller.budget
        controller.held_down += is_watched and controller.proposal > 0.5 * stable
        controller.proposal = min(controller.proposal, SAFETY * stable)

    reading = readings.order[readings.count - 1] if controller.reads_densely else peek(readings)
    stop = readings.times[reading]
    distance = min(stop, events.upcoming) - step.t
    step.nominal = controller.proposal
    if missing(controller.ladder):
        step.tau = step_towards(distance, controller.proposal)
    else:
        remaining = controller.span - step.t
        step.tau = step_on_ladder(controller.ladder, controller.proposal, distance, remaining)
    step.end = step.t + step.tau
    if step.tau == distance and events.upcoming <= stop:
        cut(step, events.upcoming, cause_of(BY_EVENT, peek(events)))
    elif step.tau == distance:
        cut(step, stop, cause_of(BY_READING, reading))


@inline_kernel
def _any_rests(U: Vector, V: Vector) -> bool:
    found = False
    for i in range(U.size):
        found |= U[i] == V[i]
    return found


@inline_kernel
def _has_moved(tolerance: Tolerance, U: Vector, V: Vector) -> bool:
    for i in range(U.size):
        if abs(V[i] - U[i]) > tolerance.atol[i] + tolerance.rtol * abs(U[i]):
            return True
    return False


@inline_kernel
def _next_proposal(controller: Controller, tau: float, error: float) -> float:
    """After an accepted step of this length and error."""
    proposal = controller.proposal
    order = controller.traits.error_order
    factor = step_factor(error, order)
    is_shrinking = 0.5 * proposal < tau < SHRUNK * controller.last_tau
    if is_shrinking and controller.last_error > TRENDING_ERROR:
        factor *= trend_factor(tau, error, controller.last_tau, controller.last_error, order)

    most_growth = MOST_GROWTH if controller.last_error else FIRST_GROWTH
    if controller.was_rejected:
        most_growth = 1.0
    longest = max(LONGEST_JUMP * controller.span, MOST_GROWTH * proposal)
    wanted = min(tau * factor, most_growth * proposal, longest)
    if tau < SLIVER * proposal and factor > 1:
        return max(wanted, proposal)
    return tau if tau <= wanted <= controller.traits.worthwhile_growth * tau else wanted


@kernel
def _reject(controller: Controller, step: Step, status: int) -> int:
    error = step.error if status == OK else math.inf
    controller.proposal = step.tau * rejection_factor(error, controller.traits.error_order)
    controller.was_rejected = True
    doubt_radius(controller.stability)
    if controller.proposal > RESOLUTION * step.t + SHORTEST_STEP:
        return REJECTED
    return VANISHING_STEP if status == OK or status == NO_ROOT else status


@kernel
def judge(controller: Controller, step: Step, status: int, U: Vector, V: Vector) -> int:
    """OK, REJECTED, or why the solve has failed. `status` is that of the attempt from U to V."""
    controller.attempts += step.cause == NO_CAUSE or controller.was_rejected
    if controller.attempts > controller.budget:
        return STIFF if controller.held_down > WATCHED_ATTEMPTS // 4 else TOO_MANY_STEPS
    if status != OK or not step.error <= 1:
        return _reject(controller, step, status)

    tolerance = controller.tolerance
    wanted = _next_proposal(controller, step.tau, step.error)
    if controller.problem.time_rate and _any_rests(U, V):
        wanted = min(wanted, resting_limit(controller.stability, tolerance.rtol, step.t, U, V))
    longest_at_rest = LONGEST_STEP_AT_REST * controller.span
    if wanted > longest_at_rest and not _has_moved(tolerance, U, V):
        wanted = longest_at_rest

    controller.proposal = wanted
    controller.last_tau = step.tau
    controller.last_error = max(step.error, SMALLEST_ERROR)
    controller.was_rejected = False
    if wanted < RESOLUTION * step.t:
        return VANISHING_STEP
    return OK if norm(V) < HUGE else BLOW_UP


@inline_kernel
def move_on(controller: Controller, step: Step, V: Vector) -> None:
    """After a step has arrived at V."""
    follow_sizes(controller.scales, V)
    _set_slack(controller, step)
