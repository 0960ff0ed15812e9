"""The two loops as Python and the Ops call them. Every array has the members of a batch first."""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.contract import Arrays, Batch, Gradients, Wanted
from pmpdae._kernels.linear.memory import zero_rows, zero_stack
from pmpdae._kernels.linking import (
    Integers,
    Matrix,
    Stack,
    Vector,
    allocating_kernel,
    as_tuple,
    blank,
    fill,
    flat,
    kernel,
    lengths,
)
from pmpdae._kernels.loops.adjoint import march_pullback, new_adjoint, start_adjoint
from pmpdae._kernels.loops.assembly import assemble, load_routines, select
from pmpdae._kernels.loops.cotangents import Adjoint
from pmpdae._kernels.loops.given_states import (
    find_multiplier,
    treat_states,
    treat_states_pullback,
)
from pmpdae._kernels.loops.march import advance
from pmpdae._kernels.loops.poles import explain_failure
from pmpdae._kernels.loops.run import Member, Run, turn_to
from pmpdae._kernels.loops.tape import Log
from pmpdae._kernels.status import (
    BAD_INPUT,
    BAD_TIMES,
    BLOW_UP,
    CAUSES,
    NO_NOISE,
    NO_ROOT,
    OK,
    PAUSED,
    VANISHING_STEP,
)

_FAULTS = BAD_INPUT + BAD_TIMES
_MESSAGES = tuple(f"{CAUSES[each]}." for each in _FAULTS)
_blank_batch = blank(Batch)
_blank_run = blank(Run)
_blank_wanted = blank(Wanted)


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


@allocating_kernel
def _write_to(run: Run, out: Matrix) -> None:
    """A time that is NaN pads the member, and gives NaN."""
    run.output.rows = out
    for j in range(len(out)):
        if math.isnan(run.member.times[j]):
            _spoil(out[j])


@kernel
def _report(run: Run, status: int, outcome: Vector) -> None:
    if status == BLOW_UP or status == NO_ROOT or status == VANISHING_STEP:
        status = explain_failure(run, status, outcome)
    outcome[c.STATUS] = status
    outcome[c.RESIDUAL] = run.output.residual if status == OK else math.nan
    outcome[c.FAILED_AT] = run.step.t
    outcome[c.FAILED_STEP] = max(run.step.end - run.step.t, 0.0)


@kernel
def _takes_steps(run: Run) -> bool:
    return run.settings.goal == c.TO_TIMES or run.settings.goal == c.TO_REST


@kernel
def _solve_member(run: Run) -> int:
    if not _takes_steps(run):
        return treat_states(run)
    status = advance(run, True)
    while status == PAUSED:
        status = advance(run, False)
    return status


@allocating_kernel
def forward(table: Integers, arrays: Arrays, width: int) -> tuple[Stack, Matrix, Run]:
    """`width` results for each member and time, the outcomes, and the run for `backward`.

    A member that fails gives NaN.
    """
    given = Batch(*arrays)
    members = 1
    for length in lengths(arrays)[c.SHARED :]:
        members = members if length == 1 else length
    out = zero_stack(members, given.times.shape[1], width)
    outcomes = zero_rows(members, c.OUTCOMES)
    if members == 0:
        return out, outcomes, _blank_run()
    if given.noise.size and given.noise.shape[2] != given.u0.shape[1]:
        _refuse(NO_NOISE, False)

    run = assemble(table, given, members)
    for b in range(members):
        select(run, b)
        _write_to(run, out[b])
        status = _solve_member(run)
        _report(run, status, outcomes[b])
        run.tape.ends[b] = max(run.tape.entries, 1) if status == OK else 0
        if status != OK:
            _refuse(status, run.settings.moving_times)
            _spoil(flat(out[b]))
    return out, outcomes, run


@allocating_kernel
def _rows_like(x: Matrix, wanted: bool, nothing: Stack) -> Matrix:
    return zero_rows(x.shape[0], x.shape[1]) if wanted else nothing[0]


@allocating_kernel
def _stack_like(x: Stack, wanted: bool, nothing: Stack) -> Stack:
    return zero_stack(x.shape[0], x.shape[1], x.shape[2]) if wanted else nothing


@allocating_kernel
def _new_gradients(given: Batch, flags: Integers) -> Batch:
    """Zeros for those that are wanted, and for u0. The others have no entries."""
    wanted = _blank_wanted()
    fill(wanted, flags)
    nothing = zero_stack(1, 1, 0)
    bars = _blank_batch()
    bars.A = _rows_like(given.A, wanted.A, nothing)
    bars.M = _rows_like(given.M, wanted.M, nothing)
    bars.B = _rows_like(given.B, wanted.B, nothing)
    bars.parameters = _rows_like(given.parameters, wanted.parameters, nothing)
    bars.data = _rows_like(given.data, wanted.data, nothing)
    bars.u0 = _rows_like(given.u0, True, nothing)
    bars.times = _rows_like(given.times, wanted.times, nothing)
    bars.noise = _stack_like(given.noise, wanted.noise, nothing)
    bars.schedule = _stack_like(given.schedule, wanted.schedule, nothing)
    bars.amounts = _stack_like(given.amounts, wanted.amounts, nothing)
    bars.states = _stack_like(given.states, wanted.states, nothing)
    return bars


@kernel
def _spoil_gradients(bars: Member) -> None:
    for vector in bars.A, bars.M, bars.B, bars.parameters, bars.data, bars.u0, bars.times:
        _spoil(vector)
    for matrix in bars.noise, bars.schedule, bars.amounts, bars.states:
        _spoil(flat(matrix))


@kernel
def _pull_member_back(adjoint: Adjoint) -> int:
    return march_pullback(adjoint) if _takes_steps(adjoint.run) else treat_states_pullback(adjoint)


@allocating_kernel
def backward(
    table: Integers, arrays: Arrays, run: Run, wanted: Integers, moves_nodes: bool, out_bar: Stack
) -> Gradients:
    """The gradients of the inputs that `wanted` flags, with NaN for a member that fails."""
    bars = _new_gradients(Batch(*arrays), wanted)
    if len(out_bar):
        load_routines(run, table)
        adjoint = new_adjoint(run, moves_nodes)
        for b in range(len(out_bar) - 1, -1, -1):
            select(run, b)
            turn_to(adjoint.bars, bars, b)
            start_adjoint(adjoint, out_bar[b])
            if not run.tape.ends[b] or _pull_member_back(adjoint) != OK:
                _spoil_gradients(adjoint.bars)
    return as_tuple(bars)[c.FIRST_REAL :]


@allocating_kernel
def prepare_run(table: Integers, arrays: Arrays) -> Run:
    """A run of one member, for `resume` and `multipliers`."""
    run = assemble(table, Batch(*arrays), 1)
    select(run, 0)
    return run


@allocating_kernel
def resume(run: Run, afresh: bool, noise: Matrix, first: int, out: Matrix, outcome: Vector) -> None:
    """One stretch of a path. `noise` belongs to the steps from `first` on."""
    run.noise.rows = noise
    run.noise.first_step = first
    _write_to(run, out)
    _report(run, advance(run, afresh), outcome)


@allocating_kernel
def log_of(run: Run, b: int) -> Log:
    return run.tape.log[run.tape.starts[b] : run.tape.ends[b]]


@allocating_kernel
def multipliers(run: Run, times: Vector, u: Matrix, out: Matrix) -> None:
    """The λ that belongs to each state, or NaN."""
    for j in range(times.size):
        if math.isnan(times[j]):
            _spoil(out[j])
        else:
            find_multiplier(run, times[j] - run.problem.t0, u[j], out[j])
