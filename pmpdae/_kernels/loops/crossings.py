"""Where, within a step, a switch first leaves its mode.

While the modes are held, f and g are smooth, and so are the margins by which each switch keeps
its mode. Those on time alone are searched before the step is taken. Those on the state are
searched on a sketch of the step, and the crossing is then located by taking it again, shorter.
Times are given as spans from the step's start.
"""

import math

from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, kernel, missing
from pmpdae._kernels.loops.features import first_feature
from pmpdae._kernels.loops.flicker import find_flicker
from pmpdae._kernels.loops.grazing import crosses_at_end, shallow_crossing, step_to_margins
from pmpdae._kernels.loops.roots import Bracket, is_crossed, is_open, narrow, open_bracket
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.step import BY_CLOCK, BY_LEVEL, cause_of, cut
from pmpdae._kernels.loops.stepping import sketch, take_step
from pmpdae._kernels.loops.switches import Watch
from pmpdae._kernels.problem import evaluate, time_rounding
from pmpdae._kernels.status import OK

# The scan.
GOLDEN = 0.381966  # where a span is probed: no period divides it
MOST_PROBES = 2000
SHORTEST_PROBE = 1e-7  # of the whole span, besides a few roundings of the time
ROUNDINGS = 8
STRAIGHT = 1e-7  # a margin that sags by less than this share of its size is a line
RESOLVED = 0.02  # and one that sags by less than this is a parabola
CURVED_GROWTH = 2.0  # of the next span, after parabolas
STRAIGHT_GROWTH = 100.0  # and after lines

# A crossing that the sketch shows, and the scheme does not, is sought so much further on.
LEAST_ADVANCE = 0.05  # of the step
ADVANCE = 0.3  # of the span so far
HALVINGS = 12  # of a failed step, in search of a crossing before the failure

# The precision of a crossing, as a share of the step.
FINEST_PRECISION = 1e-11
PRECISION_PER_RTOL = 1e-4

GRAZING = 1e-9  # a relative dip that counts as none
GRID_CLOCK_SLACK = 1e-9  # of a grid's step: a switch so near to a node belongs to it
UNDERFLOW = 1e-300


@kernel
def _sketch_margins(run: Run, watch: Watch, span: float, out: Vector) -> None:
    u = run.switches.state
    if not watch.follows_time:
        sketch(run, span / run.step.tau, u)
    evaluate(run.problem, watch.cell, run.step.t + span, u, out)


@kernel
def _roughness(bracket: Bracket) -> float:
    """Above 1 if a margin bends too much to be sure that it has no dip between its three values."""
    worst = 0.0
    for j in range(bracket.floors.size):
        left = bracket.left[j]
        middle = bracket.trial[j]
        right = bracket.right[j]
        sag = left + GOLDEN * (right - left) - middle
        size = abs(left) + abs(middle) + abs(right)
        if not abs(sag) > STRAIGHT * size:
            continue
        worst = max(worst, abs(sag) / (RESOLVED * size))

        # The parabola left − fall x + bend x², with its bend doubled for safety.
        bend = 2 * sag / (GOLDEN * (1 - GOLDEN))
        fall = bend - (right - left)
        has_minimum_inside = 0 < fall < 2 * bend
        if right >= 0 and has_minimum_inside and fall * fall > 4 * bend * (left + GRAZING * size):
            return math.inf
    return worst


@kernel
def _scan_smooth(run: Run, watch: Watch, a: float, b: float) -> float:
    """A span at which a switch has crossed, with no crossing missed before it, or 0.

    It advances by spans over which the margins are resolved, and leaves those at the span that it
    returns at the right of the bracket. Those at a are at its left.
    """
    bracket = watch.bracket
    shortest = SHORTEST_PROBE * (b - a) + ROUNDINGS * time_rounding(run.problem, run.step.t + b)
    for probe in range(MOST_PROBES + 1):
        is_last = probe == MOST_PROBES
        span = b - a if is_last else min(max(watch.smooth_span, shortest), b - a)
        _sketch_margins(run, watch, a + GOLDEN * span, bracket.trial)
        _sketch_margins(run, watch, a + span, bracket.right)
        roughness = 1.0 if is_last or span <= shortest else _roughness(bracket)
        if roughness > 1:
            watch.smooth_span = GOLDEN * span
            continue
        growth = CURVED_GROWTH if roughness else STRAIGHT_GROWTH
        watch.smooth_span = max(watch.smooth_span, growth * span)

        if is_crossed(bracket, bracket.trial):
            assign(1.0, bracket.trial, bracket.right)
            return a + GOLDEN * span
        reaches_end = span == b - a
        if is_crossed(bracket, bracket.right):
            return b if reaches_end else a + span
        if reaches_end:
            break
        a += span
        assign(1.0, bracket.right, bracket.left)
    return 0.0


@kernel
def _scan(run: Run, watch: Watch, a: float, b: float) -> float:
    """The same, with a probe on each narrow feature in a margin. Tolerances end steps there."""
    bracket = watch.bracket
    assign(1.0, watch.margins, bracket.left)
    if run.is_adaptive or missing(run.signals):
        return _scan_smooth(run, watch, a, b)
    while True:
        place, width = first_feature(run, run.signals.in_switches, a, b, not watch.follows_time)
        found = _scan_smooth(run, watch, a, place)
        if found or place == b:
            return found
        a = place
        watch.smooth_span = min(watch.smooth_span, width)
        assign(1.0, bracket.right, bracket.left)


@kernel
def clock_slack(run: Run) -> float:
    """A switch so near to a node belongs to it."""
    share = UNDERFLOW if run.is_adaptive else GRID_CLOCK_SLACK * run.step.nominal
    return time_rounding(run.problem, run.step.t) + share


@kernel
def cut_at_clock(run: Run) -> None:
    """Shorten the proposed step to just past the first switch on time in it."""
    step = run.step
    watch = run.switches.clocks
    bracket = watch.bracket
    first = clock_slack(run)  # the watch holds the margins there
    last = step.tau - first
    if run.is_adaptive:
        last -= time_rounding(run.problem, step.end)
    found = _scan(run, watch, first, last) if last > first else 0.0
    if not found:
        return

    precision = 0.5 * time_rounding(run.problem, step.t + found)
    assign(1.0, watch.margins, bracket.left)
    open_bracket(bracket, first, found)
    while is_open(bracket, precision):
        _sketch_margins(run, watch, bracket.point, bracket.trial)
        narrow(bracket)
    cut(step, step.t + bracket.b, cause_of(BY_CLOCK, bracket.first))


@kernel
def _crossing_before_failure(run: Run) -> float:
    """A step may have failed only by keeping its modes for too long. Returns a span, or 0."""
    bracket = run.switches.levels.bracket
    good = 0.0
    bad = run.step.tau
    for _ in range(HALVINGS):
        middle = 0.5 * (good + bad)
        if step_to_margins(run, middle, bracket.right) != OK or math.isnan(bracket.right[0]):
            bad = middle
        elif is_crossed(bracket, bracket.right):
            return middle
        else:
            good = middle
    return 0.0


@kernel
def _confirmed_crossing(run: Run) -> tuple[int, float]:
    """A status, and a span or 0. A sketch only suggests a crossing: the scheme must show it."""
    tau = run.step.tau
    bracket = run.switches.levels.bracket
    span = _scan(run, run.switches.levels, 0.0, tau)
    if span == 0 or span == tau:
        return OK, span
    while True:
        status = step_to_margins(run, span, bracket.right)
        if status != OK:
            return status, 0.0
        if is_crossed(bracket, bracket.right):
            return OK, span
        if span == tau:
            return OK, 0.0
        span = min(tau, span + max(LEAST_ADVANCE * tau, ADVANCE * span))


@kernel
def _precision(run: Run) -> float:
    share = max(FINEST_PRECISION, PRECISION_PER_RTOL * run.integrator.tolerance.rtol)
    return share * run.step.tau + 0.5 * time_rounding(run.problem, run.step.end)


@kernel
def _locate_level(run: Run, found: float) -> int:
    """Cut the step just past the first crossing before `found`, to which it was last taken."""
    step = run.step
    switches = run.switches
    bracket = switches.levels.bracket
    precision = _precision(run)
    assign(1.0, switches.levels.margins, bracket.left)
    open_bracket(bracket, 0.0, found)
    while is_open(bracket, precision):
        status = step_to_margins(run, bracket.point, bracket.trial)
        if status != OK:
            return status
        narrow(bracket)

    if bracket.b < step.tau:
        cut(step, step.t + bracket.b, cause_of(BY_LEVEL, bracket.first))
        step.tau = bracket.b
        step.parts = 1
    switches.has_crossed = True
    switches.precision = precision
    if switches.directions.size:  # a reading at the crossing itself sees the state after it
        step.slack = max(step.slack, 2 * precision)
    if bracket.right_is_latest:
        return OK
    return take_step(run, run.tape.row, bracket.b, bracket.left[:0])


@kernel
def _cross_at_stop(run: Run) -> None:
    """An event whose crossing is at the time of a reading, but for rounding, fires before it."""
    step = run.step
    precision = _precision(run)
    stops = min(run.readings.upcoming, run.events.upcoming) <= step.end + step.slack
    if stops and crosses_at_end(run, max(precision, step.slack)):
        run.switches.has_crossed = True
        run.switches.precision = precision


@kernel
def cut_at_level(run: Run, status: int) -> int:
    """Shorten the step that was just taken, with this status, to the first crossing in it."""
    watch = run.switches.levels
    floors = watch.bracket.floors
    U = run.tape.states[run.tape.row]
    evaluate(run.problem, watch.cell, run.step.t, U, watch.margins)
    find_flicker(run, watch, run.step.t, U, watch.margins)
    for j in range(floors.size):  # a state that has just bounced starts a rounding beyond
        floors[j] = (1 + GRAZING) * min(watch.margins[j], 0.0) - watch.flicker[j]

    if status == OK:
        status, found = _confirmed_crossing(run)
    else:
        found = _crossing_before_failure(run)
    if found:
        status = _locate_level(run, found)
    if status == OK:
        status, found = shallow_crossing(run)
        status = _locate_level(run, found) if found else status
    if status == OK and run.switches.directions.size and not run.switches.has_crossed:
        _cross_at_stop(run)
    return status
