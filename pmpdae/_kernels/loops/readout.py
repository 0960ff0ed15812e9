"""States at the requested times.

One on a node is read there. Within a step, the schemes of low order interpolate their grid and
project the result onto the constraint. The others take a step aside, which has their own accuracy
and meets the constraints; so does every scheme where a step may be cut.
"""

from pmpdae._kernels.contract import DEGREE, KEEP_RECORDS
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.saddle import project, project_pullback, violation
from pmpdae._kernels.linear.vectors import add, assign, clear, dot
from pmpdae._kernels.linking import (
    Indices,
    Matrix,
    Vector,
    allocating_kernel,
    inline_kernel,
    kernel,
)
from pmpdae._kernels.loops.calls import prepare
from pmpdae._kernels.loops.jumps import mark
from pmpdae._kernels.loops.run import Run, pop
from pmpdae._kernels.loops.stepping import take_step
from pmpdae._kernels.loops.tape import (
    BLENDED,
    BY_READING,
    CAUSE,
    CORRECTED,
    INDEX,
    INTERPOLATED,
    KIND,
    LENGTH,
    NOMINAL,
    PARTS,
    READ,
    RECORD,
    RECORD_LIMIT,
    ROW,
    STEPPED_ASIDE,
    TIME,
    UNRECORDED,
    make_room,
    note,
)
from pmpdae._kernels.nonlinear.consistent import algebraic_residual, make_consistent
from pmpdae._kernels.status import OK
from pmpdae._kernels.system import target


@inline_kernel
def keep_step(run: Run, kind: int, row: int, tau: float, cause: int) -> None:
    """Enter the step that was just taken from t into the log, with its record if there is room."""
    tape, rows = run.tape, run.system.plan.record_rows
    k = note(tape, kind, row, run.t, run.k)
    log = tape.log
    log[k, LENGTH], log[k, NOMINAL], log[k, CAUSE] = tau, run.nominal, cause
    log[k, PARTS] = run.parts
    log[k, RECORD] = BLENDED if run.blended else UNRECORDED
    fits = (tape.used + rows) * tape.records.shape[1] <= RECORD_LIMIT
    if run.settings[KEEP_RECORDS] and fits and not run.blended:
        log[k, RECORD], tape.used = tape.used, tape.used + rows


@kernel
def _keep_vector(run: Run, kind: int, row: int, t: float, j: int, vector: Vector) -> None:
    tape = run.tape
    make_room(tape, 1)
    k = note(tape, kind, row, t, j)
    assign(1.0, vector, tape.records[tape.used])
    tape.log[k, RECORD], tape.used = tape.used, tape.used + 1


@kernel
def finish_reading(run: Run, j: int, t: float) -> int:
    """Hold reading j to the constraints, and note how well it meets them."""
    system, u, g, status = run.system, run.out[j], run.vectors[0][: run.system.matrices.m], OK
    if system.index:
        _keep_vector(run, CORRECTED, 0, t, j, u)
        status = make_consistent(system, run.algebra, t, u)
        run.residual = max(run.residual, algebraic_residual(run.algebra, t, u, 1.0))
    if g.size and status == OK:
        floor = run.vectors[1]
        target(system, t, g)
        target(system, t if t else 0.5 * run.nominal, floor)  # a state of zeros has no scale
        residual = violation(system.matrices, g, u, 1.0, floor)
        if residual > 1e-12:  # an ill-conditioned step, or a u0 that was rounded
            status = make_consistent(system, run.algebra, t, u)
            residual = violation(system.matrices, g, u, 1.0, floor)
        run.residual = max(run.residual, residual)
    return status


@kernel
def read_node(run: Run) -> int:
    tape, status = run.tape, OK
    while status == OK and run.readings.upcoming <= run.t + run.slack:
        j = pop(run.readings)
        mark(run, 4 * j + BY_READING)
        note(tape, READ, tape.row, run.t, j)
        assign(1.0, tape.states[tape.row], run.out[j])
        if not run.system.plain:
            status = finish_reading(run, j, run.t)
    return status


@kernel
def read_within(run: Run, row: int) -> int:
    """The readings inside the step from `row` that has just been accepted."""
    status, blended = OK, run.blended
    while status == OK and run.readings.upcoming < run.end - run.slack:
        t = run.readings.upcoming
        j = pop(run.readings)
        if run.settings[DEGREE] and run.whole:
            g = run.vectors[0][: run.system.matrices.m]
            target(run.system, t, g)
            _keep_vector(run, INTERPOLATED, row, t, j, g)
            continue
        status = take_step(run, row, run.t, t - run.t, run.out[j])
        if status == OK:
            keep_step(run, STEPPED_ASIDE, row, t - run.t, j)
            status = finish_reading(run, j, t)
    run.blended = blended
    return status


@kernel
def _weight(times: Matrix, t: float, k: int, slope: bool) -> float:
    """Lagrange's weight of node k among `times`, or its derivative in t."""
    weight, derivative = 1.0, 0.0
    for j in range(len(times)):
        if j != k:
            gap = times[k, 0] - times[j, 0]
            derivative = (derivative * (t - times[j, 0]) + weight) / gap
            weight *= (t - times[j, 0]) / gap
    return derivative if slope else weight


@kernel
def _interpolate(run: Run, entry: Vector, u: Vector) -> None:
    """Leaves the projection's solve in run.vectors[0]."""
    tape, system, first, count = run.tape, run.system, int(entry[ROW]), int(entry[LENGTH])
    clear(u)
    for k in range(count):
        add(
            _weight(tape.nodes[first : first + count], entry[TIME], k, False),
            tape.states[first + k],
            u,
        )
    if system.matrices.m:
        prepare(system, system.typical_step)
        g = tape.records[int(entry[RECORD])][: system.matrices.m]
        project(system.plan.lift, g, u, run.vectors[0])


@kernel
def interpolate(run: Run, first: int) -> None:
    """Fill in the readings that wait in the log from entry `first` on."""
    tape, matrices, degree = run.tape, run.system.matrices, int(run.settings[DEGREE])
    for k in range(first, tape.entries):
        entry = tape.log[k]
        if entry[KIND] == INTERPOLATED:
            low, high = int(entry[ROW]), int(entry[ROW]) + 1
            for _ in range(degree):  # the neighbours that whole steps lead to, on each side in turn
                low -= high - low < degree and tape.nodes[low, 1] != 0
                high += high - low < degree and high < tape.row and tape.nodes[high + 1, 1] != 0
            entry[ROW], entry[LENGTH], u = low, high - low + 1, run.out[int(entry[INDEX])]
            _interpolate(run, entry, u)
            g = tape.records[int(entry[RECORD])]
            run.residual = max(run.residual, violation(matrices, g, u, 1.0, g))


@allocating_kernel
def interpolate_pullback(run: Run, log: Matrix, out_bar: Matrix, places: Indices) -> Matrix:
    """The cotangents of the states that were interpolated: that of row k is in row places[k].

    Each such reading's own cotangent is replaced by that of g.
    """
    system, tape, n, m = run.system, run.tape, run.system.matrices.n, run.system.matrices.m
    times_bar, origin, used = run.bars.times[run.member % len(run.bars.times)], int(log[0, ROW]), 0
    states_bar = zero_rows(1 + min(places.size, len(out_bar) * (int(run.settings[DEGREE]) + 1)), n)
    u, g_bar = run.vectors[1][:n], run.vectors[2][:m]
    for place in range(len(log)):
        entry = log[place]
        if entry[KIND] == INTERPOLATED:
            j, first, count = int(entry[INDEX]), int(entry[ROW]), int(entry[LENGTH])
            u_bar, nodes = out_bar[j], tape.nodes[first : first + count]
            clear(g_bar)
            if m:
                _interpolate(run, entry, u)
                project_pullback(system.plan.lift, u, run.vectors[0], u_bar, g_bar, run.vectors[3])
            for k in range(count):
                if places[first + k - origin] == 0:
                    places[first + k - origin] = used = used + 1
                add(
                    _weight(nodes, entry[TIME], k, False),
                    u_bar,
                    states_bar[places[first + k - origin]],
                )
                if times_bar.size:
                    times_bar[j] += _weight(nodes, entry[TIME], k, True) * dot(
                        u_bar, tape.states[first + k]
                    )
            assign(1.0, g_bar, u_bar)
    return states_bar
