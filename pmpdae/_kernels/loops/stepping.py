"""One step of the scheme from a state on the tape, with its share of the noise."""

import math

from pmpdae._kernels.linear.vectors import add, assign, norm
from pmpdae._kernels.linking import Vector, inline_kernel, kernel
from pmpdae._kernels.loops.blending import blend_step
from pmpdae._kernels.loops.integrator import prepare, reset, scheme_step
from pmpdae._kernels.loops.run import Noise, Run
from pmpdae._kernels.loops.stability import forget_radius
from pmpdae._kernels.loops.tape import BLENDED, RECORD_LIMIT, UNRECORDED, make_room, note
from pmpdae._kernels.method import error_norm
from pmpdae._kernels.nonlinear.guards import (
    DIP,
    POLE,
    evaluate_guards,
    leaves_domain,
    leaves_table,
    obstacle,
)
from pmpdae._kernels.status import OK, OUTSIDE_DOMAIN, OUTSIDE_TABLE, OVER_A_POLE


@kernel
def forget_steps(run: Run) -> None:
    """After a jump, the steps before say nothing on the next."""
    reset(run.integrator, True, True)
    if run.is_adaptive:
        forget_radius(run.controller.stability)


@inline_kernel
def share_noise(noise: Noise, grid_step: int, tau: float, nominal: float) -> int:
    """Put a piece's share of a step's noise into `noise.share`, and return its length."""
    if not noise.rows.size:
        return 0
    assign(tau / nominal, noise.rows[grid_step - noise.first_step], noise.share)
    return noise.share.size


@kernel
def take_step(run: Run, row: int, tau: float, into: Vector) -> int:
    """From the state in `row` at the step's t, to `into` or else to the next row.

    It sets the step's error, and leaves its record after those that are kept.
    """
    integrator = run.integrator
    tape = run.tape
    step = run.step
    status = prepare(integrator, tau)
    if status != OK:
        return status
    record_rows = integrator.traits.record_rows
    make_room(tape, record_rows)
    U = tape.states[row]
    V = into if into.size else tape.states[row + 1]
    e = run.noise.share[: share_noise(run.noise, step.grid_step, tau, step.nominal)]
    record = tape.records[tape.used : tape.used + record_rows]
    status, step.error = scheme_step(integrator, step.t, tau, U, e, V, record)
    if run.switches.field.count and status == OK:
        return blend_step(run, tau, U, e, V, record)
    return status


@inline_kernel
def keep_step(run: Run, kind: int, row: int, tau: float) -> int:
    """Enter the step that was just taken into the log, with its record if there is room."""
    tape = run.tape
    step = run.step
    place = note(tape, kind, row, step.t)
    entry = tape.log[place]
    entry.tau = tau
    entry.nominal = step.nominal
    entry.grid_step = step.grid_step
    entry.parts = step.parts
    entry.cause = step.cause

    used = tape.used + run.integrator.traits.record_rows
    if run.switches.blend.is_used:
        entry.record = BLENDED
    elif run.settings.keeps_records and used * tape.records.shape[1] <= RECORD_LIMIT():
        entry.record = tape.used
        tape.used = used
    else:
        entry.record = UNRECORDED
    return place


@kernel
def sketch(run: Run, fraction: float, out: Vector) -> None:
    """Roughly the state within the step that was just taken, through its inner stages."""
    tape = run.tape
    traits = run.integrator.traits
    U = tape.states[tape.row]
    V = tape.states[tape.row + 1]
    assign(1.0 - fraction, U, out)
    add(fraction, V, out)
    if not traits.first_inner:
        return
    inner = traits.first_inner, traits.second_inner
    for i in range(2):
        c = inner[i]
        other = inner[1 - i]
        stage = tape.records[tape.used + i]
        weight = fraction * (1 - fraction) * (fraction - other) / (c * (1 - c) * (c - other))
        for k in range(U.size):
            out[k] += weight * (stage[k] - (1 - c) * U[k] - c * V[k])


@kernel
def inspect_step(run: Run) -> int:
    """Whether the step that was just taken has left the region where f is defined."""
    domain = run.domain
    guards = domain.guards
    step = run.step
    U = run.tape.states[run.tape.row]
    V = run.tape.states[run.tape.row + 1]
    if not norm(V) < math.inf:
        return OK  # that is a blow-up
    evaluate_guards(guards, step.t, U, domain.before)
    evaluate_guards(guards, step.t + step.tau, V, domain.after)
    if leaves_table(guards, domain.before, domain.after):
        return OUTSIDE_TABLE
    is_noisy = run.noise.rows.size > 0
    if not is_noisy and leaves_domain(guards, domain.before, domain.after, domain.peaks):
        return OUTSIDE_DOMAIN

    found = obstacle(guards, step.t, step.tau, U, V, domain.before, domain.after, run.is_adaptive)
    if found == DIP and run.is_adaptive:  # it must be resolved, down to the tolerance
        move = guards.state
        assign(1.0, V, move)
        add(-1.0, U, move)
        if error_norm(run.integrator.tolerance, move, U, V) > 1:
            return OVER_A_POLE
    return OVER_A_POLE if found == POLE else OK
