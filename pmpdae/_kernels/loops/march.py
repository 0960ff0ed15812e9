"""The time loop."""

import math

from pmpdae._kernels.contract import EVEN, KNOTS
from pmpdae._kernels.linear.vectors import assign, norm
from pmpdae._kernels.linking import inline_kernel, kernel, missing
from pmpdae._kernels.loops.control import REJECTED, choose_first_step, move_on, propose_step
from pmpdae._kernels.loops.crossings import clock_slack, cut_at_clock, cut_at_level
from pmpdae._kernels.loops.grid import has_blown_up, move_on_grid, propose_on_grid
from pmpdae._kernels.loops.interpolation import interpolate_readings
from pmpdae._kernels.loops.judging import (
    follows_low_states,
    judge_step,
    leave_step,
    watch_low_states,
)
from pmpdae._kernels.loops.jumps import (
    constraints_may_jump,
    cross_levels,
    fire_due_events,
    turn_clocks,
    turn_field,
)
from pmpdae._kernels.loops.poles import is_graded
from pmpdae._kernels.loops.queue import is_empty, pop
from pmpdae._kernels.loops.readout import read_node, read_within
from pmpdae._kernels.loops.rest import AT_ROOT, MOVING, seek_rest, start_rest
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.scales import (
    CONFIRMED_TRY,
    FIRST_TRY,
    LAST_TRY,
    TIGHTENED_TRY,
    confirms_hidden_states,
    finds_hidden_states,
    start_scales,
    tighten,
)
from pmpdae._kernels.loops.start import load_start
from pmpdae._kernels.loops.step import (
    BY_CLOCK,
    BY_LEVEL,
    NO_CAUSE,
    WITH_START,
    divide_piece,
    is_caused,
    is_due,
    is_within,
)
from pmpdae._kernels.loops.stepping import inspect_step, keep_step, take_step
from pmpdae._kernels.loops.tape import RESTED, ROOTED, STEPPED, erase, make_room, next_row, note
from pmpdae._kernels.problem import EPSILON
from pmpdae._kernels.status import (
    BLOW_UP,
    NO_NOISE,
    NOT_SETTLED,
    OK,
    PAST_THE_GRID,
    PAUSED,
    STIFF,
    TOO_MANY_STEPS,
    TOO_MANY_SWITCHES,
    VANISHING_STEP,
)

# Two steps are equal, and share their factors, if they differ by the rounding of their ends and
# by less than this share.
ROUNDED_APART = 1e-6


@kernel
def _arrive(run: Run) -> int:
    """At a node: crossings, then events, then readings, and then the clocks move past it."""
    step = run.step
    switches = run.switches
    reads = is_due(step, run.readings.upcoming)
    status = cross_levels(run) if switches.has_crossed else OK
    if status == OK and reads and switches.clocks.count and constraints_may_jump(run):
        status = turn_clocks(run, run.readings.upcoming)
    if status == OK and is_due(step, run.events.upcoming):
        status = fire_due_events(run)
    if status == OK and reads:
        status = read_node(run)
    if status == OK and switches.clocks.count and not is_empty(run.readings):
        status = turn_clocks(run, step.t + clock_slack(run))
    if status == OK and switches.field.count:
        status = turn_field(run)
    return status


@inline_kernel
def _propose(run: Run) -> int:
    """The controller's step, or as much of it as lies before a switch on time."""
    step = run.step
    step.cause = NO_CAUSE
    run.switches.has_crossed = False
    if run.is_adaptive:
        U = run.tape.states[run.tape.row]
        if run.seeks_troughs:
            watch_low_states(run, U)
        propose_step(run.controller, step, run.readings, run.events, U)
    elif not propose_on_grid(run.grid, step, run.readings, run.events):
        return PAST_THE_GRID

    if run.settings.control != EVEN:
        prepared = run.integrator.prepared_tau
        if abs(step.tau - prepared) < min(4 * EPSILON * step.end, ROUNDED_APART * step.tau):
            step.tau = prepared
    if run.switches.clocks.count and run.problem.time_rate:
        cut_at_clock(run)
    if run.settings.divisions > 1:
        divide_piece(step, run.settings.divisions)
    return OK


@kernel
def _cut_judged_step(run: Run) -> int:
    status = cut_at_level(run, OK)
    # The shorter step has stages of its own, which may meet what the longer one passed over.
    if status != OK or (run.switches.has_crossed and not run.step.error <= 1):
        return judge_step(run, status)
    return OK


@kernel
def _cut_fixed_step(run: Run, status: int) -> int:
    if status == OK and not norm(run.tape.states[run.tape.row + 1]) < math.inf:
        status = BLOW_UP
    had_failed = status != OK
    status = cut_at_level(run, status)
    if had_failed and status == OK and not missing(run.domain):
        return inspect_step(run)
    return status


@inline_kernel
def _attempt(run: Run) -> int:
    """Take the proposed step, or as much of it as lies before a switch on the state."""
    tape = run.tape
    status = take_step(run, tape.row, run.step.tau, tape.states[0][:0])
    if status == OK and not missing(run.domain):
        status = inspect_step(run)
    has_levels = run.switches.levels.count > 0
    if run.is_adaptive:
        status = judge_step(run, status)
        return _cut_judged_step(run) if has_levels and status == OK else status
    return _cut_fixed_step(run, status) if has_levels else status


@kernel
def _count_cut(run: Run, place: int) -> bool:
    """Of the step at this place in the log. False once switches have used up max_steps."""
    step = run.step
    switches = run.switches
    is_cut = is_caused(step.cause, BY_CLOCK) or is_caused(step.cause, BY_LEVEL)
    steps = run.controller.attempts if run.is_adaptive else 0
    switches.cuts += is_cut and step.parts == 1
    if run.is_adaptive and is_graded(run):
        run.tape.log[place].cause = WITH_START
    free = run.problem.captured.integers[KNOTS]  # the data bound their number
    return (
        not is_cut
        or switches.cuts <= free
        or steps + switches.cuts <= run.settings.max_steps + free
    )


@inline_kernel
def _accept(run: Run) -> int:
    """Keep the step, read what lies within it, and go on to its end."""
    tape = run.tape
    step = run.step
    place = keep_step(run, STEPPED, tape.row, step.tau)
    has_switches = run.problem.captured.modes.size > 0
    if has_switches and not _count_cut(run, place):
        return TOO_MANY_SWITCHES
    next_row(tape, step.end, step.is_whole)
    status = read_within(run, tape.row - 1) if is_within(step, run.readings.upcoming) else OK
    if status != OK:
        return status

    if follows_low_states(run):
        leave_step(run)
    step.t = step.end
    if run.is_adaptive:
        move_on(run.controller, step, tape.states[tape.row])
    else:
        move_on_grid(run.grid, step, tape.states[tape.row])
        if has_blown_up(run.grid):
            return BLOW_UP
    has_stop = is_due(step, min(run.readings.upcoming, run.events.upcoming))
    return _arrive(run) if has_stop or has_switches else OK


@kernel
def _rewind(run: Run) -> int:
    """Without a gradient to come, a full tape starts again from its last state."""
    tape = run.tape
    status = interpolate_readings(run, 0) if run.settings.degree else OK
    assign(1.0, tape.states[tape.row], tape.states[0])
    erase(tape)
    next_row(tape, run.step.t, False)
    return PAUSED if status == OK else status


@kernel
def _comes_to_rest(run: Run) -> bool:
    """If so, the steady state is read. If not, the next step is made ready."""
    tape = run.tape
    rest = run.rest
    t = run.step.t
    has_switches = run.switches.levels.count > 0 or run.switches.field.count > 0
    found = seek_rest(rest, t, tape.states[tape.row], has_switches)
    if found == MOVING:
        if rest.steps == 1:
            choose_first_step(run.controller, run.constraints, t, tape.states[tape.row])
        if t < rest.watched_until:
            run.controller.proposal = min(run.controller.proposal, rest.longest_step)
        return False

    if found == AT_ROOT:
        make_room(tape, 0)
        next_row(tape, t, False)
        assign(1.0, rest.root.state[: run.problem.n], tape.states[tape.row])
        rest.root_member = run.member.index
    note(tape, ROOTED if found == AT_ROOT else RESTED, tape.row, t)
    assign(1.0, tape.states[tape.row], run.output.rows[pop(run.readings)])
    return True


@kernel
def _march(run: Run) -> int:
    tape = run.tape
    noise = run.noise
    settings = run.settings
    may_rewind = not settings.keeps_records and settings.degree < 2
    while not is_empty(run.readings):
        if may_rewind and tape.row + 2 >= len(tape.states):
            return _rewind(run)
        if noise.rows.size and run.step.grid_step - noise.first_step >= len(noise.rows):
            return NO_NOISE
        if not missing(run.rest) and _comes_to_rest(run):
            break
        status = _propose(run)
        if status == OK:
            status = _attempt(run)
        if status == OK:
            status = _accept(run)
        if status != OK and status != REJECTED:
            return status
    if not settings.degree:
        return OK
    return interpolate_readings(run, tape.starts[run.member.index] if settings.keeps_records else 0)


@kernel
def _set_out(run: Run) -> int:
    status = load_start(run)
    if status == OK:
        status = _arrive(run)
    if status != OK or not run.is_adaptive:
        return status
    u = run.tape.states[run.tape.row]
    if missing(run.rest):
        choose_first_step(run.controller, run.constraints, 0.0, u)
    else:  # it may need no step, nor the factors of the mass that choosing one takes
        start_scales(run.controller.scales, u)
        start_rest(run.rest, u)
    return OK


@kernel
def _next_try(run: Run, status: int) -> bool:
    """Tolerances that hid a state are tightened. If that fails, the first try is taken again."""
    scales = run.controller.scales
    if not missing(run.troughs) and run.troughs.has_lost:
        run.troughs.never_bets = True
        return True
    is_stuck_low = status == TOO_MANY_STEPS and follows_low_states(run)
    if is_stuck_low and not run.problem.is_plain and not run.troughs.keeps_to_peaks:
        run.troughs.keeps_to_peaks = True  # a root of a tied state has magnified its rounding
        return True
    if scales.attempt == FIRST_TRY and status == OK:
        u = run.tape.states[run.tape.row]
        if finds_hidden_states(scales, run.constraints, run.member.u0, run.step.t, u):
            tighten(scales)
            return True
    elif scales.attempt == TIGHTENED_TRY and status != OK:
        ran_out = status == TOO_MANY_STEPS or status == STIFF
        is_real = ran_out and confirms_hidden_states(scales, run.member.u0)
        scales.attempt = CONFIRMED_TRY if is_real else LAST_TRY
        return True
    return False


@kernel
def advance(run: Run, afresh: bool) -> int:
    """Go on to the end, or to a pause. If `afresh`, set out from the member's u0 first."""
    if afresh and run.is_adaptive:
        run.controller.scales.attempt = FIRST_TRY
        if not missing(run.troughs):
            run.troughs.never_bets = False
            run.troughs.keeps_to_peaks = False
    while True:
        status = _set_out(run) if afresh else OK
        if status == OK:
            status = _march(run)
        afresh = run.is_adaptive and status != PAUSED and _next_try(run, status)
        if not afresh:
            break
    has_run_away = status == BLOW_UP or status == TOO_MANY_STEPS or status == VANISHING_STEP
    return NOT_SETTLED if has_run_away and not run.problem.time_rate else status
