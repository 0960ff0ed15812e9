"""What happens at a node, in no time: switches change their modes, and events fire."""

import math

from pmpdae._kernels.contract import EVENT_NUMBER, FALLING, RISING
from pmpdae._kernels.linear.vectors import add, assign, norm
from pmpdae._kernels.linking import inline_kernel, kernel
from pmpdae._kernels.loops.flicker import find_flicker
from pmpdae._kernels.loops.integrator import reset
from pmpdae._kernels.loops.queue import pop
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.step import (
    BY_CLOCK,
    BY_EVENT,
    BY_LEVEL,
    cause_of,
    index_of,
    is_caused,
    is_due,
)
from pmpdae._kernels.loops.stepping import forget_steps
from pmpdae._kernels.loops.switches import Watch, nearer_end, own_mode
from pmpdae._kernels.loops.tape import (
    FLIPPED,
    JUMPED,
    MARKED,
    PROJECTED,
    make_room,
    next_row,
    note,
)
from pmpdae._kernels.nonlinear.consistent import make_consistent
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.problem import evaluate
from pmpdae._kernels.status import BLOW_UP, CHATTER, OK, OUTSIDE_TABLE, TIME_OUTSIDE_TABLE

MOST_ROUNDS = 64  # of switches and events that set each other off
CHATTERING = 5  # crossings of one switch that follow each other in no time
FIELD_CHATTERING = 12  # steps in a row that one switch of a field is blended in
OFF_TABLE = -1  # in place of a count of changes

# Times, in units of the precision of the last crossing.
NO_TIME = 1e4
LOOKS_AHEAD = 1e3, 1e6, 1e9  # ever further, until the change of a margin shows above rounding


@inline_kernel
def mark(run: Run, cause: int) -> None:
    """The present time is also that of `cause`, and moves with it from here on."""
    if cause != run.step.cause:
        place = note(run.tape, MARKED, run.tape.row, run.step.t)
        run.tape.log[place].cause = cause
        run.step.cause = cause


@kernel
def _flip(run: Run, watch: Watch, i: int, mode: float) -> None:
    place = note(run.tape, FLIPPED, run.tape.row, run.step.t)
    entry = run.tape.log[place]
    entry.switch = watch.first + i
    entry.old_mode = watch.modes[i]
    entry.new_mode = mode
    watch.modes[i] = mode


@kernel
def _update_margins(run: Run, watch: Watch, t: float) -> None:
    evaluate(run.problem, watch.cell, t, run.tape.states[run.tape.row], watch.margins)


@kernel
def _copy_state(run: Run, kind: int) -> int:
    """A new row, for a jump to change. Returns the place of its entry."""
    tape = run.tape
    make_room(tape, 0)
    place = note(tape, kind, tape.row, run.step.t)
    assign(1.0, tape.states[tape.row], tape.states[tape.row + 1])
    next_row(tape, run.step.t, False)
    if not run.is_adaptive:
        run.grid.size = math.inf
    return place


@inline_kernel
def may_have_algebra(run: Run) -> bool:
    """A storage's slope may vanish."""
    return run.problem.index > 0 or run.problem.matrices.has_storage


@kernel
def project_state(run: Run) -> int:
    if not (run.problem.m or may_have_algebra(run)):
        return OK
    _copy_state(run, PROJECTED)
    return make_consistent(run.constraints, run.step.t, run.tape.states[run.tape.row])


@kernel
def _fire(run: Run, event: int) -> int:
    """`event` is a row of the schedule."""
    tape = run.tape
    place = _copy_state(run, JUMPED)
    tape.log[place].event = event
    u = tape.states[tape.row]
    cell = run.resets[2 * int(run.member.schedule[event, EVENT_NUMBER])]
    if cell:
        evaluate(run.problem, cell, run.step.t, tape.states[tape.row - 1], u)
    else:
        add(1.0, run.member.amounts[event], u)
    forget_steps(run)
    return project_state(run) if norm(u) < math.inf else BLOW_UP


@kernel
def _settle(run: Run, watch: Watch, t: float, moves_node: bool) -> int:
    """Give each switch its own mode at time t, outer ones after inner ones.

    Returns how many changed, or OFF_TABLE. If it `moves_node`, they are the causes of its time.
    """
    changes = 0
    is_off_table = False
    for depth in range(MOST_ROUNDS):
        _update_margins(run, watch, t)
        earlier_changes = changes
        is_off_table = False
        for i in range(watch.count):
            own = own_mode(watch, watch.margins, i)
            if not math.isfinite(own):
                is_off_table = True
            elif own != watch.modes[i]:
                if moves_node and depth == 0:
                    mark(run, cause_of(BY_CLOCK, nearer_end(watch, watch.margins, i)))
                _flip(run, watch, i, own)
                changes += 1
        if changes == earlier_changes:
            break
    return OFF_TABLE if is_off_table else changes


@kernel
def settle_modes(run: Run, t: float) -> int:
    """Give all switches the modes that the latest state has by itself, at time t."""
    switches = run.switches
    if switches.clocks.count and _settle(run, switches.clocks, t, False) == OFF_TABLE:
        return TIME_OUTSIDE_TABLE
    may_nest = switches.levels.count > 0 and switches.field.count > 0
    for _ in range(2 if may_nest else 1):
        if switches.field.count:
            _settle(run, switches.field, t, False)
        if switches.levels.count and _settle(run, switches.levels, t, False) == OFF_TABLE:
            return OUTSIDE_TABLE
    return OK


@kernel
def _trend(run: Run, j: int) -> float:
    """How margin j of the levels is about to change, or 0 if that does not show."""
    switches = run.switches
    watch = switches.levels
    u = run.tape.states[run.tape.row]
    if rate(run.constraints, run.step.t, u, switches.velocity) != OK:
        return 0.0
    for distance in LOOKS_AHEAD:
        delay = distance * switches.precision
        assign(1.0, u, switches.state)
        add(delay, switches.velocity[: u.size], switches.state)
        evaluate(run.problem, watch.cell, run.step.t + delay, switches.state, watch.bracket.trial)
        change = watch.bracket.trial[j] - watch.margins[j]
        if change != 0:
            return change
    return 0.0


@inline_kernel
def _first_trigger(run: Run) -> int:
    """The levels from this one on are those of events."""
    return run.switches.levels.count - run.switches.directions.size


@kernel
def look_ahead(run: Run, at_start: bool) -> None:
    """An event whose state sits on its threshold waits on the side that the state moves to.

    One that has just fired and does not move waits where it came from, lest it sink through.
    """
    watch = run.switches.levels
    crossing = watch.bracket.right  # the margins at which the last step was cut
    for i in range(_first_trigger(run), watch.count):
        if not (at_start or watch.crossed_at[i] == run.step.t):
            continue
        mode = watch.modes[i]
        wanted = own_mode(watch, watch.margins, i)
        threshold = i if mode else watch.count + i
        crossed_end = nearer_end(watch, crossing, i)
        overshoot = -min(crossing[crossed_end], 0.0)
        if abs(watch.margins[threshold]) <= 2 * overshoot:
            trend = _trend(run, threshold)
            if trend != 0:
                wanted = mode if trend > 0 else 1 - mode
            elif not at_start:
                wanted = 1.0 if crossed_end == i else 0.0
        if wanted != mode and math.isfinite(wanted):
            _flip(run, watch, i, wanted)
            _update_margins(run, watch, run.step.t)


@kernel
def _cross(run: Run, i: int, mode: float) -> int:
    """Level i takes `mode`, and fires its event if it has one."""
    switches = run.switches
    watch = switches.levels
    if not math.isfinite(mode):
        return OUTSIDE_TABLE
    is_quick = run.step.t - watch.crossed_at[i] <= NO_TIME * switches.precision
    watch.streaks[i] = watch.streaks[i] + 1 if is_quick else 0
    watch.crossed_at[i] = run.step.t
    if watch.streaks[i] >= CHATTERING:
        return CHATTER
    _flip(run, watch, i, mode)

    event = i - _first_trigger(run)
    opposite = FALLING if mode else RISING
    if event >= 0 and switches.directions[event] != opposite:
        return _fire(run, event)
    return OK


@kernel
def _follow_once(run: Run, row: int) -> int:
    """Let the levels that are out of their modes cross, up to the first that fires an event."""
    watch = run.switches.levels
    tape = run.tape
    present = tape.row
    _update_margins(run, watch, run.step.t)
    for i in range(watch.count):
        own = own_mode(watch, watch.margins, i)
        is_out = own != watch.modes[i] and watch.margins[nearer_end(watch, watch.margins, i)] < 0
        has_just_crossed = watch.crossed_at[i] == run.step.t
        waits = has_just_crossed and (present == row or i >= _first_trigger(run))
        if is_out and not waits:
            status = _cross(run, i, own)
            if status != OK or tape.row != present:
                return status
    return OK


@kernel
def _follow(run: Run, row: int) -> int:
    """Let the levels follow what has changed since the state was `row`. A jump may carry the state
    over another event's threshold, which fires it, but never over its own."""
    for _ in range(MOST_ROUNDS):
        entries = run.tape.entries
        status = _follow_once(run, row)
        if status != OK:
            return status
        if run.tape.entries == entries:
            if run.switches.directions.size:
                look_ahead(run, False)
            return OK
    return CHATTER


@inline_kernel
def constraints_may_jump(run: Run) -> bool:
    """At a switch, and the state with them."""
    return run.settings.g_jumps or may_have_algebra(run)


@kernel
def _after_flips(run: Run, row: int) -> int:
    forget_steps(run)
    status = project_state(run) if constraints_may_jump(run) else OK
    return _follow(run, row) if status == OK and run.switches.levels.count else status


@kernel
def _cross_margin(run: Run, j: int) -> int:
    """If margin j was crossed where the step was cut."""
    watch = run.switches.levels
    margins = watch.bracket.right
    if not margins[j] < watch.bracket.floors[j]:
        return OK
    mark(run, cause_of(BY_LEVEL, j))
    i = j % watch.count
    return _cross(run, i, own_mode(watch, margins, i))


@kernel
def cross_levels(run: Run) -> int:
    """Those that the step was cut at: its own cause first, and then any that tie with it."""
    row = run.tape.row
    cause = run.step.cause
    own = index_of(cause) if is_caused(cause, BY_LEVEL) else -1
    status = _cross_margin(run, own) if own >= 0 else OK
    for j in range(2 * run.switches.levels.count):
        if status == OK and j != own:
            status = _cross_margin(run, j)
    return _after_flips(run, row) if status == OK else status


@kernel
def turn_clocks(run: Run, t: float) -> int:
    """Give the switches on time their modes at t, which is the node's but for rounding."""
    changes = _settle(run, run.switches.clocks, t, True)
    if changes == OFF_TABLE:
        return TIME_OUTSIDE_TABLE
    return _after_flips(run, run.tape.row) if changes else OK


@kernel
def turn_field(run: Run) -> int:
    watch = run.switches.field
    blend = run.switches.blend
    if blend.is_used:
        find_flicker(run, watch, run.step.t, run.tape.states[run.tape.row], blend.after)
    for i in range(watch.count):
        j = nearer_end(watch, blend.after, i)
        has_crossed = blend.is_used and blend.after[j] < -watch.flicker[j]
        watch.streaks[i] = watch.streaks[i] + 1 if has_crossed else 0
        if watch.streaks[i] >= FIELD_CHATTERING:
            return CHATTER
    blend.is_used = False
    if _settle(run, watch, run.step.t, False):
        reset(run.integrator, False, True)
    return OK


@kernel
def fire_due_events(run: Run) -> int:
    status = OK
    while status == OK and is_due(run.step, run.events.upcoming):
        event = pop(run.events)
        row = run.tape.row
        mark(run, cause_of(BY_EVENT, event))
        status = _fire(run, event)
        if status == OK and run.switches.levels.count:
            status = _follow(run, row)
    return status
