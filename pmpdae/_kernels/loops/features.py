"""The search of a step for a pulse or a front that lies between its stages.

One bound on the searched signals over the whole step mostly shows that none changes much. If one
may, the step is walked in spans so short that none can. A bound that is too wide thus costs only
probes: a step is shortened for nothing but values that were seen. Times are given as spans from the
step's start.
"""

import math

from pmpdae._kernels.linear.vectors import assign, clear
from pmpdae._kernels.linking import Vector, inline_kernel, kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.signals import Signals, enclose, note_sizes
from pmpdae._kernels.loops.stepping import sketch
from pmpdae._kernels.problem import time_rounding

# Changes of a signal, as shares of its size.
SUSPECT = 0.7  # a whole pulse or front changes by more
SPAN_CHANGE = 0.2  # so that a front takes several spans, and its slope shows
SEEN_CHANGE = 0.02  # less may be rounding
FAINT = 1e-6  # of a signal's peak, or rtol if that is less: the least size that it is given

NARROW = 4.0  # a feature is narrow if its slope would cross the signal's size so often in a step
CALM = 0.25  # and it has passed when the slope has fallen to this share
WIDTHS = 2.0  # a feature so near to an end of the step shows in that end
JUMP_WIDTH = 1e-3  # of the step: a jump marks a kink, which does no harm so near to an end

CHORDS = 4  # that stand for a step in which a state turns
MOST_PROBES = 4000
SHORTEST_SPAN = 1e-12  # of the step, besides some roundings of the time
ROUNDINGS = 64


@kernel
def _state_at(run: Run, span: float, moves: bool, out: Vector) -> None:
    """A state that moves by less than its tolerance is held still, since that may be noise."""
    U = run.tape.states[run.tape.row]
    if not moves or span == 0:
        assign(1.0, U, out)
        return
    if span == run.step.tau:
        assign(1.0, run.tape.states[run.tape.row + 1], out)
    else:
        sketch(run, span / run.step.tau, out)
    atol = run.integrator.tolerance.atol
    for k in range(U.size):
        if abs(out[k] - U[k]) < atol[k] < math.inf:
            out[k] = U[k]


@kernel
def _enclose(run: Run, a: float, b: float, moves: bool) -> None:
    signals = run.signals
    n = run.problem.n
    if signals.follow_state:
        _state_at(run, a, moves, signals.path[1 : n + 1])
        _state_at(run, b, moves, signals.path[n + 1 :])
    enclose(signals, run.step.t + a, run.step.t + b)


@kernel
def _any_state_turns(run: Run) -> bool:
    """Whether the parabola through the step's ends and its middle has its vertex within."""
    U = run.tape.states[run.tape.row]
    V = run.tape.states[run.tape.row + 1]
    middle = run.signals.path[1 : U.size + 1]
    sketch(run, 0.5, middle)
    atol = run.integrator.tolerance.atol
    for k in range(U.size):
        if 2 * abs(U[k] + V[k] - 2 * middle[k]) > abs(V[k] - U[k]) + atol[k]:
            return True
    return False


@inline_kernel
def _spread(signals: Signals, i: int) -> float:
    """Of its bounds, or 0 where it is not defined."""
    has_values = abs(signals.near[i]) + abs(signals.far[i]) < math.inf
    spread = signals.high[i] - signals.low[i]
    return spread if has_values and spread > 0 else 0.0


@inline_kernel
def _may_change(signals: Signals, count: int) -> bool:
    for i in range(count):
        if _spread(signals, i) > SPAN_CHANGE * signals.sizes[i]:
            return True
    return False


@kernel
def _is_suspect(run: Run, count: int, a: float, b: float, chords: int, moves: bool) -> bool:
    """It also sets the signals' sizes."""
    signals = run.signals
    faint = min(FAINT, run.settings.rtol) if run.is_adaptive else FAINT
    assign(faint, signals.peaks, signals.sizes)
    clear(signals.spreads)
    for k in range(chords):
        end = b if k + 1 == chords else a + (b - a) * (k + 1) / chords
        _enclose(run, a + (b - a) * k / chords, end, moves)
        note_sizes(signals.near, signals.sizes)
        note_sizes(signals.far, signals.sizes)
        for i in range(count):
            signals.spreads[i] += _spread(signals, i)
    note_sizes(signals.sizes, signals.peaks)
    for i in range(count):
        if signals.spreads[i] > SUSPECT * signals.sizes[i]:
            return True
    return False


@kernel
def _passed_feature(signals: Signals, count: int, a: float, b: float, tau: float) -> int:
    """Note the slopes between a and b. Returns a signal that has calmed down there, or −1."""
    for i in range(count):
        change = abs(signals.far[i] - signals.near[i])
        slope = change / (b - a)
        size = signals.sizes[i]
        is_narrow = change > SEEN_CHANGE * size and NARROW * size < slope * tau < math.inf
        if is_narrow and slope > signals.steepest[i]:
            signals.steepest[i] = slope
            signals.steepest_at[i] = b
        elif slope < CALM * signals.steepest[i]:
            return i
    return -1


@kernel
def first_feature(run: Run, count: int, a: float, b: float, moves: bool) -> tuple[float, float]:
    """The place and the width of the first narrow feature after a, or else b and infinity.

    It looks at the first `count` signals. If the state `moves`, the step has been taken.
    """
    signals = run.signals
    moves = moves and signals.follow_state
    chords = CHORDS if moves and _any_state_turns(run) else 1
    if not _is_suspect(run, count, a, b, chords, moves):
        return b, math.inf

    tau = run.step.tau
    shortest = SHORTEST_SPAN * tau + ROUNDINGS * time_rounding(run.problem, run.step.t + b)
    longest = (b - a) / max(chords, 2)
    clear(signals.steepest)
    here = a
    reach = longest
    for _ in range(MOST_PROBES):
        there = min(here + reach, b)
        _enclose(run, here, there, moves)
        note_sizes(signals.far, signals.sizes)
        if reach > shortest and _may_change(signals, count):
            reach /= 2
            continue
        i = _passed_feature(signals, count, here, there, tau)
        if i >= 0:
            width = signals.sizes[i] / signals.steepest[i]
            is_jump = width < WIDTHS * shortest
            width = JUMP_WIDTH * tau if is_jump else width
            place = max(signals.steepest_at[i], a + WIDTHS * width)
            is_behind = is_jump and place > signals.steepest_at[i]
            if place + WIDTHS * width < b and not is_behind:
                return place, width
            signals.steepest[i] = 0.0
        if there == b:
            return b, math.inf
        here = there
        reach = min(2 * reach, longest)
    return here, reach  # the rest is unseen, and is left to another step
