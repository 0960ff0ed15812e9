"""Setting out: the times are sorted, and u0 is checked and made consistent."""

import math

from pmpdae._kernels.contract import EVENT_TIME
from pmpdae._kernels.linear.saddle import violation
from pmpdae._kernels.linear.vectors import assign, clear, norm
from pmpdae._kernels.linking import Vector, kernel, missing
from pmpdae._kernels.loops.control import start_control
from pmpdae._kernels.loops.grid import start_grid
from pmpdae._kernels.loops.jumps import look_ahead, may_have_algebra, project_state, settle_modes
from pmpdae._kernels.loops.queue import arrange, last_time
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.signals import start_signals
from pmpdae._kernels.loops.step import NO_CAUSE
from pmpdae._kernels.loops.stepping import forget_steps
from pmpdae._kernels.loops.switches import start_switches
from pmpdae._kernels.loops.tape import MARKED, erase, make_room, next_row, note
from pmpdae._kernels.loops.troughs import start_troughs
from pmpdae._kernels.nonlinear.consistent import algebraic_residual
from pmpdae._kernels.nonlinear.guards import starts_outside_domain
from pmpdae._kernels.problem import target
from pmpdae._kernels.status import (
    BLOW_UP,
    INCONSISTENT_ALGEBRA,
    INCONSISTENT_START,
    OK,
    OUTSIDE_DOMAIN,
    TOO_EARLY,
)

# The scale of a constraint at u0 includes this multiple of the tolerance of the other states,
# for their rounding; and, for a state of zeros, this number.
OTHERS_PER_TOLERANCE = 1e6
SCALE_OF_ZEROS = 1e-6
ALGEBRA_LENIENCE = 100.0  # a nonlinear equation amplifies the rounding of u0


@kernel
def load_times(run: Run) -> int:
    """Queue the member's times, and put the controller at t0."""
    problem = run.problem
    member = run.member
    for j in range(member.times.size):
        run.readings.times[j] = member.times[j] - problem.t0
    for j in range(len(member.schedule)):
        run.events.times[j] = member.schedule[j, EVENT_TIME] - problem.t0
    arrange(run.readings)
    arrange(run.events)

    step = run.step
    step.t = 0.0
    step.end = 0.0
    step.cause = NO_CAUSE
    step.grid_step = 0
    step.parts = 1
    span = last_time(run.readings)
    status = OK
    if run.is_adaptive:
        start_control(run.controller, step, span)
        problem.typical_step = step.nominal
        if problem.index:
            run.constraints.algebra.problem.typical_step = step.nominal
    else:
        status = start_grid(run.grid, step, span)

    if min(run.readings.upcoming, run.events.upcoming) < -step.slack:
        return TOO_EARLY
    return TOO_EARLY if status == OK and span == math.inf and problem.time_rate else status


@kernel
def _check_constraints(run: Run, u: Vector) -> int:
    problem = run.problem
    tolerance = run.settings.u0_tolerance
    others = min(1.0, OTHERS_PER_TOLERANCE * tolerance)
    if problem.m:
        g = run.output.g
        floor = run.output.typical_g
        target(problem, 0.0, g)
        scale = SCALE_OF_ZEROS if norm(u) == 0 else 0.0
        for i in range(problem.m):
            floor[i] = scale
        if not violation(problem.matrices, g, u, others, floor) <= tolerance:
            return INCONSISTENT_START
    if problem.index:
        residual = algebraic_residual(run.constraints.algebra, 0.0, u, others)
        if not residual <= ALGEBRA_LENIENCE * tolerance:
            return INCONSISTENT_ALGEBRA
    return OK


@kernel
def _constrain_start(run: Run) -> int:
    projects = run.settings.projects_u0
    status = OK if projects else _check_constraints(run, run.tape.states[run.tape.row])
    if status != OK or not (projects or may_have_algebra(run)):
        return status
    status = project_state(run)
    return settle_modes(run, 0.0) if status == OK and run.problem.captured.modes.size else status


@kernel
def load_start(run: Run) -> int:
    """Put the member's consistent first state on the tape, with its modes."""
    problem = run.problem
    tape = run.tape
    if not run.settings.keeps_records:
        erase(tape)
    tape.starts[run.member.index] = tape.entries
    make_room(tape, 0)
    next_row(tape, 0.0, False)
    place = note(tape, MARKED, tape.row, 0.0)
    tape.log[place].cause = NO_CAUSE
    assign(1.0, run.member.u0, tape.states[tape.row])
    run.output.residual = 0.0

    status = load_times(run)
    if status != OK:
        return status
    if not norm(run.member.u0) < math.inf:
        return BLOW_UP
    forget_steps(run)
    if not missing(run.signals):
        start_signals(run.signals)
    if not missing(run.troughs):
        start_troughs(run.troughs)
    if problem.captured.modes.size:
        clear(problem.captured.modes)
        start_switches(run.switches, run.step.nominal)
        status = settle_modes(run, 0.0)
    if status == OK and not problem.is_plain:
        status = _constrain_start(run)
    if status != OK:
        return status

    if not missing(run.domain):
        clear(run.domain.peaks)
        if starts_outside_domain(run.domain.guards, 0.0, tape.states[tape.row]):
            return OUTSIDE_DOMAIN
    if run.switches.directions.size:
        look_ahead(run, True)
    return OK
