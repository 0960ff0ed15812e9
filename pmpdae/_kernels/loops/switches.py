"""The state of the switches, and of the events that wait for a crossing.

A switch is held on one branch, its mode, for a whole step. The function of a family of switches
returns their margins: how far each is above the lower end of its mode, and then how far below the
upper end. After these comes the mode that each would take by itself.
"""

import math

from pmpdae._kernels.contract import CLOCK_COUNT, FIELD_COUNT, LEVEL_COUNT
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import (
    Indices,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    struct,
)
from pmpdae._kernels.loops.roots import Bracket, new_bracket
from pmpdae._kernels.problem import Problem

# Shares of the first step's nominal length.
FIRST_SMOOTH_SPAN = 1e-3
FIRST_PRECISION = 1e-10


@struct
class Watch:
    """A family of switches."""

    cell: int  # of their function
    follows_time: bool  # and nothing else
    count: int
    first: int  # its place among all modes
    modes: Vector  # its own part of them

    margins: Vector  # at the present node
    middle: Vector  # and in the middle and at the end of the step, for grazing.py
    end: Vector
    flicker: Vector  # what rounding may do to them
    bracket: Bracket  # of the last crossing
    smooth_span: float  # a span of time over which the margins were found smooth
    crossed_at: Vector  # when each last crossed
    streaks: Vector  # and how often in quick succession


@struct
class Blend:
    """What a step through a field of thresholds keeps: see blending.py."""

    is_used: bool  # by the last step
    before: Vector  # the margins at the two ends of the first pass
    after: Vector
    final: Vector  # at the end of the second
    held_modes: Vector
    first_pass: Vector


@struct
class Switches:
    clocks: Watch  # switches on time alone
    levels: Watch  # switches on the state, ending with those of the events
    field: Watch  # so many of those that steps are blended, and not cut
    blend: Blend
    directions: Indices  # of each event that waits for a crossing

    has_crossed: bool  # whether the step at hand was cut where a level is crossed
    precision: float  # of that cut
    cuts: int  # of steps so far, by clocks and levels
    graded_below: float  # a step as short as this is graded: see poles.py

    state: Vector  # scratch
    velocity: Vector


_blank_watch = blank(Watch)
_blank_blend = blank(Blend)
_blank_switches = blank(Switches)


@allocating_kernel
def _new_watch(problem: Problem, cell: int, count: int, first: int) -> Watch:
    watch = _blank_watch()
    watch.cell = cell
    watch.count = count
    watch.first = first
    watch.modes = problem.captured.modes[first : first + count]
    watch.margins = zeros(3 * count)
    watch.middle = zeros(3 * count)
    watch.end = zeros(3 * count)
    watch.flicker = zeros(3 * count)
    watch.bracket = new_bracket(2 * count, 3 * count)
    watch.crossed_at = zeros(count)
    watch.streaks = zeros(count)
    return watch


@allocating_kernel
def _add_watches(switches: Switches, problem: Problem) -> None:
    routines = problem.routines
    clocks = problem.captured.integers[CLOCK_COUNT]
    levels = problem.captured.integers[LEVEL_COUNT]
    field = problem.captured.integers[FIELD_COUNT]
    switches.clocks = _new_watch(problem, routines.clocks, clocks, 0)
    switches.clocks.follows_time = True
    switches.levels = _new_watch(problem, routines.levels, levels, clocks)
    switches.field = _new_watch(problem, routines.field, field, clocks + levels)
    switches.state = zeros(problem.n)
    switches.velocity = zeros(problem.n + problem.m)
    blend = switches.blend
    blend.before = zeros(3 * field)
    blend.after = zeros(3 * field)
    blend.final = zeros(3 * field)
    blend.held_modes = zeros(field)
    blend.first_pass = zeros(problem.n if field else 0)


@allocating_kernel
def new_switches(problem: Problem, directions: Indices) -> Switches:
    switches = _blank_switches()
    switches.blend = _blank_blend()
    switches.directions = directions
    switches.clocks = switches.levels = switches.field = _blank_watch()
    if problem.captured.modes.size:
        _add_watches(switches, problem)
    return switches


@kernel
def _restart(watch: Watch, smooth_span: float) -> None:
    watch.smooth_span = smooth_span
    for i in range(watch.count):
        watch.crossed_at[i] = -math.inf
        watch.streaks[i] = 0.0
    clear(watch.bracket.floors)
    clear(watch.bracket.right)


@kernel
def start_switches(switches: Switches, nominal: float) -> None:
    switches.has_crossed = False
    switches.cuts = 0
    switches.graded_below = 0.0
    switches.precision = FIRST_PRECISION * nominal
    switches.blend.is_used = False
    for watch in switches.clocks, switches.levels, switches.field:
        _restart(watch, FIRST_SMOOTH_SPAN * nominal)


@inline_kernel
def own_mode(watch: Watch, margins: Vector, i: int) -> float:
    """The mode that switch i would take by itself. It is not finite outside a table."""
    return margins[2 * watch.count + i]


@inline_kernel
def nearer_end(watch: Watch, margins: Vector, i: int) -> int:
    """The index of switch i's smaller margin."""
    return i if margins[i] < margins[watch.count + i] else watch.count + i
