"""One step of the scheme from a state on the tape, with its share of the noise, and its pullback.

Among the thousands of switches of a field, nearly every step has a crossing, and cutting it at
each would make the cost quadratic. So the step is taken twice: the first time finds the share of
it that each switch spends beyond its threshold, and the second blends the branches by that share.
"""

import math

from pmpdae._kernels.contract import (
    BASES,
    DENOMINATORS,
    FIELD,
    GUARDS,
    PREPARE,
    STEP,
    STEP_PULLBACK,
    TABLE_MARGINS,
)
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, norm
from pmpdae._kernels.linking import Matrix, Vector, flat, indirect, inline_kernel, kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.tape import BLENDED, INDEX, LENGTH, NOMINAL, RECORD, ROW, TIME, make_room
from pmpdae._kernels.nonlinear.guards import DIP, POLE, leaves_domain, obstacle
from pmpdae._kernels.status import OK, OUTSIDE_DOMAIN, OUTSIDE_TABLE, OVER_A_POLE
from pmpdae._kernels.system import System, error_norm, evaluate, pull

# Rows of run.vectors that a step owns.
SHARE, SHARE_BAR, FIRST_PASS, FIRST_BAR = range(4, 8)


@indirect
def _prepare(cell: int, system: System, tau: float) -> int:
    raise NotImplementedError


@indirect
def _step(
    cell: int, system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    raise NotImplementedError


@indirect
def _pullback(
    cell: int,
    system: System,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
    e_bar: Vector,
) -> int:
    raise NotImplementedError


@inline_kernel
def prepare(system: System, tau: float) -> int:
    plan = system.plan
    if tau != plan.tau:
        plan.tau, plan.status = tau, _prepare(system.routines[PREPARE], system, tau)
    return plan.status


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


@kernel
def _blend(run: Run, t: float, tau: float, U: Vector, V: Vector) -> bool:
    """Give the field's modes their mean over the step. Rows 0 to 2 keep what that came from."""
    field, system, count, found = run.field, run.system, run.field.count, False
    before, after, old = field.margins[0], field.margins[1], field.margins[2][:count]
    modes = system.captured.modes[field.first :][:count]
    evaluate(system, FIELD, t, U, before)
    evaluate(system, FIELD, t + tau, V, after)
    assign(1.0, modes, old)
    for j in range(2 * count):
        if after[j] < 0 <= before[j]:
            i, found = j % count, True
            modes[i] += (after[2 * count + i] - old[i]) * after[j] / (after[j] - before[j])
    return found


@kernel
def _unblend(run: Run) -> None:
    field = run.field
    assign(1.0, field.margins[2][: field.count], run.system.captured.modes[field.first :])


@kernel
def _doubt(run: Run, end: float, U: Vector, V: Vector, stage: Vector) -> float:
    """The share of a blend's effect that may be wrong. It is right for a straight path that
    crosses one threshold, and is not driven back over it."""
    field, system, count, n = run.field, run.system, run.field.count, U.size
    before, after, old, final = (
        field.margins[0],
        field.margins[1],
        field.margins[2],
        field.margins[3],
    )
    c, modes, bend, move = system.plan.inner[1], system.captured.modes[field.first :], 0.0, 1e-300
    for k in range(n):
        bend, move = bend + abs(stage[k] - (1 - c) * U[k] - c * V[k]), move + abs(V[k] - U[k])
    for i in range(n, count):
        for j in range(i % n, i, n):
            one, other = abs(modes[i] - old[i]), abs(modes[j] - old[j])
            if min(one, other, abs(one - other)) > 1e-9:
                return 1.0
    doubt = 4 * bend / move
    _unblend(run)
    evaluate(system, FIELD, end, V, final)
    for j in range(2 * count):
        if after[j] < 0 <= before[j]:
            doubt = max(doubt, final[j] / (before[j] - after[j]))
    return min(doubt, 1.0)


@kernel
def _step_again(
    run: Run, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    system, first = run.system, run.vectors[FIRST_PASS]
    assign(1.0, V, first)
    run.blended = _blend(run, t, tau, U, V)
    if not run.blended:
        return OK
    status = _step(system.routines[STEP], system, t, tau, U, e, V, record)
    if system.rtol and status == OK:
        doubt = _doubt(run, t + tau, U, V, record[1])
        add(-1.0, V, first)
        # The gradient errs by the doubt itself, however few of the states have crossed.
        effect = error_norm(system, first, U, V)
        spread = min(doubt / system.rtol**0.4, effect) ** system.plan.error_order
        system.error = max(system.error, doubt * effect, spread)
    _unblend(run)
    return status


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
    status = _step(system.routines[STEP], system, t, tau, U, e, V, record)
    if run.field.count and status == OK:
        return _step_again(run, t, tau, U, e, V, record)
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
def _repeat(run: Run, t: float, tau: float, U: Vector, e: Vector, record: Matrix) -> int:
    """Take a step again for its record, into the row FIRST_PASS."""
    system, rtol, V = run.system, run.system.rtol, run.vectors[FIRST_PASS][: U.size]
    system.known, system.rtol = 0, 0.0
    clear(flat(system.history[: len(system.history) // 2]))
    status = _step(system.routines[STEP], system, t, tau, U, e, V, record)
    system.rtol = rtol
    return status


@kernel
def _blended_pullback(
    run: Run, t: float, tau: float, U: Vector, e: Vector, record: Matrix, bar: Vector, e_bar: Vector
) -> int:
    """`record` is room for two."""
    system, field, count, rows = run.system, run.field, run.field.count, len(record) // 2
    cell, V, V_bar = (
        system.routines[STEP_PULLBACK],
        run.vectors[FIRST_PASS][: U.size],
        run.vectors[FIRST_BAR][: U.size],
    )
    before, after, old = field.margins[0], field.margins[1], field.margins[2]
    before_bar, after_bar, modes_bar = field.margins[3], field.margins[4], system.captured.modes_bar
    status = _repeat(run, t, tau, U, e, record[:rows])
    assign(1.0, V, V_bar)
    clear(modes_bar)
    _blend(run, t, tau, U, V)
    status = max(status, _repeat(run, t, tau, U, e, record[rows:]))
    status = max(status, _pullback(cell, system, t, tau, U, e, record[rows:], bar, e_bar))
    _unblend(run)
    clear(flat(field.margins[3:5]))
    for j in range(2 * count):
        if after[j] < 0 <= before[j]:
            i = j % count
            weight = modes_bar[field.first + i] * (after[2 * count + i] - old[i])
            weight /= (after[j] - before[j]) ** 2
            before_bar[j], after_bar[j] = weight * after[j], -weight * before[j]
    assign(1.0, V_bar, V)
    clear(V_bar)
    end_bar = pull(system, FIELD + 1, t + tau, V, after_bar, V_bar)
    start_bar = pull(system, FIELD + 1, t, U, before_bar, bar)
    system.t_bar, system.tau_bar = system.t_bar + start_bar + end_bar, system.tau_bar + end_bar
    status = max(status, _pullback(cell, system, t, tau, U, e, record[:rows], V_bar, e_bar))
    add(1.0, V_bar, bar)
    return status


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
        status = _blended_pullback(run, t, tau, U, e, record, bar, e_bar)
    elif status == OK and (place >= 0 or _repeat(run, t, tau, U, e, record) == OK):
        status = _pullback(system.routines[STEP_PULLBACK], system, t, tau, U, e, record, bar, e_bar)
    else:
        bar[0] = math.nan
    if noise_bar.size:
        add(share, e_bar, noise_bar[k])
    if e.size and system.timed:
        system.tau_bar += dot(e_bar, e) / tau
    return status
