"""Crossings that a scan of the sketch would miss: shallow ones, and those at the step's end."""

from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, kernel
from pmpdae._kernels.loops.roots import is_crossed
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.stepping import sketch, take_step
from pmpdae._kernels.problem import evaluate
from pmpdae._kernels.status import OK

DOUBT = 0.1  # of a margin's bend over the step: so far off may the sketch put its minimum
OVERHANG = 0.1  # of the step: and so far to one side
MOST_DESCENTS = 8


@kernel
def step_to_margins(run: Run, span: float, out: Vector) -> int:
    """The margins of the levels after a step of this length, which is left on the tape."""
    tape = run.tape
    status = take_step(run, tape.row, span, out[:0])
    cell = run.switches.levels.cell
    evaluate(run.problem, cell, run.step.t + span, tape.states[tape.row + 1], out)
    return status


@kernel
def sketch_levels(run: Run, span: float, out: Vector) -> None:
    u = run.switches.state
    sketch(run, span / run.step.tau, u)
    evaluate(run.problem, run.switches.levels.cell, run.step.t + span, u, out)


@kernel
def vertex(
    a: float, ya: float, b: float, yb: float, c: float, yc: float
) -> tuple[float, float, float]:
    """Of the parabola through three points: its place, its value, and the leading coefficient."""
    slope = (yb - ya) / (b - a)
    bend = ((yc - yb) / (c - b) - slope) / (c - a)
    x = 0.5 * (a + b - slope / bend)
    return x, ya + (x - a) * (slope + bend * (x - b)), bend


@kernel
def _descend(run: Run, j: int, x: float) -> float:
    """Seek margin j's minimum near the fraction x, by the scheme's own steps and by parabolas.

    Returns a span at which it is crossed, or 0.
    """
    watch = run.switches.levels
    trial = watch.bracket.trial
    floor = watch.bracket.floors[j]
    a = 0.0
    c = 1.0
    ya = watch.margins[j]
    yc = watch.end[j]
    b = x
    yb = 0.0
    for descent in range(MOST_DESCENTS):
        if step_to_margins(run, x * run.step.tau, trial) != OK:
            break
        if is_crossed(watch.bracket, trial):
            return x * run.step.tau
        y = trial[j]
        if descent == 0:
            yb = y
        elif y < yb and x < b:
            c, yc, b, yb = b, yb, x, y
        elif y < yb:
            a, ya, b, yb = b, yb, x, y
        elif x < b:
            a, ya = x, y
        else:
            c, yc = x, y
        x, lowest, bend = vertex(a, ya, b, yb, c, yc)
        is_settled = descent > 0 and lowest - floor > 0.5 * (yb - floor)
        if is_settled or not (bend > 0 and a < x < c and x != b):
            break
    return 0.0


@kernel
def shallow_crossing(run: Run) -> tuple[int, float]:
    """A status, and a span at which a margin dips below its floor, or 0.

    With a span, the step to it is on the tape and its margins are at the right of the bracket.
    """
    watch = run.switches.levels
    bracket = watch.bracket
    assign(1.0, bracket.right, watch.end)
    sketch_levels(run, 0.5 * run.step.tau, watch.middle)
    has_left_step = False
    for j in range(bracket.floors.size):
        floor = bracket.floors[j]
        x, lowest, bend = vertex(0.0, watch.margins[j], 0.5, watch.middle[j], 1.0, watch.end[j])
        is_within = -OVERHANG < x < 1 + OVERHANG
        if bend > 0 and is_within and lowest - floor < DOUBT * bend and watch.end[j] >= floor:
            has_left_step = True
            span = _descend(run, j, min(max(x, 0.5 * OVERHANG), 1 - 0.5 * OVERHANG))
            if span:
                assign(1.0, bracket.trial, bracket.right)
                return OK, span
    if has_left_step:
        return take_step(run, run.tape.row, run.step.tau, watch.end[:0]), 0.0
    return OK, 0.0


@kernel
def crosses_at_end(run: Run, precision: float) -> bool:
    """Whether an event's crossing lies within `precision` past the end of the step.

    If so, the bracket gets margins from further on, where it has plainly crossed.
    """
    switches = run.switches
    watch = switches.levels
    bracket = watch.bracket
    sketch_levels(run, run.step.tau + precision, bracket.trial)
    for i in range(watch.count - switches.directions.size, watch.count):
        for j in i, watch.count + i:
            if bracket.trial[j] < bracket.floors[j]:
                sketch_levels(run, run.step.tau + 2 * precision, bracket.right)
                return True
    return False
