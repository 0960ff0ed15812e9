"""Where, within a step, a switch first leaves its mode.

While the modes are held, f and g are smooth, and so are the margins by which each switch keeps
its mode. Those on time alone are searched before the step is taken. Those on the state are
searched on a sketch of the step, and the crossing is then located by taking it again, shorter.
"""

import math

from pmpdae._kernels.contract import CLOCKS
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, kernel
from pmpdae._kernels.loops.control import cut
from pmpdae._kernels.loops.run import Run, Watch, state_rounding, ulps
from pmpdae._kernels.loops.stepping import sketch, take_step
from pmpdae._kernels.loops.tape import BY_CLOCK, BY_LEVEL
from pmpdae._kernels.status import OK
from pmpdae._kernels.system import evaluate

# The rows of a watch's margins. LOWEST is what a margin may fall to before it counts as crossed.
START, LEFT, RIGHT, MIDDLE, DROPPED, LOWEST = range(6)
GOLDEN = 0.381966  # where a span is probed: no period divides it
MOST_PROBES = 2000


@kernel
def is_crossed(watch: Watch, margins: Vector) -> bool:
    lowest = watch.margins[LOWEST]
    for j in range(2 * watch.count):
        if margins[j] < lowest[j]:
            return True
    return False


@kernel
def _sketched(run: Run, watch: Watch, span: float, out: Vector) -> None:
    u = run.vectors[0]
    if watch.routine != CLOCKS:
        sketch(run, span / run.tau, u)
    evaluate(run.system, watch.routine, run.t + span, u, out)


@kernel
def _roughness(watch: Watch) -> float:
    """Above 1 if a margin bends too much to be sure that it has no dip between its three values."""
    margins, worst = watch.margins, 0.0
    for j in range(2 * watch.count):
        left, middle, right = margins[LEFT, j], margins[MIDDLE, j], margins[RIGHT, j]
        sag, size = left + GOLDEN * (right - left) - middle, abs(left) + abs(middle) + abs(right)
        if abs(sag) > 1e-7 * size:
            worst = max(worst, abs(sag) / (0.02 * size))
            bend = 2 * sag / (GOLDEN * (1 - GOLDEN))  # of the parabola, doubled for safety
            fall = bend - (right - left)
            if right >= 0 and 0 < fall < 2 * bend and fall * fall > 4 * bend * (left + 1e-9 * size):
                worst = max(worst, 2.0)
    return worst


@kernel
def _scan(run: Run, watch: Watch, a: float, b: float) -> float:
    """A span from t at which a switch has crossed, with no crossing missed before it, or 0.

    It advances by spans over which the margins are resolved, and leaves those there in RIGHT.
    """
    margins, shortest = watch.margins, 1e-7 * (b - a) + 8 * ulps(run, run.t + b)
    assign(1.0, margins[START], margins[LEFT])
    for probe in range(MOST_PROBES + 1):
        span = min(max(watch.reach, shortest), b - a) if probe < MOST_PROBES else b - a
        _sketched(run, watch, a + GOLDEN * span, margins[MIDDLE])
        _sketched(run, watch, a + span, margins[RIGHT])
        roughness = _roughness(watch) if span > shortest and probe < MOST_PROBES else 1.0
        if roughness > 1:
            watch.reach = GOLDEN * span
            continue
        watch.reach = max(watch.reach, span * (2.0 if roughness else 100.0))
        if is_crossed(watch, margins[MIDDLE]):
            assign(1.0, margins[MIDDLE], margins[RIGHT])
            return a + GOLDEN * span
        if is_crossed(watch, margins[RIGHT]):
            return b if span == b - a else a + span
        if span == b - a:
            break
        a += span
        assign(1.0, margins[RIGHT], margins[LEFT])
    return 0.0


@kernel
def _exact(run: Run, watch: Watch, span: float, out: Vector) -> int:
    tape, status = run.tape, OK
    if watch.routine == CLOCKS:
        evaluate(run.system, CLOCKS, run.t + span, run.vectors[0], out)
    else:
        status = take_step(run, tape.row, run.t, span, out[:0])
        evaluate(run.system, watch.routine, run.t + span, tape.states[tape.row + 1], out)
    return status


@kernel
def _locate(run: Run, watch: Watch, a: float, b: float, precision: float) -> int:
    """Cut the step just past the first crossing between the spans a and b, where RIGHT is.

    By secants through the last two points, and by halving where those stray or stall.
    """
    margins, lowest, dropped, taken, first = watch.margins, watch.margins[LOWEST], a, b, 0
    left, right, side = margins[LEFT], margins[RIGHT], RIGHT
    assign(1.0, margins[START], left)
    assign(1.0, left, margins[DROPPED])
    for iteration in range(200):
        root = b
        for j in range(2 * watch.count):
            if right[j] < lowest[j]:
                own = b - (b - a) * (lowest[j] - right[j]) / (left[j] - right[j])
                root, first = (own, j) if own <= root else (root, first)
        latest, near, far = b if side == RIGHT else a, margins[side, first], margins[DROPPED, first]
        guess = latest - (near - lowest[first]) * (latest - dropped) / (near - far)
        if b - a <= precision or (b - root <= precision and abs(guess - root) <= 10 * precision):
            break
        guess = guess + 0.3 * precision if a - precision < guess < b else root + 0.3 * precision
        if (
            not a < guess < b
            or (iteration > 5 and iteration % 2)
            or (iteration and guess < a + precision)
        ):
            guess = 0.5 * (a + b)
        taken = guess
        status = _exact(run, watch, guess, margins[MIDDLE])
        if status != OK:
            return status
        dropped = latest
        assign(1.0, margins[side], margins[DROPPED])
        side = RIGHT if is_crossed(watch, margins[MIDDLE]) else LEFT
        a, b = (a, guess) if side == RIGHT else (guess, b)
        assign(1.0, margins[MIDDLE], margins[side])
    if watch.routine == CLOCKS:
        cut(run, run.t + b, 4 * first + BY_CLOCK)
        return OK
    if b < run.tau:
        cut(run, run.t + b, 4 * first + BY_LEVEL)
        run.tau, run.parts = b, 1
    run.crossed, run.precision = True, precision
    return OK if taken == b else take_step(run, run.tape.row, run.t, b, left[:0])


@kernel
def clock_slack(run: Run) -> float:
    """A switch so near to a node belongs to it."""
    return ulps(run, run.t) + (1e-300 if run.system.rtol else 1e-9 * run.nominal)


@kernel
def cut_at_clock(run: Run) -> None:
    """START holds the margins just after t."""
    first = clock_slack(run)
    last = run.tau - first - (ulps(run, run.end) if run.system.rtol else 0.0)
    found = _scan(run, run.clocks, first, last) if last > first else 0.0
    if found:
        _locate(run, run.clocks, first, found, 0.5 * ulps(run, run.t + found))


@kernel
def cut_at_level(run: Run, status: int) -> int:
    """Shorten the step that was just taken, with this status, to the first crossing in it."""
    watch, tape, system = run.levels, run.tape, run.system
    margins, found = watch.margins, 0.0
    evaluate(system, watch.routine, run.t, tape.states[tape.row], margins[START])
    noise = state_rounding(run)
    for j in range(2 * watch.count):  # a state that has just bounced starts a rounding beyond
        margins[LOWEST, j] = (1 + 1e-9) * min(margins[START, j], 0.0) - noise

    if status != OK:  # it may have failed only by keeping its modes for too long
        good, bad = 0.0, run.tau
        for _ in range(12):
            middle = 0.5 * (good + bad)
            if _exact(run, watch, middle, margins[RIGHT]) != OK or math.isnan(margins[RIGHT, 0]):
                bad = middle
            elif is_crossed(watch, margins[RIGHT]):
                found = middle
                break
            else:
                good = middle
        if not found:
            return status
    else:
        found = _scan(run, watch, 0.0, run.tau)
        # A sketch only suggests a crossing: the scheme itself must show it.
        while 0 < found < run.tau:
            status = _exact(run, watch, found, margins[RIGHT])
            if status != OK or is_crossed(watch, margins[RIGHT]):
                break
            found = min(run.tau, found + max(0.05 * run.tau, 0.3 * found))
            if found == run.tau:
                status = _exact(run, watch, found, margins[RIGHT])
        if status != OK or not (found and is_crossed(watch, margins[RIGHT])):
            return status
    precision = run.tau * max(1e-11, 1e-4 * system.rtol) + 0.5 * ulps(run, run.end)
    return _locate(run, watch, 0.0, found, precision)
