"""What tolerances ask of a step besides the scheme's own estimate: its signals, and low states."""

import math

from pmpdae._kernels.linking import Vector, allocating_kernel, inline_kernel, kernel, missing
from pmpdae._kernels.loops.control import REJECTED, judge
from pmpdae._kernels.loops.features import first_feature
from pmpdae._kernels.loops.poles import skip_pole
from pmpdae._kernels.loops.queue import peek
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.signals import resolution_error
from pmpdae._kernels.loops.troughs import (
    any_is_low,
    check_bets,
    doubt_floors,
    follow_troughs,
    new_troughs,
    restore_atol,
)
from pmpdae._kernels.status import OK

LONGEST_RETRY = 0.9  # of a step with a feature in it, since the next may be stretched to a stop


@kernel
def _judge_signals(run: Run) -> float:
    """It may raise the step's error. Returns the longest step that hides no feature."""
    step = run.step
    signals = run.signals
    if signals.searched:
        place, _ = first_feature(run, signals.searched, 0.0, step.tau, True)
        if place < step.tau:
            step.error = math.inf
            return min(place, LONGEST_RETRY * step.tau)
    if signals.values.size and run.problem.time_rate:
        U = run.tape.states[run.tape.row]
        span = run.controller.span
        error = resolution_error(signals, run.settings.rtol, span, step.t, step.tau, U)
        step.error = max(step.error, error)
    return step.tau


@inline_kernel
def follows_low_states(run: Run) -> bool:
    return not missing(run.troughs) and run.troughs.low_count > 0


@kernel
def _after_rejection(run: Run, status: int) -> None:
    step = run.step
    if follows_low_states(run):
        U = run.tape.states[run.tape.row]
        V = run.tape.states[run.tape.row + 1] if status == OK and step.error < math.inf else U
        doubt_floors(run.troughs, step.t, step.tau, U, V)
    has_failed = status != OK or not step.error < math.inf
    if has_failed and (step.t == 0 or run.problem.captured.modes.size > 0):
        skip_pole(run)


@inline_kernel
def judge_step(run: Run, status: int) -> int:
    """OK, REJECTED, or why the solve has failed. `status` is that of the step just taken."""
    step = run.step
    tape = run.tape
    longest = step.tau
    if not missing(run.signals) and status == OK and step.error <= 1:
        longest = _judge_signals(run)
    verdict = judge(run.controller, step, status, tape.states[tape.row], tape.states[tape.row + 1])
    if verdict == REJECTED and longest < step.tau:
        run.controller.proposal = longest
    elif verdict == REJECTED:
        _after_rejection(run, status)
    return verdict


@allocating_kernel
def _follow_troughs(run: Run, U: Vector) -> None:
    if missing(run.troughs):
        run.troughs = new_troughs(run.controller.scales, run.constraints, run.settings.unread)
    event = run.events.upcoming
    amounts = run.member.amounts[peek(run.events)] if event < math.inf else U[:0]
    tau = run.controller.proposal
    follow_troughs(run.troughs, run.step.t, tau, U, run.readings.upcoming, event, amounts)


@inline_kernel
def watch_low_states(run: Run, U: Vector) -> None:
    """Before a step from U is proposed."""
    if run.controller.was_rejected:
        return
    if follows_low_states(run) or any_is_low(run.controller.scales, U):
        _follow_troughs(run, U)


@kernel
def leave_step(run: Run) -> None:
    """After an accepted step with low states, before the scales move on."""
    check_bets(run.troughs, run.step.t, run.step.end, run.tape.states[run.tape.row])
    restore_atol(run.troughs)
