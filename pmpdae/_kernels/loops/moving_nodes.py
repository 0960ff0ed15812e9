"""Gradients through the times of the nodes.

A node's time is fixed, or is that of its cause, which then gets its cotangent. Where a margin
s(t, u) = 0 decides it, the implicit function theorem passes that on to whatever s depends on.

Several causes may share a node. Each has a time of its own, and the state is carried from one to
the next along its rate of change, over a span that is zero but has a gradient.
"""

from pmpdae._kernels.contract import EVENT_TIME
from pmpdae._kernels.linear.vectors import add, clear, dot
from pmpdae._kernels.linking import Vector, kernel
from pmpdae._kernels.loops.cotangents import Adjoint, collect_gradients, step_pullback
from pmpdae._kernels.loops.step import (
    BY_CLOCK,
    BY_EVENT,
    BY_LEVEL,
    BY_READING,
    WITH_START,
    cause_of,
    index_of,
    is_caused,
)
from pmpdae._kernels.loops.tape import Entry
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.problem import pull
from pmpdae._kernels.status import OK


@kernel
def _margin_pullback(
    adjoint: Adjoint, cause: int, t: float, u: Vector, weight: float, u_bar: Vector
) -> float:
    """Pull `weight` back through the margin of a cause, and return the gradient of t."""
    problem = adjoint.run.problem
    switches = adjoint.run.switches
    by_clock = is_caused(cause, BY_CLOCK)
    cell = problem.routines.clocks_pullback if by_clock else problem.routines.levels_pullback
    seed = adjoint.seed[: (switches.clocks if by_clock else switches.levels).margins.size]
    clear(seed)
    seed[index_of(cause)] = weight
    return pull(problem, cell, t, u, seed, u_bar)


@kernel
def _margin_slopes(adjoint: Adjoint, cause: int, t: float, u: Vector, normal: Vector) -> float:
    """∂s/∂t, with ∂s/∂u in `normal`."""
    clear(normal)
    collect_gradients(adjoint, True)
    slope = _margin_pullback(adjoint, cause, t, u, 1.0, normal)
    collect_gradients(adjoint, False)
    return slope


@kernel
def _credit_cause(adjoint: Adjoint, cause: int, t: float, u: Vector, time_bar: float) -> None:
    """Hand the cotangent of a node's time to its cause."""
    bars = adjoint.bars
    index = index_of(cause)
    if time_bar == 0:
        return
    if is_caused(cause, BY_READING) and bars.times.size:
        bars.times[index] += time_bar
    elif is_caused(cause, BY_EVENT) and bars.schedule.size:
        bars.schedule[index, EVENT_TIME] += time_bar
    elif is_caused(cause, BY_CLOCK):
        slope = _margin_slopes(adjoint, cause, t, u, adjoint.normal)
        if slope:
            _margin_pullback(adjoint, cause, t, u, -time_bar / slope, adjoint.normal)
    elif is_caused(cause, BY_LEVEL):  # it waits for the state and modes that the step arrived with
        adjoint.ties[index] += time_bar


@kernel
def _settle_ties(adjoint: Adjoint, t: float, V: Vector) -> int:
    """A level that tied with the step's end is crossed s / ṡ before it."""
    ties = adjoint.ties
    has_velocity = False
    for j in range(ties.size):
        if not ties[j]:
            continue
        if not has_velocity:
            status = rate(adjoint.run.constraints, t, V, adjoint.velocity)
            if status != OK:
                return status
            has_velocity = True
        cause = cause_of(BY_LEVEL, j)
        slope = _margin_slopes(adjoint, cause, t, V, adjoint.normal)
        slope += dot(adjoint.normal, adjoint.velocity)
        if slope:
            moved = _margin_pullback(adjoint, cause, t, V, -ties[j] / slope, adjoint.bar)
            adjoint.time_bar += ties[j] + moved
        ties[j] = 0.0
    return OK


@kernel
def _level_pullback(adjoint: Adjoint, entry: Entry, end_bar: float) -> int:
    """Pull the cotangent of a step's end back through the crossing that decided it."""
    tape = adjoint.run.tape
    timing = adjoint.timing
    trial = adjoint.trial
    end = entry.t + entry.tau

    # How fast the margin falls as the step grows.
    slope = _margin_slopes(adjoint, entry.cause, end, tape.states[entry.row + 1], trial)
    collect_gradients(adjoint, True)
    status = step_pullback(adjoint, entry, trial)
    collect_gradients(adjoint, False)
    slope += timing.tau_bar
    if status != OK or not slope:
        return status

    clear(trial)
    _margin_pullback(adjoint, entry.cause, end, tape.states[entry.row + 1], -end_bar / slope, trial)
    status = step_pullback(adjoint, entry, trial)
    add(1.0, trial, adjoint.bar)
    adjoint.time_bar += timing.t_bar - timing.tau_bar
    return status


@kernel
def moving_step_pullback(adjoint: Adjoint, entry: Entry) -> int:
    """Of a step whose two ends may both move."""
    tape = adjoint.run.tape
    timing = adjoint.timing
    end = entry.t + entry.tau
    status = _settle_ties(adjoint, end, tape.states[entry.row + 1])
    if status == OK:
        status = step_pullback(adjoint, entry, adjoint.bar)
    if status != OK:
        return status

    end_bar = adjoint.time_bar + timing.tau_bar
    adjoint.time_bar = timing.t_bar - timing.tau_bar
    if is_caused(entry.cause, BY_LEVEL):
        return _level_pullback(adjoint, entry, end_bar)
    if entry.cause == WITH_START:
        adjoint.time_bar += end_bar
        return OK
    # It ends a share 1 / parts of the way from its start to the time of its cause.
    cause_time = end + (entry.parts - 1) * entry.tau
    cause_bar = end_bar / entry.parts
    _credit_cause(adjoint, entry.cause, cause_time, tape.states[entry.row + 1], cause_bar)
    adjoint.time_bar += end_bar - cause_bar
    return OK


@kernel
def mark_pullback(adjoint: Adjoint, entry: Entry) -> int:
    """Of the span of no length over which the state was carried to the time of another cause."""
    u = adjoint.run.tape.states[entry.row]
    status = rate(adjoint.run.constraints, entry.t, u, adjoint.velocity)
    if status != OK:
        return status
    carried = dot(adjoint.bar, adjoint.velocity)
    _credit_cause(adjoint, entry.cause, entry.t, u, adjoint.time_bar + carried)
    adjoint.time_bar = -carried
    return OK
