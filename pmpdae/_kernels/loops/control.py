"""The controllers: even steps, a given grid, or steps chosen by tolerances.

`propose` sets the next step, `judge` accepts or rejects it, and `move_on` follows an accepted one.
"""

import math

from pmpdae._kernels.contract import (
    ADAPTIVE,
    CONTROL,
    DEGREE,
    DIVISIONS,
    EVEN,
    MAX_STEPS,
    ROUNDING,
    RTOL,
    TYPICAL_STEP,
)
from pmpdae._kernels.linear.sparse import row_sum
from pmpdae._kernels.linear.vectors import clear, largest, norm
from pmpdae._kernels.linking import Vector, inline_kernel, kernel
from pmpdae._kernels.loops.run import EPSILON, Run, ulps
from pmpdae._kernels.loops.sizes import follow_sizes, is_field, resting_limit
from pmpdae._kernels.loops.tape import BY_EVENT, BY_READING, NO_CAUSE
from pmpdae._kernels.nonlinear.consistent import rate
from pmpdae._kernels.status import (
    BLOW_UP,
    NO_ROOT,
    OK,
    PAST_THE_GRID,
    STIFF,
    TOO_MANY_STEPS,
    VANISHING_STEP,
)

REJECTED = -1
SAFETY, MOST_GROWTH, MOST_SHRINKING = 0.9, 10.0, 0.2
FIRST_GROWTH = 1e4  # the first step is only a guess
STEPS_AT_REST = 100  # at least, over the whole span, since a state at rest shows no error
WATCHED = 50  # the last attempts before max_steps, in which stiffness is looked for


@inline_kernel
def set_slack(run: Run) -> None:
    if run.settings[CONTROL] == ADAPTIVE:
        rounding = ulps(run, run.t) * run.settings[ROUNDING] * (1 / EPSILON)
        run.slack = max(ulps(run, run.t), 1e-12 * run.t, min(rounding, 1e-5 * run.t))
    else:
        rounding = ulps(run, run.t + run.nominal) * run.settings[ROUNDING] * (1 / EPSILON)
        run.slack = min(max(rounding, 1e-9 * run.nominal), 0.01 * run.nominal)


@inline_kernel
def cut(run: Run, end: float, cause: int) -> None:
    run.end, run.tau, run.cause, run.whole = end, end - run.t, cause, False


@kernel
def divide_piece(run: Run) -> None:
    """Between two switches, shorter steps alone would refine nothing, and so show no error."""
    run.parts = run.parts - 1 if run.parts > 1 else int(run.settings[DIVISIONS])
    if run.whole or run.tau < 1e-6 * run.nominal:
        run.parts = 1
    elif run.parts > 1:
        cut(run, run.t + run.tau / run.parts, run.cause)


@kernel
def _propose_adaptive(run: Run) -> None:
    """Steps land on readings and events, and share the last stretch before one evenly."""
    readings, events = run.readings, run.events
    left = min(readings.upcoming, events.upcoming) - run.t
    run.nominal = run.tau = run.proposal
    if left < 4 * run.proposal:
        run.tau = left / math.ceil(0.95 * left / run.proposal)
    run.end = run.t + run.tau
    if run.tau == left and events.upcoming <= readings.upcoming:
        cut(run, events.upcoming, 4 * events.order[events.done] + BY_EVENT)
    elif run.tau == left:
        cut(run, readings.upcoming, 4 * readings.order[readings.done] + BY_READING)


@inline_kernel
def propose(run: Run) -> int:
    settings, readings, events, k = run.settings, run.readings, run.events, run.k
    run.cause, run.crossed = NO_CAUSE, False
    if settings[CONTROL] == ADAPTIVE:
        _propose_adaptive(run)
    else:
        if settings[CONTROL] == EVEN:
            start, run.end = k * run.nominal, (k + 1) * run.nominal
        elif k + 1 < run.course.size:
            start, run.end = run.course[k], run.course[k + 1]
            run.nominal = run.end - start
        else:
            return PAST_THE_GRID
        run.whole = run.t == start
        run.tau = run.nominal if run.whole else run.end - run.t
        set_slack(run)
        if events.upcoming < run.end - run.slack:
            cut(run, events.upcoming, 4 * events.order[events.done] + BY_EVENT)
        last = readings.order[readings.count - 1]
        if not settings[DEGREE] and readings.times[last] < run.end - run.slack:
            cut(run, readings.times[last], 4 * last + BY_READING)
    rounding = min(4 * EPSILON * run.end, 1e-6 * run.tau)
    if settings[CONTROL] != EVEN and abs(run.tau - run.system.plan.tau) < rounding:
        run.tau = run.system.plan.tau  # equal steps that were rounded apart share their factors
    return OK


@kernel
def _first_step(run: Run, u: Vector) -> float:
    """A share of the time in which the state changes by its own size."""
    system, velocity, size, speed = run.system, run.vectors[0], 0.0, 0.0
    rate(system, run.algebra, run.t, u, velocity)
    for i in range(u.size):
        tolerance = system.atol[i] + system.rtol * abs(u[i])
        size, speed = size + (u[i] / tolerance) ** 2, speed + (velocity[i] / tolerance) ** 2
    guess = system.rtol ** (1 / system.plan.error_order) * math.sqrt((size + 1e4) / speed)
    longest = run.span / 10 if run.span < math.inf else math.inf
    return min(guess, longest) if 0 < guess < math.inf else min(1e-3 * run.span, 1e3)


@kernel
def start_tolerances(run: Run, u: Vector) -> None:
    system, follows, top = run.system, run.sizes[1], largest(u)
    system.rtol, system.stiffness = run.settings[RTOL], -1
    clear(system.atol)
    if run.settings[CONTROL] == ADAPTIVE:
        for i in range(u.size):
            system.atol[i] = run.course[i % run.course.size]
            if run.tries != 1:
                own = top if is_field(run) else abs(u[i])
                run.sizes[0, i], follows[i] = 0.0, run.course.size == 1 and own > 1e-15 * top
    for i in range(u.size if system.index and system.rtol else 0):
        if row_sum(system.matrices.M, i) == 0:  # it may be a difference of large states
            system.atol[i], follows[i] = max(system.atol[i], 100 * EPSILON * top), 0.0
    for i in run.unweighted:  # the hidden equations restore them from the others
        system.atol[i], follows[i] = math.inf, 0.0
    if system.rtol:
        follow_sizes(run, u)


@kernel
def start_control(run: Run) -> None:
    readings, even = run.readings, run.settings[CONTROL] == EVEN
    run.budget = int(run.settings[MAX_STEPS])
    if run.tries == 1:  # a state that takes far more steps to resolve is rounding
        run.budget = min(run.budget, 4 * run.attempts + 500)
    run.t, run.k, run.cause, run.crossed, run.attempts = 0.0, 0, NO_CAUSE, False, 0
    run.span = readings.times[readings.order[readings.count - 1]] if readings.count else 0.0
    run.nominal = run.settings[TYPICAL_STEP]
    if run.settings[CONTROL] == ADAPTIVE:
        run.nominal = run.system.typical_step = 0.01 * run.span if 0 < run.span < math.inf else 1.0
    elif not even:
        run.nominal = run.course[1]
    run.proposal, run.last_error, run.rejected, run.precision = 0.0, 0.0, False, 1e-10 * run.nominal
    run.size, run.growth, run.surges, run.parts = math.inf, 1.0, 0, 1
    set_slack(run)


@kernel
def choose_first_step(run: Run, u: Vector) -> None:
    """Once the events at t0 have fired."""
    if run.settings[CONTROL] == ADAPTIVE:
        start_tolerances(run, u)
        zero = run.vectors[2][: u.size]
        clear(zero)
        run.proposal = min(_first_step(run, u), resting_limit(run, zero, u))


@kernel
def _judge_adaptive(run: Run, status: int, U: Vector, V: Vector) -> int:
    system, plan, tau = run.system, run.system.plan, run.tau
    run.attempts += run.cause == NO_CAUSE or run.rejected
    if run.attempts > run.budget:
        return STIFF if system.stiffness > WATCHED // 4 else TOO_MANY_STEPS
    if run.attempts + WATCHED > run.budget:
        system.stiffness = max(system.stiffness, 0)
    error = max(system.error, 1e-30) if status == OK and system.error < math.inf else math.inf
    factor = SAFETY * error ** (-1 / plan.error_order)
    if error > 1:
        run.proposal = tau * (max(factor, MOST_SHRINKING) if error < math.inf else 0.4)
        run.rejected = True
        if run.proposal > 16 * EPSILON * run.t + 1e-200:
            return REJECTED
        return VANISHING_STEP if status == OK or status == NO_ROOT else status

    # Gustafsson's prediction: where the error has been growing, expect it to go on.
    if run.last_error > 1e-4 and 0.5 * run.proposal < tau < run.last_tau * 0.999:
        trend = tau / run.last_tau * (run.last_error / error) ** (1 / plan.error_order)
        factor *= min(1.0, max(trend, MOST_SHRINKING))
    most = 1.0 if run.rejected else MOST_GROWTH if run.last_error else FIRST_GROWTH
    wanted = min(tau * factor, run.proposal * most, max(run.span / 10, MOST_GROWTH * run.proposal))
    if tau < 0.3 * run.proposal and factor > 1:  # a sliver says nothing on longer steps
        wanted = max(wanted, run.proposal)
    elif 1 <= wanted / tau <= plan.inertia:
        wanted = tau
    resting = False
    for i in range(U.size):
        resting |= U[i] == V[i]
    if resting and system.pace:
        wanted = min(wanted, resting_limit(run, U, V))
    if wanted * STEPS_AT_REST > run.span:
        moved = 0.0
        for i in range(U.size):
            moved = max(moved, abs(V[i] - U[i]) - system.atol[i] - system.rtol * abs(U[i]))
        wanted = wanted if moved > 0 else run.span / STEPS_AT_REST
    run.proposal, run.last_tau, run.last_error, run.rejected = wanted, tau, error, False
    if wanted < 16 * EPSILON * run.t:
        return VANISHING_STEP
    return OK if norm(V) < 1e150 else BLOW_UP


@inline_kernel
def judge(run: Run, status: int, U: Vector, V: Vector) -> int:
    """OK, REJECTED, or why the solve has failed."""
    return _judge_adaptive(run, status, U, V) if run.system.rtol else status


@inline_kernel
def move_on(run: Run, V: Vector) -> int:
    run.t = run.end
    if run.system.rtol:
        follow_sizes(run, V)
        set_slack(run)
        return OK
    end = (run.k + 1) * run.nominal if run.settings[CONTROL] == EVEN else run.course[run.k + 1]
    run.k += run.t >= end
    # An explicit step passes over a pole and overflows only many steps later. Growth factors that
    # keep doubling give it away sooner.
    previous, run.size = run.size, norm(V)
    surging = run.whole and run.size > 2 * max(run.growth, 1.0) * previous > 0
    run.surges = run.surges + 1 if surging else 0
    run.growth = run.size / previous if previous > 0 else 1.0
    suspect = run.surges >= 3 and run.growth > 1e3 and run.system.f_uses_state
    return BLOW_UP if not run.size < 1e150 or (suspect and run.settings[CONTROL] == EVEN) else OK
