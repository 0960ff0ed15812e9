"""The adjoint's state, and the pullback of one step."""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import add, clear, dot
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel, struct
from pmpdae._kernels.loops.blending import blended_pullback
from pmpdae._kernels.loops.integrator import prepare, repeat_step, scheme_pullback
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
def _unrecorded_pullback(
    adjoint: Adjoint, entry: Entry, e: Vector, bar: Vector, e_bar: Vector
) -> int:
    tape = adjoint.run.tape
    integrator = adjoint.run.integrator
    make_room(tape, integrator.traits.record_rows)
    U = tape.states[entry.row]
    record = tape.records[tape.used : tape.used + integrator.traits.record_rows]
    status = repeat_step(integrator, entry.t, entry.tau, U, e, tape.states[tape.row + 1], record)
    if status != OK:
        return status
    return scheme_pullback(integrator, adjoint.timing, entry.t, entry.tau, U, e, record, bar, e_bar)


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

    U = run.tape.states[entry.row]
    if entry.record == BLENDED:
        status = blended_pullback(run, timing, t, tau, U, e, bar, e_bar)
    elif entry.record == UNRECORDED:
        status = _unrecorded_pullback(adjoint, entry, e, bar, e_bar)
    else:
        record = run.tape.records[entry.record : entry.record + integrator.traits.record_rows]
        status = scheme_pullback(integrator, timing, t, tau, U, e, record, bar, e_bar)

    if wants_noise_bar:
        add(tau / entry.nominal, e_bar, adjoint.bars.noise[entry.grid_step])
    if e.size and timing.wanted:  # its share of the noise grows with the step
        timing.tau_bar += dot(e_bar, e) / tau
    return status
