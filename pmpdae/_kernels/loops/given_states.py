"""The goals that take no steps: given states are made consistent, or their multipliers found.

Each state stands alone, and so the pullback needs no tape: it finds the state's modes again.
"""

import math

from pmpdae._kernels.contract import TO_MULTIPLIERS
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import add, assign, clear
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel
from pmpdae._kernels.loops.cotangents import Adjoint
from pmpdae._kernels.loops.jumps import settle_modes
from pmpdae._kernels.loops.readout import hold_to_constraints
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.start import load_times
from pmpdae._kernels.loops.tape import erase, next_row
from pmpdae._kernels.nonlinear.consistent import consistent_pullback
from pmpdae._kernels.nonlinear.rates import rate, rate_pullback
from pmpdae._kernels.problem import Problem, time_rounding
from pmpdae._kernels.status import OK

LOOK_BACK = 1e-12  # of the time, beyond its rounding: enough to lie before a switch at that time


@kernel
def _load_state(run: Run, t: float, u: Vector) -> int:
    """Make u the state at time t, with the modes that it has by itself."""
    tape = run.tape
    erase(tape)
    next_row(tape, t, False)
    assign(1.0, u, tape.states[tape.row])
    run.step.t = t
    clear(run.problem.captured.modes)
    return settle_modes(run, t)


@kernel
def _just_before(problem: Problem, t: float) -> float:
    """At a kink of g, the multiplier has the slope that led there. At t0, none did."""
    nudge = time_rounding(problem, t) + LOOK_BACK * (abs(t) + problem.typical_step)
    return t - nudge if t > nudge else t + nudge


@kernel
def find_multiplier(run: Run, t: float, u: Vector, out: Vector) -> int:
    """out = the λ that belongs to u. The rate and λ stay in `run.constraints`."""
    t = _just_before(run.problem, t)
    solution = run.constraints.solution
    status = _load_state(run, t, u)
    if status == OK:
        status = rate(run.constraints, t, u, solution)
    assign(1.0 if status == OK else math.nan, solution[u.size :], out)
    return status


@kernel
def treat_states(run: Run) -> int:
    status = load_times(run)
    run.output.residual = 0.0
    for j in run.readings.order[: run.readings.count]:
        if status != OK:
            break
        t = run.readings.times[j]
        u = run.member.states[j]
        if run.settings.goal == TO_MULTIPLIERS:
            status = find_multiplier(run, t, u, run.output.rows[j])
        else:
            assign(1.0, u, run.output.rows[j])
            status = _load_state(run, t, u) or hold_to_constraints(run, j, t)
    return status


@allocating_kernel
def _multiplier_pullback(
    run: Run, t: float, u: Vector, bar: Vector, u_bar: Vector
) -> tuple[int, float]:
    status = find_multiplier(run, t, u, run.output.g)
    if status != OK:
        return status, 0.0
    y = zeros(u.size + bar.size)
    assign(1.0, bar, y[u.size :])
    return OK, rate_pullback(run.constraints, run.step.t, u, run.constraints.solution, y, u_bar)


@kernel
def treat_states_pullback(adjoint: Adjoint) -> int:
    run = adjoint.run
    bars = adjoint.bars
    u_bar = adjoint.bar
    status = load_times(run)
    for j in run.readings.order[: run.readings.count]:
        if status != OK:
            break
        t = run.readings.times[j]
        u = run.member.states[j]
        if run.settings.goal == TO_MULTIPLIERS:
            clear(u_bar)
            status, time_bar = _multiplier_pullback(run, t, u, adjoint.out_bar[j], u_bar)
        else:
            _load_state(run, t, u)  # it passed on the way forward
            assign(1.0, adjoint.out_bar[j], u_bar)
            status, time_bar = consistent_pullback(run.constraints, t, u, u_bar)
        if bars.states.size:
            add(1.0, u_bar, bars.states[j])
        if bars.times.size:
            bars.times[j] += time_bar
    return status
