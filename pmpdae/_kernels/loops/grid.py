"""The controller of fixed steps: even ones, or those of a given grid."""

import math

from pmpdae._kernels.contract import EVEN, Settings
from pmpdae._kernels.linear.vectors import HUGE, norm
from pmpdae._kernels.linking import Vector, inline_kernel, kernel, struct
from pmpdae._kernels.loops.queue import Queue, last_time, peek
from pmpdae._kernels.loops.step import BY_EVENT, BY_READING, Step, cause_of, cut, is_within
from pmpdae._kernels.problem import EPSILON, Problem, time_rounding
from pmpdae._kernels.status import OK, TOO_MANY_STEPS

MOST_EVEN_STEPS = 1.01e7  # the limit that Python checks, with room for rounding

# The slack of a node is the rounding of the times, but between these shares of a step.
LEAST_SLACK = 1e-9
MOST_SLACK = 0.01

# An explicit step passes over a pole and overflows only many steps later. Growth factors that
# double so often in a row, and reach this size, give it away sooner.
SURGES = 3
SURGING_GROWTH = 1e3


@struct
class Grid:
    problem: Problem
    settings: Settings
    points: Vector  # from t0; empty for even steps

    size: float  # of the last state; infinite after a jump
    growth: float  # its factor over the state before
    surges: int


@inline_kernel
def _point(grid: Grid, k: int) -> float:
    return k * grid.settings.typical_step if grid.settings.control == EVEN else grid.points[k]


@inline_kernel
def _set_slack(grid: Grid, step: Step) -> None:
    coarseness = grid.settings.time_rounding * (1 / EPSILON)
    rounding = coarseness * time_rounding(grid.problem, step.t + step.nominal)
    step.slack = min(max(rounding, LEAST_SLACK * step.nominal), MOST_SLACK * step.nominal)


@kernel
def start_grid(grid: Grid, step: Step, span: float) -> int:
    grid.size = math.inf
    grid.growth = 1.0
    grid.surges = 0
    step.nominal = _point(grid, 1)
    _set_slack(grid, step)
    is_too_long = grid.settings.control == EVEN and not span <= MOST_EVEN_STEPS * step.nominal
    return TOO_MANY_STEPS if is_too_long else OK


@inline_kernel
def propose_on_grid(grid: Grid, step: Step, readings: Queue, events: Queue) -> bool:
    """To the next point of the grid, or to an event or the end before it. False if none is left."""
    k = step.grid_step
    is_given = grid.settings.control != EVEN
    if is_given and k + 1 >= grid.points.size:
        return False
    start = _point(grid, k)
    step.end = _point(grid, k + 1)
    if is_given:
        step.nominal = step.end - start
    step.is_whole = step.t == start
    step.tau = step.nominal if step.is_whole else step.end - step.t
    _set_slack(grid, step)

    if is_within(step, events.upcoming):
        cut(step, events.upcoming, cause_of(BY_EVENT, peek(events)))
    if not grid.settings.degree and is_within(step, last_time(readings)):
        cut(step, last_time(readings), cause_of(BY_READING, readings.order[readings.count - 1]))
    return True


@inline_kernel
def move_on_grid(grid: Grid, step: Step, V: Vector) -> None:
    """After a step has arrived at V."""
    step.grid_step += step.t >= _point(grid, step.grid_step + 1)
    previous = grid.size
    grid.size = norm(V)
    is_surge = step.is_whole and grid.size > 2 * max(grid.growth, 1.0) * previous > 0
    grid.surges = grid.surges + 1 if is_surge else 0
    grid.growth = grid.size / previous if previous > 0 else 1.0


@inline_kernel
def has_blown_up(grid: Grid) -> bool:
    is_runaway = grid.surges >= SURGES and grid.growth > SURGING_GROWTH
    if is_runaway and grid.problem.is_nonlinear and grid.settings.control == EVEN:
        return True
    return not grid.size < HUGE
