"""Nodes at which f is not finite: a pole in time is started just past, and the rest is named.

A rate such as t ** -0.2 has a finite integral, and tolerances grade their steps away from it. They
only must not evaluate it at the pole itself.
"""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.vectors import norm
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.step import NO_CAUSE
from pmpdae._kernels.loops.stepping import forget_steps
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.problem import force, time_rounding
from pmpdae._kernels.status import NOT_FINITE_AT_START, OK, POLE_IN_TIME

LEAST_SKIP = 1e-100  # of the whole span, at t = 0, which has no rounding
SKIPPED_AREA = 10.0  # over the skip times the rate at its end, for a pole as strong as t ** -0.9
FIRST_STEP = 64.0  # skips: in a longer one, the first stage would outweigh all the others
FURTHER = 1e6  # skips, at which a pole has fallen
POLE_FALL = 2.0  # by more than this factor

# Graded steps start shorter than the first share of the whole span, and end at the second.
FIRST_GRADED = 1e-6
LAST_GRADED = 1e-2


@allocating_kernel
def _force_at(run: Run, t: float) -> Vector:
    values = zeros(run.problem.n)
    force(run.problem, t, run.tape.states[run.tape.row], values)
    return values


@allocating_kernel
def _skip_at(run: Run) -> float:
    span = run.controller.span if run.is_adaptive else run.step.nominal
    return max(time_rounding(run.problem, run.step.t), LEAST_SKIP * span)


@allocating_kernel
def skip_pole(run: Run) -> None:
    """After a step has failed: move its start off a pole, if that loses less than the tolerance."""
    step = run.step
    if norm(_force_at(run, step.t)) < math.inf:
        return
    u = run.tape.states[run.tape.row]
    skip = _skip_at(run)
    velocity = zeros(u.size + run.problem.m)
    if rate(run.constraints, step.t + skip, u, velocity) != OK:
        return
    for i in range(u.size):
        given = run.controller.scales.given
        tolerance = given[i % given.size] + run.settings.rtol * abs(u[i])
        if not SKIPPED_AREA * skip * abs(velocity[i]) < tolerance:
            return
    step.t += skip
    run.controller.proposal = FIRST_STEP * skip
    forget_steps(run)


@kernel
def is_graded(run: Run) -> bool:
    """Whether the step just accepted is one of those that grow from a very short one at a cut.

    Their ends move with the cut. Left in place, they would see the pole move through them, and the
    gradient would carry their errors over their lengths.
    """
    step = run.step
    switches = run.switches
    span = run.controller.span
    if step.cause != NO_CAUSE:
        switches.graded_below = FIRST_GRADED * span
        return False
    is_short = step.tau < switches.graded_below
    switches.graded_below = LAST_GRADED * span if is_short else 0.0
    return is_short


@allocating_kernel
def explain_failure(run: Run, status: int, outcome: Vector) -> int:
    """The status, or a better one if f is at fault. That one's rows go into the outcome."""
    t = run.step.t
    if not norm(run.tape.states[run.tape.row]) < math.inf:
        return status
    skip = _skip_at(run)
    here = _force_at(run, t)
    near = _force_at(run, t + skip)
    far = _force_at(run, t + FURTHER * skip)
    found = status
    count = 0
    for i in range(here.size):
        is_pole = POLE_FALL * abs(far[i]) < abs(near[i]) < math.inf
        if is_pole or (t == 0 and not math.isfinite(here[i])):
            found = (
                POLE_IN_TIME if is_pole and found != NOT_FINITE_AT_START else NOT_FINITE_AT_START
            )
            if count < c.LISTED_ROWS:
                outcome[c.FAULTY_ROWS + count] = i
            count += 1
    outcome[c.FAULTY_ROW_COUNT] = count
    return found
