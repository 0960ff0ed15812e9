"""A step through a field of thresholds, and its pullback.

Among the thousands of switches of a field, nearly every step has a crossing, and cutting it at
each would make the cost quadratic. So the step is taken twice: the first time finds the share of
it that each switch spends beyond its threshold, and the second blends the branches by that share.
"""

from pmpdae._kernels.contract import FIELD, STEP, STEP_PULLBACK
from pmpdae._kernels.linear.vectors import add, assign, clear
from pmpdae._kernels.linking import Matrix, Vector, flat, kernel
from pmpdae._kernels.loops.calls import (
    FIRST_BAR,
    FIRST_PASS,
    repeat_step,
    scheme_pullback,
    scheme_step,
)
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.status import OK
from pmpdae._kernels.system import error_norm, evaluate, pull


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
    before, after = field.margins[0], field.margins[1]
    old, final = field.margins[2], field.margins[3]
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
def blended_step(
    run: Run, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    system, first = run.system, run.vectors[FIRST_PASS]
    assign(1.0, V, first)
    run.blended = _blend(run, t, tau, U, V)
    if not run.blended:
        return OK
    status = scheme_step(system.routines[STEP], system, t, tau, U, e, V, record)
    if system.rtol and status == OK:
        doubt = _doubt(run, t + tau, U, V, record[1])
        add(-1.0, V, first)
        # The gradient errs by the doubt itself, however few of the states have crossed.
        effect = error_norm(system, first, U, V)
        spread = min(doubt / system.rtol**0.4, effect) ** system.plan.error_order
        system.error = max(system.error, doubt * effect, spread)
    _unblend(run)
    return status


@kernel
def blended_pullback(
    run: Run, t: float, tau: float, U: Vector, e: Vector, record: Matrix, bar: Vector, e_bar: Vector
) -> int:
    """`record` is room for two."""
    system, field, count, rows = run.system, run.field, run.field.count, len(record) // 2
    cell = system.routines[STEP_PULLBACK]
    V, V_bar = run.vectors[FIRST_PASS][: U.size], run.vectors[FIRST_BAR][: U.size]
    before, after, old = field.margins[0], field.margins[1], field.margins[2]
    before_bar, after_bar, modes_bar = field.margins[3], field.margins[4], system.captured.modes_bar
    status = repeat_step(run, t, tau, U, e, record[:rows])
    assign(1.0, V, V_bar)
    clear(modes_bar)
    _blend(run, t, tau, U, V)
    status = max(status, repeat_step(run, t, tau, U, e, record[rows:]))
    status = max(status, scheme_pullback(cell, system, t, tau, U, e, record[rows:], bar, e_bar))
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
    status = max(status, scheme_pullback(cell, system, t, tau, U, e, record[:rows], V_bar, e_bar))
    add(1.0, V_bar, bar)
    return status
