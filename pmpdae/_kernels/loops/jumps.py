"""What happens at a node, in no time: switches change their modes, and events fire."""

import math

from pmpdae._kernels.contract import CLOCKS, EVENT_NUMBER, G_JUMPS, LEVELS, RESETS
from pmpdae._kernels.linear.vectors import add, assign, norm
from pmpdae._kernels.linking import inline_kernel, kernel
from pmpdae._kernels.loops.crossings import LOWEST, MIDDLE, RIGHT, START
from pmpdae._kernels.loops.run import Run, Watch, pop, state_rounding
from pmpdae._kernels.loops.stepping import forget
from pmpdae._kernels.loops.tape import (
    BY_CLOCK,
    BY_EVENT,
    BY_LEVEL,
    CAUSE,
    FLIPPED,
    JUMPED,
    LENGTH,
    MARKED,
    NOMINAL,
    PROJECTED,
    make_room,
    note,
)
from pmpdae._kernels.nonlinear.consistent import make_consistent, rate
from pmpdae._kernels.status import BLOW_UP, CHATTER, OK, OUTSIDE_TABLE, TIME_OUTSIDE_TABLE
from pmpdae._kernels.system import evaluate

MOST_ROUNDS = 64  # of switches and events that set each other off
CHATTERING = 5  # crossings of one switch that follow each other in no time
FIELD_CHATTERING = 12  # steps in a row that one switch of a field is blended in


@inline_kernel
def mark(run: Run, cause: int) -> None:
    """The present time is also that of `cause`, and moves with it from here on."""
    if cause != run.cause:
        k = note(run.tape, MARKED, run.tape.row, run.t, 0)
        run.tape.log[k, CAUSE] = run.cause = cause


@kernel
def _flip(run: Run, index: int, mode: float) -> None:
    tape, modes = run.tape, run.system.captured.modes
    k = note(tape, FLIPPED, tape.row, run.t, index)
    tape.log[k, LENGTH], tape.log[k, NOMINAL], modes[index] = modes[index], mode, mode


@kernel
def _new_row(run: Run, kind: int, index: int) -> None:
    """A copy of the state, for a jump to change."""
    tape = run.tape
    make_room(tape, 0)
    note(tape, kind, tape.row, run.t, index)
    assign(1.0, tape.states[tape.row], tape.states[tape.row + 1])
    tape.row += 1
    tape.nodes[tape.row, 0], tape.nodes[tape.row, 1], run.size = run.t, 0.0, math.inf


@kernel
def project_state(run: Run) -> int:
    if not (run.system.matrices.m or run.system.index):
        return OK
    _new_row(run, PROJECTED, 0)
    return make_consistent(run.system, run.algebra, run.t, run.tape.states[run.tape.row])


@kernel
def _fire(run: Run, index: int) -> int:
    system, tape, given, b = run.system, run.tape, run.given, run.member
    _new_row(run, JUMPED, index)
    reset = RESETS + 2 * int(given.schedule[b % len(given.schedule), index, EVENT_NUMBER])
    if system.routines[reset]:
        evaluate(system, reset, run.t, tape.states[tape.row - 1], tape.states[tape.row])
    else:
        add(1.0, given.amounts[b % len(given.amounts), index], tape.states[tape.row])
    forget(system)
    return project_state(run) if norm(tape.states[tape.row]) < math.inf else BLOW_UP


@kernel
def settle(run: Run, watch: Watch, t: float, afresh: bool) -> int:
    """Give each switch its own mode, outer ones after inner ones. Returns how many changed, or
    −1 if one has left its table. START then holds their margins."""
    margins, count, modes = watch.margins[START], watch.count, run.system.captured.modes
    total, lost = 0, False
    for depth in range(MOST_ROUNDS):
        evaluate(run.system, watch.routine, t, run.tape.states[run.tape.row], margins)
        before, lost = total, False
        for i in range(count):
            own = margins[2 * count + i]
            if own != modes[watch.first + i]:
                if not math.isfinite(own):
                    lost = True
                    continue
                if watch.routine == CLOCKS and depth == 0 and not afresh:
                    mark(run, 4 * (i if margins[i] < margins[count + i] else count + i) + BY_CLOCK)
                _flip(run, watch.first + i, own)
                total += 1
        if total == before:
            break
    return -1 if lost else total


@kernel
def _trend(run: Run, side: int) -> float:
    """How this margin of the levels is about to change, or 0 if that does not show."""
    watch, u, velocity = run.levels, run.tape.states[run.tape.row], run.vectors[1]
    ahead, change, delay = run.vectors[0][: u.size], 0.0, 1e3 * run.precision
    rate(run.system, run.algebra, run.t, u, velocity)
    while change == 0 and delay < 1e10 * run.precision:
        assign(1.0, u, ahead)
        add(delay, velocity[: u.size], ahead)
        evaluate(run.system, LEVELS, run.t + delay, ahead, watch.margins[MIDDLE])
        change, delay = watch.margins[MIDDLE, side] - watch.margins[START, side], 1e3 * delay
    return change


@kernel
def look_ahead(run: Run, at_start: bool) -> None:
    """An event whose state sits on its threshold waits on the side that the state moves to.

    One that has just fired and does not move waits where it came from, lest it sink through.
    """
    watch, count = run.levels, run.levels.count
    now, crossed = watch.margins[START], watch.margins[RIGHT]
    for i in range(count - run.directions.size, count):
        mode, own = run.system.captured.modes[watch.first + i], now[2 * count + i]
        side, depth = i if mode else count + i, -min(crossed[i], crossed[count + i], 0.0)
        if not (at_start or watch.last[i] == run.t):
            continue
        if abs(now[side]) <= 2 * depth:
            trend = _trend(run, side)
            still = own if at_start else 1.0 * (crossed[i] < crossed[count + i])
            own = still if trend == 0 else mode if trend > 0 else 1 - mode
        if own != mode and math.isfinite(own):
            _flip(run, watch.first + i, own)
            evaluate(run.system, LEVELS, run.t, run.tape.states[run.tape.row], now)


@kernel
def _cross(run: Run, i: int, mode: float) -> int:
    """Level i takes `mode`, and fires its event if it has one."""
    watch = run.levels
    if not math.isfinite(mode):
        return OUTSIDE_TABLE
    quick = run.t - watch.last[i] <= 1e4 * run.precision
    watch.streaks[i], watch.last[i] = watch.streaks[i] + 1 if quick else 0, run.t
    if watch.streaks[i] >= CHATTERING:
        return CHATTER
    _flip(run, watch.first + i, mode)
    event = i - (watch.count - run.directions.size)
    if event >= 0 and int(run.directions[event]) != (0 if mode else 2):
        return _fire(run, event)
    return OK


@kernel
def _follow(run: Run, row: int) -> int:
    """Let the levels follow what has changed since the state was `row`. A jump may carry the state
    over another event's threshold, which fires it, but never over its own."""
    watch, tape, count = run.levels, run.tape, run.levels.count
    margins = watch.margins[START]
    modes, plain = run.system.captured.modes, count - run.directions.size
    for _ in range(MOST_ROUNDS if count else 0):
        evaluate(run.system, LEVELS, run.t, tape.states[tape.row], margins)
        entries, now = tape.entries, tape.row
        for i in range(count):
            own = margins[2 * count + i]
            waits = watch.last[i] == run.t and (tape.row == row or i >= plain)
            if (
                own != modes[watch.first + i]
                and min(margins[i], margins[count + i]) < 0
                and not waits
            ):
                status = _cross(run, i, own)
                if status != OK:
                    return status
                if tape.row != now:
                    break
        if tape.entries == entries:
            if run.directions.size:
                look_ahead(run, False)
            return OK
    return CHATTER if count else OK


@kernel
def _after_flips(run: Run, row: int) -> int:
    forget(run.system)
    status = project_state(run) if run.settings[G_JUMPS] or run.system.index else OK
    return _follow(run, row) if status == OK and run.levels.count else status


@kernel
def cross_levels(run: Run) -> int:
    """Those that the step was cut at: its own cause first, and then any that tie with it."""
    watch, row, status = run.levels, run.tape.row, OK
    margins, count = watch.margins[RIGHT], watch.count
    cause = run.cause // 4 if run.cause % 4 == BY_LEVEL and run.cause >= 0 else -1
    for k in range(-1, 2 * count):
        j = cause if k < 0 else k
        if j >= 0 and k != cause and margins[j] < watch.margins[LOWEST, j] and status == OK:
            mark(run, 4 * j + BY_LEVEL)
            status = _cross(run, j % count, margins[2 * count + j % count])
    return _after_flips(run, row) if status == OK else status


@kernel
def turn_clocks(run: Run, t: float) -> int:
    """Give the switches on time their modes at t, which is the node's but for rounding."""
    changed = settle(run, run.clocks, t, False)
    if changed < 0:
        return TIME_OUTSIDE_TABLE
    return _after_flips(run, run.tape.row) if changed else OK


@kernel
def turn_field(run: Run) -> int:
    watch, blended, noise = run.field, run.blended, state_rounding(run)
    for i in range(watch.count):
        crossed = blended and min(watch.margins[1, i], watch.margins[1, watch.count + i]) < -noise
        watch.streaks[i] = watch.streaks[i] + 1 if crossed else 0
        if watch.streaks[i] >= FIELD_CHATTERING:
            return CHATTER
    run.blended = False
    if settle(run, watch, run.t, True):
        run.system.plan.contraction = 1.0
    return OK


@kernel
def fire_due_events(run: Run) -> int:
    status = OK
    while status == OK and run.events.upcoming <= run.t + run.slack:
        index, row = pop(run.events), run.tape.row
        mark(run, 4 * index + BY_EVENT)
        status = _fire(run, index)
        if status == OK and run.levels.count:
            status = _follow(run, row)
    return status
