"""States at the requested times.

One on a node is read there. Within a step that tolerances chose, a scheme's dense output serves.
On a grid, the schemes of low order interpolate. The others take a step aside, which has their own
accuracy and meets the constraints; so does every scheme where a step may be cut.
"""

from pmpdae._kernels.linear.saddle import violation
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, kernel
from pmpdae._kernels.loops.integrator import scheme_dense
from pmpdae._kernels.loops.jumps import mark
from pmpdae._kernels.loops.queue import pop
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.step import BY_READING, cause_of, is_due, is_within
from pmpdae._kernels.loops.stepping import keep_step, take_step
from pmpdae._kernels.loops.tape import (
    CORRECTED,
    INTERPOLATED,
    READ,
    READ_DENSELY,
    STEPPED_ASIDE,
    UNRECORDED,
    Tape,
    make_room,
    note,
)
from pmpdae._kernels.nonlinear.consistent import algebraic_residual, make_consistent
from pmpdae._kernels.problem import target
from pmpdae._kernels.status import OK

# A larger relative violation of B u = g comes of an ill-conditioned step, or of a rounded u0.
LARGEST_VIOLATION = 1e-12


@kernel
def _note_with_vector(tape: Tape, kind: int, row: int, t: float, j: int, vector: Vector) -> None:
    make_room(tape, 1)
    place = note(tape, kind, row, t)
    tape.log[place].reading = j
    tape.log[place].record = tape.used
    assign(1.0, vector, tape.records[tape.used])
    tape.used += 1


@kernel
def _meet_algebra(run: Run, j: int, t: float) -> int:
    u = run.output.rows[j]
    _note_with_vector(run.tape, CORRECTED, run.tape.row, t, j, u)
    status = make_consistent(run.constraints, t, u)
    residual = algebraic_residual(run.constraints.algebra, t, u, 1.0)
    run.output.residual = max(run.output.residual, residual)
    return status


@kernel
def hold_to_constraints(run: Run, j: int, t: float) -> int:
    """Hold reading j to the constraints, and note how well it meets them."""
    problem = run.problem
    output = run.output
    status = _meet_algebra(run, j, t) if problem.index else OK
    if status != OK or not problem.m:
        return status

    u = output.rows[j]
    target(problem, t, output.g)
    scale = output.g
    if t == 0:  # a state of zeros has no scale
        scale = output.typical_g
        target(problem, 0.5 * run.step.nominal, scale)
    residual = violation(problem.matrices, output.g, u, 1.0, scale)
    if residual > LARGEST_VIOLATION:
        status = make_consistent(run.constraints, t, u)
        residual = violation(problem.matrices, output.g, u, 1.0, scale)
    output.residual = max(output.residual, residual)
    return status


@kernel
def read_node(run: Run) -> int:
    tape = run.tape
    step = run.step
    status = OK
    while status == OK and is_due(step, run.readings.upcoming):
        j = pop(run.readings)
        mark(run, cause_of(BY_READING, j))
        place = note(tape, READ, tape.row, step.t)
        tape.log[place].reading = j
        assign(1.0, tape.states[tape.row], run.output.rows[j])
        if not run.problem.is_plain:
            status = hold_to_constraints(run, j, step.t)
    return status


@kernel
def _step_aside(run: Run, row: int, t: float, j: int) -> int:
    blend = run.switches.blend
    was_blended = blend.is_used
    tau = t - run.step.t
    status = take_step(run, row, tau, run.output.rows[j])
    if status == OK:
        place = keep_step(run, STEPPED_ASIDE, row, tau)
        run.tape.log[place].reading = j
        status = hold_to_constraints(run, j, t)
    blend.is_used = was_blended
    return status


@kernel
def _read_densely(run: Run, row: int, record: int, t: float, j: int) -> int:
    step = run.step
    integrator = run.integrator
    theta = (t - step.t) / step.tau
    first = run.tape.used if record == UNRECORDED else record
    stages = run.tape.records[first : first + integrator.traits.record_rows]
    cell = integrator.routines.dense
    scheme_dense(cell, integrator.state, step.t, step.tau, theta, stages, run.output.rows[j])
    place = note(run.tape, READ_DENSELY, row, step.t)
    entry = run.tape.log[place]
    entry.tau = step.tau
    entry.record = record
    entry.reading = j
    return OK if run.problem.is_plain else hold_to_constraints(run, j, t)


@kernel
def read_within(run: Run, row: int) -> int:
    """The readings inside the step from `row` that has just been accepted."""
    record = run.tape.log[run.tape.entries - 1].record
    status = OK
    while status == OK and is_within(run.step, run.readings.upcoming):
        t = run.readings.upcoming
        j = pop(run.readings)
        if run.is_adaptive and run.controller.reads_densely:
            status = _read_densely(run, row, record, t, j)
        elif run.settings.degree and run.step.is_whole:  # it waits for the nodes after this one
            target(run.problem, t, run.output.g)
            _note_with_vector(run.tape, INTERPOLATED, row, t, j, run.output.g)
        else:
            status = _step_aside(run, row, t, j)
    return status
