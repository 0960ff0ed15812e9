"""The time loop."""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.linear.saddle import violation
from pmpdae._kernels.linear.vectors import assign, clear, norm
from pmpdae._kernels.linking import Vector, flat, inline_kernel, kernel
from pmpdae._kernels.loops.assembly import arrange
from pmpdae._kernels.loops.control import (
    REJECTED,
    choose_first_step,
    divide_piece,
    judge,
    move_on,
    propose,
    start_control,
    start_tolerances,
)
from pmpdae._kernels.loops.crossings import clock_slack, cut_at_clock, cut_at_level
from pmpdae._kernels.loops.jumps import (
    cross_levels,
    fire_due_events,
    look_ahead,
    project_state,
    settle,
    turn_clocks,
    turn_field,
)
from pmpdae._kernels.loops.readout import (
    finish_reading,
    interpolate,
    keep_step,
    read_node,
    read_within,
)
from pmpdae._kernels.loops.rest import is_at_rest
from pmpdae._kernels.loops.run import Run, Watch, pop
from pmpdae._kernels.loops.sizes import finds_hidden_states
from pmpdae._kernels.loops.stepping import forget, inspect, take_step
from pmpdae._kernels.loops.tape import (
    CAUSE,
    GIVEN_STATE,
    MARKED,
    NO_CAUSE,
    RESTED,
    STEPPED,
    make_room,
    note,
)
from pmpdae._kernels.nonlinear.consistent import algebraic_residual
from pmpdae._kernels.status import (
    BLOW_UP,
    INCONSISTENT_ALGEBRA,
    INCONSISTENT_START,
    NO_NOISE,
    NOT_SETTLED,
    OK,
    OUTSIDE_DOMAIN,
    OUTSIDE_TABLE,
    PAUSED,
    TIME_OUTSIDE_TABLE,
    TOO_EARLY,
    TOO_MANY_STEPS,
    VANISHING_STEP,
)
from pmpdae._kernels.system import evaluate, target

MOST_EVEN_STEPS = 1e7


@kernel
def _arrive(run: Run) -> int:
    """At a node: crossings, then events, then readings, and then the clocks move past it."""
    status = cross_levels(run) if run.crossed else OK
    due = run.readings.upcoming <= run.t + run.slack
    if status == OK and due and run.clocks.count and (run.settings[c.G_JUMPS] or run.system.index):
        status = turn_clocks(run, run.readings.upcoming)
    if status == OK and run.events.upcoming <= run.t + run.slack:
        status = fire_due_events(run)
    if status == OK and due:
        status = read_node(run)
    if status == OK and run.clocks.count and run.readings.done < run.readings.count:
        status = turn_clocks(run, run.t + clock_slack(run))
    return turn_field(run) if status == OK and run.field.count else status


@inline_kernel
def _attempt(run: Run) -> int:
    """Take the proposed step, or as much of it as lies before a switch."""
    tape, none = run.tape, run.course[:0]
    if run.clocks.count and run.system.pace:
        cut_at_clock(run)
    if run.settings[c.DIVISIONS] > 1:
        divide_piece(run)
    status = take_step(run, tape.row, run.t, run.tau, none)
    guarded = run.system.routines[c.GUARDS] != 0
    if guarded and status == OK:
        status = inspect(run, run.t, run.tau, tape.states[tape.row], tape.states[tape.row + 1])
    if run.levels.count and not run.system.rtol and status == OK:
        status = OK if norm(tape.states[tape.row + 1]) < math.inf else BLOW_UP
    status = judge(run, status, tape.states[tape.row], tape.states[tape.row + 1])
    if run.levels.count and (status == OK or not run.system.rtol):
        failed = status != OK
        status = cut_at_level(run, status)
        # The shorter step has stages of its own, which may meet what the longer one passed over.
        if run.system.rtol and (status != OK or (run.crossed and not run.system.error <= 1)):
            return judge(run, status, tape.states[tape.row], tape.states[tape.row + 1])
        if guarded and failed and status == OK:
            status = inspect(run, run.t, run.tau, tape.states[tape.row], tape.states[tape.row + 1])
    return status


@kernel
def _rewind(run: Run) -> None:
    """Without a gradient to come, a full tape starts again from its last state."""
    tape = run.tape
    interpolate(run, 0)
    assign(1.0, tape.states[tape.row], tape.states[0])
    tape.nodes[0, 0], tape.nodes[0, 1], tape.row, tape.entries, tape.used = run.t, 0.0, 0, 0, 0


@kernel
def _march(run: Run) -> int:
    tape, readings, settings = run.tape, run.readings, run.settings
    rolls = not settings[c.KEEP_RECORDS] and settings[c.DEGREE] < 2
    while readings.done < readings.count:
        if rolls and tape.row + 2 >= len(tape.states):
            _rewind(run)
            return PAUSED
        if run.noise.size and run.k - run.noise_from >= len(run.noise):
            return NO_NOISE
        if not run.system.pace and is_at_rest(run, tape.states[tape.row]):
            note(tape, RESTED, tape.row, run.t, pop(readings))
            assign(1.0, tape.states[tape.row], run.out[0])
            return OK
        status = propose(run)
        if status == OK:
            status = _attempt(run)
        if status == REJECTED:
            continue
        if status != OK:
            return status

        keep_step(run, STEPPED, tape.row, run.tau, run.cause)
        tape.row += 1
        tape.nodes[tape.row, 0], tape.nodes[tape.row, 1] = run.end, run.whole
        if readings.upcoming < run.end - run.slack:
            status = read_within(run, tape.row - 1)
        if status == OK:
            status = move_on(run, tape.states[tape.row])
        due = min(readings.upcoming, run.events.upcoming) <= run.t + run.slack
        if status == OK and (due or run.system.captured.modes.size):
            status = _arrive(run)
        if status != OK:
            return status
    if settings[c.DEGREE]:
        interpolate(run, run.starts[run.member] if settings[c.KEEP_RECORDS] else 0)
    return OK


@kernel
def _reset(watch: Watch, reach: float) -> None:
    watch.reach = reach
    for i in range(watch.count):
        watch.last[i], watch.streaks[i] = -math.inf, 0.0
    clear(flat(watch.margins))


@kernel
def settle_modes(run: Run, t: float) -> int:
    """Those that the latest state has by itself, at time t."""
    if run.clocks.count and settle(run, run.clocks, t, True) < 0:
        return TIME_OUTSIDE_TABLE
    for _ in range(2 if run.levels.count and run.field.count else 1):
        if run.field.count:
            settle(run, run.field, t, True)
        if run.levels.count and settle(run, run.levels, t, True) < 0:
            return OUTSIDE_TABLE
    return OK


@kernel
def _check_start(run: Run, u: Vector) -> int:
    system, tolerance, m = run.system, run.settings[c.U0_TOLERANCE], run.system.matrices.m
    g, floor, share = run.vectors[0], run.vectors[1], min(1.0, 1e6 * tolerance)
    target(system, 0.0, g)
    clear(floor)
    if m and norm(u) == 0:  # a state of zeros has no scale
        floor[:m] = 1e-6
    if m and not violation(system.matrices, g, u, share, floor) <= tolerance:
        return INCONSISTENT_START
    if system.index and not algebraic_residual(run.algebra, 0.0, u, share) <= 100 * tolerance:
        return INCONSISTENT_ALGEBRA
    return OK


@kernel
def _load_times(run: Run) -> int:
    given, b, t0 = run.given, run.member, run.system.t0
    times, schedule = given.times[b % len(given.times)], given.schedule[b % len(given.schedule)]
    for j in range(times.size):
        run.readings.times[j] = times[j] - t0
        if math.isnan(times[j]):
            run.out[j][:] = math.nan
    for j in range(len(schedule)):
        run.events.times[j] = schedule[j, c.EVENT_TIME] - t0
    arrange(run.readings)
    arrange(run.events)
    start_control(run)
    if min(run.readings.upcoming, run.events.upcoming) < -run.slack:
        return TOO_EARLY
    if run.settings[c.CONTROL] == c.EVEN and not run.span <= MOST_EVEN_STEPS * run.nominal * 1.01:
        return TOO_MANY_STEPS
    return TOO_EARLY if run.span == math.inf and run.system.pace else OK


@kernel
def _make_states_consistent(run: Run) -> int:
    """The goal TO_CONSISTENCY, for which the noise holds a state for each time."""
    tape, status = run.tape, OK
    while status == OK and run.readings.done < run.readings.count:
        run.t = run.readings.upcoming
        j = pop(run.readings)
        assign(1.0, run.noise[j], tape.states[tape.row])
        assign(1.0, run.noise[j], run.out[j])
        note(tape, GIVEN_STATE, tape.row, run.t, j)
        status = settle_modes(run, run.t)
        if status == OK:
            status = finish_reading(run, j, run.t)
    return status


@kernel
def begin(run: Run) -> int:
    """Set out from u0, with the member that `select` has turned to."""
    system, tape, given = run.system, run.tape, run.given
    if not run.settings[c.KEEP_RECORDS]:
        tape.row, tape.entries, tape.used = -1, 0, 0
    run.starts[run.member], run.residual, run.blended = tape.entries, 0.0, False
    make_room(tape, 0)
    tape.row += 1
    k = note(tape, MARKED, tape.row, 0.0, 0)
    tape.log[k, CAUSE], tape.nodes[tape.row, 0], tape.nodes[tape.row, 1] = NO_CAUSE, 0.0, 0.0
    u = tape.states[tape.row]
    assign(1.0, given.u0[run.member % len(given.u0)], u)
    status = _load_times(run)
    if status != OK or not norm(u) < math.inf:
        return status or BLOW_UP
    forget(system)
    start_tolerances(run, u)
    clear(flat(run.guards))
    clear(system.captured.modes)
    if system.captured.modes.size:
        _reset(run.clocks, 1e-3 * run.nominal)
        _reset(run.levels, 1e-3 * run.nominal)
        _reset(run.field, 0.0)
        status = settle_modes(run, 0.0)
    if run.settings[c.GOAL] == c.TO_CONSISTENCY:
        return _make_states_consistent(run)

    if status == OK and not (system.plain or run.settings[c.PROJECT_U0]):
        status = _check_start(run, u)
    if status == OK and (run.settings[c.PROJECT_U0] or system.index):
        status = project_state(run)
        if status == OK and system.captured.modes.size:
            status = settle_modes(run, 0.0)
    if status == OK and system.captured.integers[c.BASES]:
        evaluate(system, c.GUARDS, 0.0, tape.states[tape.row], run.guards[0])
        for i in range(system.captured.integers[c.BASES]):
            if run.guards[0, system.captured.integers[c.DENOMINATORS] + i] < -1e-7:
                return OUTSIDE_DOMAIN
    if status == OK and run.directions.size:
        look_ahead(run, True)
    if status == OK:
        status = _arrive(run)
    if status == OK and system.rtol:
        choose_first_step(run, tape.states[tape.row])
    return status


@kernel
def advance(run: Run) -> int:
    """Go on to the end, or to a pause. Tolerances that hid a state are tightened, for a second
    try; if that fails, the state was rounding after all, and the third try is the first again."""
    status = _march(run)
    while run.system.rtol and status != PAUSED and run.tries < 2:
        if status == OK and run.tries == 0:
            again = finds_hidden_states(run, run.tape.states[run.tape.row])
        else:
            again = status != OK and run.tries == 1
        if not again:
            break
        run.tries += 1
        status = begin(run)
        status = _march(run) if status == OK else status
    if not run.system.pace and (
        status == BLOW_UP or status == TOO_MANY_STEPS or status == VANISHING_STEP
    ):
        return NOT_SETTLED
    return status
