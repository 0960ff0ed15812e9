"""The adjoint's state, and the pullback of one step."""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import add, clear, dot
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel, struct
from pmpdae._kernels.loops.blending import blended_pullback
from pmpdae._kernels.loops.integrator import (
    prepare,
    repeat_step,
    scheme_dense,
    scheme_dense_pullback,
    scheme_pullback,
)
from pmpdae._kernels.loops.interpolation import NodeBars
from pmpdae._kernels.loops.run import Member, Run
from pmpdae._kernels.loops.stepping import share_noise
from pmpdae._kernels.loops.tape import BLENDED, UNRECORDED, Entry, make_room
from pmpdae._kernels.method import Timing
from pmpdae._kernels.status import OK


@struct
class Adjoint:
    run: Run
    bars: Member  # the gradients of the member at hand
    timing: Timing  # of the last step that was pulled back
    is_trial: bool  # whether pullbacks add to no gradient for now

    bar: Vector  # the cotangent of the present state
    time_bar: float  # and of the present time
    out_bar: Matrix  # those of the readings
    node_bars: NodeBars  # missing unless readings are interpolated

    # Readings within a step precede it in the adjoint, and what they add to its start must wait.
    has_waiting: bool
    waiting_bar: Vector
    waiting_time_bar: float

    ties: Vector  # the cotangent of the time of each level that tied with the end of a step

    e_bar: Vector  # scratch
    trial: Vector
    normal: Vector
    velocity: Vector
    seed: Vector


@allocating_kernel
def collect_gradients(adjoint: Adjoint, is_trial: bool) -> None:
    """Let pullbacks add to the member's gradients; or, for a trial, to none."""
    bars = adjoint.bars
    matrices = adjoint.run.problem.matrices
    captured = adjoint.run.problem.captured
    adjoint.is_trial = is_trial
    matrices.A.bar = bars.A[:0] if is_trial else bars.A
    matrices.M.bar = bars.M[:0] if is_trial else bars.M
    matrices.B.bar = bars.B[:0] if is_trial else bars.B
    captured.parameters_bar = zeros(bars.parameters.size) if is_trial else bars.parameters
    captured.data_bar = zeros(bars.data.size) if is_trial else bars.data


@kernel
def _record_again(run: Run, entry: Entry, e: Vector) -> int:
    """Repeat a step whose record was not kept. It then lies after those that were."""
    tape = run.tape
    rows = run.integrator.traits.record_rows
    make_room(tape, rows)
    U = tape.states[entry.row]
    record = tape.records[tape.used : tape.used + rows]
    return repeat_step(run.integrator, entry.t, entry.tau, U, e, tape.states[tape.row + 1], record)


@kernel
def step_pullback(adjoint: Adjoint, entry: Entry, bar: Vector) -> int:
    """Turn the cotangent of a step's end into that of its start, and set `adjoint.timing`."""
    run = adjoint.run
    integrator = run.integrator
    timing = adjoint.timing
    t = entry.t
    tau = entry.tau
    status = prepare(integrator, tau)
    if status != OK:
        return status

    e = run.noise.share[: share_noise(run.noise, entry.grid_step, tau, entry.nominal)]
    wants_noise_bar = adjoint.bars.noise.size > 0 and not adjoint.is_trial
    e_bar = adjoint.e_bar[: e.size if wants_noise_bar or timing.wanted else 0]
    if e_bar.size:
        clear(e_bar)
    timing.t_bar = 0.0
    timing.tau_bar = 0.0

    first = entry.record
    if first == UNRECORDED:
        status = _record_again(run, entry, e)
        first = run.tape.used
    U = run.tape.states[entry.row]
    if first == BLENDED:
        status = blended_pullback(run, timing, t, tau, U, e, bar, e_bar)
    elif status == OK:
        record = run.tape.records[first : first + integrator.traits.record_rows]
        status = scheme_pullback(integrator, timing, t, tau, U, e, record, bar, e_bar)

    if wants_noise_bar:
        add(tau / entry.nominal, e_bar, adjoint.bars.noise[entry.grid_step])
    if e.size and timing.wanted:  # its share of the noise grows with the step
        timing.tau_bar += dot(e_bar, e) / tau
    return status


@kernel
def dense_pullback(adjoint: Adjoint, entry: Entry) -> tuple[int, float]:
    """Of a reading from dense output. Returns a status and the gradient of its time."""
    run = adjoint.run
    integrator = run.integrator
    status = prepare(integrator, entry.tau)
    first = entry.record
    if first == UNRECORDED and status == OK:
        status = _record_again(run, entry, adjoint.bar[:0])
        first = run.tape.used
    if status != OK:
        return status, 0.0
    theta = (run.member.times[entry.reading] - run.problem.t0 - entry.t) / entry.tau
    record = run.tape.records[first : first + integrator.traits.record_rows]
    if entry.record == UNRECORDED:  # a reading adds to its step's record
        cell = integrator.routines.dense
        scheme_dense(cell, integrator.state, entry.t, entry.tau, theta, record, adjoint.bar[:0])
    time_bar = scheme_dense_pullback(
        integrator.routines.dense_pullback,
        integrator.state,
        adjoint.timing,
        entry.t,
        entry.tau,
        theta,
        run.tape.states[entry.row],
        record,
        adjoint.out_bar[entry.reading],
    )
    return OK, time_bar
