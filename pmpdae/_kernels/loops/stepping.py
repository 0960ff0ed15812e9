"""One step of the scheme from a state on the tape, with its share of the noise; its pullback."""

import math

from pmpdae._kernels.contract import BASES, DENOMINATORS, GUARDS, STEP, STEP_PULLBACK, TABLE_MARGINS
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, norm
from pmpdae._kernels.linking import Matrix, Vector, flat, inline_kernel, kernel
from pmpdae._kernels.loops.blending import blended_pullback, blended_step
from pmpdae._kernels.loops.calls import (
    FIRST_PASS,
    SHARE,
    SHARE_BAR,
    prepare,
    repeat_step,
    scheme_pullback,
    scheme_step,
)
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.tape import BLENDED, INDEX, LENGTH, NOMINAL, RECORD, ROW, TIME, make_room
from pmpdae._kernels.nonlinear.guards import DIP, POLE, leaves_domain, obstacle
from pmpdae._kernels.status import OK, OUTSIDE_DOMAIN, OUTSIDE_TABLE, OVER_A_POLE
from pmpdae._kernels.system import System, error_norm, evaluate


@kernel
def forget(system: System) -> None:
    """After a jump, the steps before say nothing on the next."""
    system.known, system.plan.contraction = 0, 1.0
    clear(flat(system.history))


@kernel
def sketch(run: Run, fraction: float, out: Vector) -> None:
    """Roughly the state within the step that was just taken, through its inner stages."""
    tape, inner = run.tape, run.system.plan.inner
    U, V = tape.states[tape.row], tape.states[tape.row + 1]
    assign(1.0 - fraction, U, out)
    add(fraction, V, out)
    for i in range(min(inner.size, 2)):
        c, other, stage = inner[i], inner[1 - i], tape.records[tape.used + i]
        weight = fraction * (1 - fraction) * (fraction - other) / (c * (1 - c) * (c - other))
        for k in range(U.size):
            out[k] += weight * (stage[k] - (1 - c) * U[k] - c * V[k])


@inline_kernel
def _share_noise(run: Run, k: int, share: float) -> int:
    """Put a piece's share of step k's noise into the row SHARE, and return its length."""
    if run.noise.size:
        assign(share, run.noise[k - run.noise_from], run.vectors[SHARE])
    return run.noise.shape[1] if run.noise.size else 0


@kernel
def take_step(run: Run, row: int, t: float, tau: float, into: Vector) -> int:
    """From the state in `row`, to `into` or else to the next row. Its record is not yet kept."""
    system, tape = run.system, run.tape
    status = prepare(system, tau)
    if status != OK:
        return status
    make_room(tape, system.plan.record_rows)
    U, V = tape.states[row], into if into.size else tape.states[row + 1]
    e = run.vectors[SHARE][: _share_noise(run, run.k, tau / run.nominal)]
    record = tape.records[tape.used : tape.used + system.plan.record_rows]
    status = scheme_step(system.routines[STEP], system, t, tau, U, e, V, record)
    if run.field.count and status == OK:
        return blended_step(run, t, tau, U, e, V, record)
    return status


@kernel
def inspect(run: Run, t: float, tau: float, U: Vector, V: Vector) -> int:
    """Whether the step has left the region where f is defined."""
    system, ends, counts = run.system, run.guards, run.system.captured.integers
    if not norm(V) < math.inf:
        return OK  # that is a blow-up
    evaluate(system, GUARDS, t, U, ends[0])
    evaluate(system, GUARDS, t + tau, V, ends[1])
    first = counts[DENOMINATORS] + counts[BASES]
    for i in range(first, first + counts[TABLE_MARGINS]):
        if min(ends[0, i], ends[1, i]) < 0:
            return OUTSIDE_TABLE
    if counts[BASES] and not run.noise.size and leaves_domain(system, ends, ends[2]):
        return OUTSIDE_DOMAIN
    found = obstacle(system, t, tau, U, V, ends) if counts[DENOMINATORS] else 0
    if found == DIP and system.rtol:  # it must be resolved, down to the tolerance
        move = run.vectors[FIRST_PASS]
        assign(1.0, V, move)
        add(-1.0, U, move)
        found = POLE if error_norm(system, move, U, V) > 1 else found
    return OVER_A_POLE if found == POLE else OK


@kernel
def step_pullback(run: Run, entry: Vector, bar: Vector, noise_bar: Matrix) -> int:
    """Turn the cotangent of a step's end into that of its start, and set t_bar and tau_bar."""
    system, tape, t, tau = run.system, run.tape, entry[TIME], entry[LENGTH]
    k, place, share = int(entry[INDEX]), int(entry[RECORD]), entry[LENGTH] / entry[NOMINAL]
    status = prepare(system, tau)
    rows = system.plan.record_rows * (2 if place == BLENDED else 1)
    if place < 0:
        make_room(tape, rows)
    U, e = tape.states[int(entry[ROW])], run.vectors[SHARE][: _share_noise(run, k, share)]
    record = tape.records[place if place >= 0 else tape.used :][:rows]
    e_bar = run.vectors[SHARE_BAR][: e.size if noise_bar.size or system.timed else 0]
    if e_bar.size:
        clear(e_bar)
    system.t_bar = system.tau_bar = 0.0
    if place == BLENDED:
        status = blended_pullback(run, t, tau, U, e, record, bar, e_bar)
    elif status == OK and (place >= 0 or repeat_step(run, t, tau, U, e, record) == OK):
        status = scheme_pullback(
            system.routines[STEP_PULLBACK], system, t, tau, U, e, record, bar, e_bar
        )
    else:
        bar[0] = math.nan
    if noise_bar.size:
        add(share, e_bar, noise_bar[k])
    if e.size and system.timed:
        system.tau_bar += dot(e_bar, e) / tau
    return status
