"""The two loops as Python and the Ops call them. Every array has the members of a batch first."""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.linear.vectors import assign, clear
from pmpdae._kernels.linking import (
    Indices,
    IntegerRows,
    Integers,
    Matrix,
    Stack,
    Vector,
    allocating_kernel,
    blank,
    flat,
    kernel,
)
from pmpdae._kernels.loops.adjoint import march_pullback
from pmpdae._kernels.loops.assembly import algebra_routines, assemble, select
from pmpdae._kernels.loops.march import advance, begin, settle_modes
from pmpdae._kernels.loops.run import Batch, Run, ulps
from pmpdae._kernels.nonlinear.consistent import rate
from pmpdae._kernels.status import BAD_INPUT, BAD_TIMES, CAUSES, NO_NOISE, OK, PAUSED

_FAULTS = BAD_INPUT + BAD_TIMES
_MESSAGES = tuple(f"{CAUSES[each]}." for each in _FAULTS)
_blank_run = blank(Run)


@allocating_kernel
def _refuse(status: int, moving_times: bool) -> None:
    """Raise for a fault that no other proposal of a sampler would mend."""
    for k in range(len(BAD_INPUT) if moving_times else len(_FAULTS)):
        if status == _FAULTS[k]:
            raise ValueError(_MESSAGES[k])


@kernel
def _spoil(x: Vector) -> None:
    for i in range(x.size):
        x[i] = math.nan


@kernel
def _report(run: Run, status: int, outcome: Vector) -> None:
    outcome[c.STATUS], outcome[c.RESIDUAL] = status, run.residual if status == OK else math.nan
    outcome[c.FAILED_AT], outcome[c.FAILED_STEP] = run.t, max(run.end - run.t, 0.0)


@allocating_kernel
def forward(
    routines: Integers,
    settings: Vector,
    structure: Indices,
    course: Vector,
    integers: IntegerRows,
    A: Matrix,
    M: Matrix,
    B: Matrix,
    parameters: Matrix,
    data: Matrix,
    u0: Matrix,
    times: Matrix,
    noise: Stack,
    schedule: Stack,
    amounts: Stack,
    out: Stack,
    outcomes: Matrix,
) -> Run:
    """Fill `out` for as many members as it has, with NaN for one that fails."""
    if min(len(integers), len(times)) == 0:
        return _blank_run()
    if noise.size and noise.shape[2] != u0.shape[1]:
        _refuse(NO_NOISE, False)
    given = Batch(A, M, B, parameters, data, u0, times, noise, schedule, amounts)
    run = assemble(routines, settings, structure, course, integers, given, max(len(out), 1))
    for b in range(len(out)):
        select(run, b)
        run.out, run.tries = out[b], 0
        status = begin(run)
        status = PAUSED if status == OK else status
        while status == PAUSED:
            status = advance(run)
        _report(run, status, outcomes[b])
        run.ends[b] = run.tape.entries if status == OK else 0
        if status != OK:
            _refuse(status, settings[c.MOVING_TIMES] != 0)
            _spoil(flat(out[b]))
    return run


@allocating_kernel
def backward(
    run: Run,
    routines: Integers,
    timed: bool,
    out_bar: Stack,
    A: Matrix,
    M: Matrix,
    B: Matrix,
    parameters: Matrix,
    data: Matrix,
    u0: Matrix,
    times: Matrix,
    noise: Stack,
    schedule: Stack,
    amounts: Stack,
) -> None:
    """Add the gradients to the arrays from A on. All but u0's may be left empty."""
    if len(out_bar) == 0:
        return
    run.bars = Batch(A, M, B, parameters, data, u0, times, noise, schedule, amounts)
    run.system.routines, run.system.timed = routines, timed
    if run.system.index:
        run.algebra.routines = algebra_routines(run.system)
    for b in range(len(out_bar) - 1, -1, -1):
        select(run, b)
        if run.ends[b] == 0 or not march_pullback(run, out_bar[b]):
            for rows in (A, M, B, parameters, data, u0, times):
                _spoil(rows[b % len(rows)])
            for stack in (noise, schedule, amounts):
                _spoil(flat(stack[b % len(stack)]))


@allocating_kernel
def resume(run: Run, afresh: bool, noise: Matrix, first: int, out: Matrix, outcome: Vector) -> None:
    """One stretch of a path, of a run that `forward` has only assembled.

    `noise` belongs to the steps from `first` on.
    """
    select(run, 0)
    run.noise, run.noise_from, run.out, status = noise, first, out, OK
    if afresh:
        run.tries = 0
        status = begin(run)
    _report(run, advance(run) if status == OK else status, outcome)


@allocating_kernel
def log_of(run: Run, b: int) -> Matrix:
    return run.tape.log[run.starts[b] : run.ends[b]]


@allocating_kernel
def multipliers(run: Run, times: Vector, u: Matrix, out: Matrix) -> None:
    """The λ that belongs to each state. At a kink of g, it has the slope that led there."""
    select(run, 0)
    system, tape, n = run.system, run.tape, u.shape[1]
    for j in range(times.size):
        t = times[j] - system.t0
        nudge = ulps(run, t) + 1e-12 * (abs(t) + system.typical_step)
        t = t - nudge if t > nudge else t + nudge
        tape.row, tape.entries = 0, 0
        assign(1.0, u[j], tape.states[0])
        clear(system.captured.modes)
        if (
            t != t
            or settle_modes(run, t) != OK
            or rate(system, run.algebra, t, u[j], run.vectors[1])
        ):
            _spoil(run.vectors[1])
        assign(1.0, run.vectors[1][n:], out[j])
