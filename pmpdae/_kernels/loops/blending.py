"""A step through a field of thresholds, and its pullback.

Among the thousands of switches of a field, nearly every step has a crossing, and cutting it at
each would make the cost quadratic. So the step is taken twice: the first time finds the share of
it that each switch spends beyond its threshold, and the second blends the branches by that share.
"""

from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.vectors import add, assign, clear
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, inline_kernel, kernel
from pmpdae._kernels.loops.integrator import repeat_step, scheme_pullback, scheme_step
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.switches import Blend, own_mode
from pmpdae._kernels.method import Timing, credit_time, error_norm
from pmpdae._kernels.problem import evaluate, pull
from pmpdae._kernels.status import OK

SAME_SHARE = 1e-9  # two shares of a step that differ by less are one crossing
UNDERFLOW = 1e-300
# The gradient of a blend has order 1. Its relative error is held to this power of rtol, since
# holding it to rtol would take a step for each crossing.
GRADIENT_POWER = 0.4


@inline_kernel
def _crosses(blend: Blend, j: int) -> bool:
    return blend.after[j] < 0 <= blend.before[j]


@kernel
def _blend_modes(run: Run, t: float, tau: float, U: Vector, V: Vector) -> bool:
    """Give the field's modes their mean over the step from U to V. Returns whether any crossed."""
    field = run.switches.field
    blend = run.switches.blend
    evaluate(run.problem, field.cell, t, U, blend.before)
    evaluate(run.problem, field.cell, t + tau, V, blend.after)
    assign(1.0, field.modes, blend.held_modes)
    found = False
    for j in range(2 * field.count):
        if _crosses(blend, j):
            i = j % field.count
            share_beyond = blend.after[j] / (blend.after[j] - blend.before[j])
            field.modes[i] += share_beyond * (own_mode(field, blend.after, i) - blend.held_modes[i])
            found = True
    return found


@inline_kernel
def _restore_modes(run: Run) -> None:
    assign(1.0, run.switches.blend.held_modes, run.switches.field.modes)


@kernel
def _any_state_crosses_twice(run: Run) -> bool:
    """Switch i of a field belongs to state i modulo n."""
    n = run.problem.n
    modes = run.switches.field.modes
    held = run.switches.blend.held_modes
    for i in range(n, modes.size):
        for j in range(i % n, i, n):
            one = abs(modes[i] - held[i])
            other = abs(modes[j] - held[j])
            if min(one, other, abs(one - other)) > SAME_SHARE:
                return True
    return False


@kernel
def _relative_error(run: Run, end: float, U: Vector, V: Vector, stage: Vector) -> float:
    """The share of a blend's effect that may be wrong. It is right for a straight path that
    crosses one threshold, and is not driven back over it."""
    if _any_state_crosses_twice(run):
        return 1.0
    c = run.integrator.traits.second_inner
    bend = 0.0
    move = UNDERFLOW
    for k in range(U.size):
        bend += abs(stage[k] - (1 - c) * U[k] - c * V[k])
        move += abs(V[k] - U[k])
    error = 4 * bend / move  # a parabola's change of slope, from its sag

    field = run.switches.field
    blend = run.switches.blend
    _restore_modes(run)
    evaluate(run.problem, field.cell, end, V, blend.final)
    for j in range(2 * field.count):
        if _crosses(blend, j):
            error = max(error, blend.final[j] / (blend.before[j] - blend.after[j]))
    return min(error, 1.0)


@kernel
def blend_step(run: Run, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix) -> int:
    """After the first pass, which led to V."""
    step = run.step
    blend = run.switches.blend
    integrator = run.integrator
    blend.is_used = _blend_modes(run, step.t, tau, U, V)
    if not blend.is_used:
        return OK
    assign(1.0, V, blend.first_pass)
    status, step.error = scheme_step(integrator, step.t, tau, U, e, V, record)
    if run.is_adaptive and status == OK:
        relative = _relative_error(run, step.t + tau, U, V, record[1])
        add(-1.0, V, blend.first_pass)
        effect = error_norm(integrator.tolerance, blend.first_pass, U, V)
        # The gradient errs by the relative error itself, however few of the states have crossed.
        of_gradient = min(relative / integrator.tolerance.rtol**GRADIENT_POWER, effect)
        step.error = max(step.error, relative * effect, of_gradient**integrator.traits.error_order)
    _restore_modes(run)
    return status


@allocating_kernel
def blended_pullback(
    run: Run, timing: Timing, t: float, tau: float, U: Vector, e: Vector, bar: Vector, e_bar: Vector
) -> int:
    problem = run.problem
    integrator = run.integrator
    field = run.switches.field
    blend = run.switches.blend
    first_record = zero_rows(integrator.traits.record_rows, problem.n + problem.m)
    second_record = zero_rows(integrator.traits.record_rows, problem.n + problem.m)
    modes_bar = problem.captured.modes_bar[field.first :]

    status = repeat_step(integrator, t, tau, U, e, blend.first_pass, first_record)
    if status != OK:
        return status
    _blend_modes(run, t, tau, U, blend.first_pass)
    clear(modes_bar)
    status = repeat_step(integrator, t, tau, U, e, run.switches.state, second_record)
    if status == OK:
        status = scheme_pullback(integrator, timing, t, tau, U, e, second_record, bar, e_bar)
    _restore_modes(run)
    if status != OK:
        return status

    before_bar = zeros(3 * field.count)
    after_bar = zeros(3 * field.count)
    for j in range(2 * field.count):
        if _crosses(blend, j):
            i = j % field.count
            share_bar = modes_bar[i] * (own_mode(field, blend.after, i) - blend.held_modes[i])
            weight = share_bar / (blend.after[j] - blend.before[j]) ** 2
            before_bar[j] = weight * blend.after[j]
            after_bar[j] = -weight * blend.before[j]

    cell = problem.routines.field_pullback
    first_bar = zeros(problem.n)
    credit_time(timing, 1.0, pull(problem, cell, t + tau, blend.first_pass, after_bar, first_bar))
    credit_time(timing, 0.0, pull(problem, cell, t, U, before_bar, bar))
    status = scheme_pullback(integrator, timing, t, tau, U, e, first_record, first_bar, e_bar)
    add(1.0, first_bar, bar)
    return status
