"""Damped Newton–Krylov for the equation Z x = load + h F(x) of `implicit`.

GMRES applies the true Jacobian, so f may be non-local. Its preconditioner is Z − h J̃, where J̃ is
as much of the Jacobian as proves necessary: none of it, then what fits in the band of Z, then all.
"""

import math

from pmpdae._kernels.factors import SINGULAR, Factors, Layout, factorize, solve
from pmpdae._kernels.jit import Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.memory import empty_indices, empty_rows, zero_rows, zeros
from pmpdae._kernels.saddle import saddle_entries
from pmpdae._kernels.sparse import multiply, multiply_transposed
from pmpdae._kernels.status import NO_CONVERGENCE, OK
from pmpdae._kernels.struct import struct
from pmpdae._kernels.system import System, force, force_state_pullback
from pmpdae._kernels.vectors import add, assign, clear, dot, norm

ITERATIONS = 100
KRYLOV_SIZE = 100
KRYLOV_TOLERANCE = 1e-5
FULL_JACOBIAN_LIMIT = 25_000  # states; probing it takes one evaluation of f for each
MOST_ENTRIES = 2**22
DIFFERENCE = 1e-6  # relative step of the finite differences


@struct
class Linearisation:
    system: System
    t: float
    transposed: bool
    state: Vector  # where f is linearised
    value: Vector  # f there
    scale: Vector  # the size of each component of `state`
    preconditioner: Factors
    work: Matrix


@kernel
def evaluate(
    system: System, t: float, about: Vector, transposed: bool, x: Vector, out: Vector
) -> None:
    """out[:n] = F(x)"""
    if transposed:
        force_state_pullback(system, t, about, x, out)
    else:
        force(system, t, x, out)


@kernel
def _subtract_product(at: Linearisation, x: Vector, out: Vector) -> None:
    """out −= Z (x, 0). Multipliers are left out: a solve absorbs them."""
    matrices, h = at.system.matrices, at.system.plan.step.beta
    if at.transposed:
        multiply_transposed(-1.0, matrices.M, x, out)
        multiply_transposed(-h, matrices.A, x, out)
    else:
        multiply(-1.0, matrices.M, x, out)
        multiply(-h, matrices.A, x, out)
    multiply(-1.0, matrices.B, x, out[matrices.n :])


@kernel
def _correction(at: Linearisation, load: Vector, x: Vector, out: Vector) -> None:
    """The preconditioned residual at x."""
    F = at.work[0][: at.state.size]
    evaluate(at.system, at.t, at.state, at.transposed, x, F)
    assign(1.0, load, out)
    add(at.system.plan.step.beta, F, out)
    _subtract_product(at, x, out)
    solve(at.preconditioner, out, at.transposed)


@kernel
def _apply(at: Linearisation, v: Vector, out: Vector) -> None:
    """The derivative of `_correction` along v."""
    n, h = at.state.size, at.system.plan.step.beta
    clear(out)
    if at.transposed:
        force_state_pullback(at.system, at.t, at.state, v, out)
    else:
        moved, length = at.work[0], 0.0
        for i in range(n):
            length = max(length, abs(v[i]) / (DIFFERENCE * at.scale[i]))
        assign(1.0, at.state, moved)
        add(1.0 / length, v[:n], moved)
        force(at.system, at.t, moved, out)
        add(-1.0, at.value, out)
        h *= length
    assign(h, out[:n], out)
    _subtract_product(at, v, out)
    solve(at.preconditioner, out, at.transposed)


@allocating_kernel
def _gmres(at: Linearisation, limit: int, x: Vector) -> bool:
    """Turn a preconditioned residual into the Newton step. True if `limit` iterations sufficed."""
    n = at.state.size
    limit = min(limit, n)
    basis, H = empty_rows(limit + 1, x.size), zero_rows(limit + 3, limit + 1)
    cosine, sine, target = H[limit], H[limit + 1], H[limit + 2]
    target[0] = start = math.sqrt(dot(x[:n], x))
    if not 0.0 < start < math.inf:
        return start == 0.0
    assign(1.0 / start, x, basis[0])
    k = 0
    while k < limit and abs(target[k]) > KRYLOV_TOLERANCE * start:
        w, column = basis[k + 1], H[k]
        _apply(at, basis[k], w)
        for j in range(k + 1):
            column[j] = -dot(basis[j][:n], w)
            add(column[j], basis[j], w)
        length = math.sqrt(dot(w[:n], w))
        assign(-1.0 / length, w, w)
        for j in range(k):
            column[j], column[j + 1] = (
                cosine[j] * column[j] + sine[j] * column[j + 1],
                cosine[j] * column[j + 1] - sine[j] * column[j],
            )
        radius = math.sqrt(column[k] * column[k] + length * length)
        cosine[k], sine[k], column[k] = column[k] / radius, length / radius, radius
        target[k], target[k + 1] = cosine[k] * target[k], -sine[k] * target[k]
        k += 1
    clear(x)
    for j in range(k - 1, -1, -1):
        target[j] /= H[j, j]
        add(-target[j], H[j][:j], target)
        add(target[j], basis[j][:n], x)
    return abs(target[k]) <= KRYLOV_TOLERANCE * start


@allocating_kernel
def _precondition(at: Linearisation, layout: Layout) -> None:
    """Factorise Z − h J̃, with the Jacobian probed within the band of `layout`.

    Columns a bandwidth apart share one probe. Width 0 lumps the Jacobian onto its diagonal.
    """
    system, n, width = at.system, at.state.size, layout.width
    h, size = system.plan.step.beta, n + system.matrices.m
    stride = min(2 * width + 1, size)
    Z = saddle_entries(system.matrices, 1.0, h, n * min(stride, n))
    unknown = empty_indices(size)
    for i in range(size):
        unknown[int(layout.place[i]) if layout.place.size else i] = i
    moved, value, count = at.work[0], at.work[1], 0
    for colour in range(stride):
        assign(1.0, at.state, moved)
        for p in range(colour, size, stride):
            if unknown[p] < n:
                moved[unknown[p]] += DIFFERENCE * at.scale[unknown[p]]
        force(system, at.t, moved, value)
        for p in range(colour, size, stride):
            for q in range(max(0, p - width), min(size, p + width + 1)):
                i, j = unknown[q], unknown[p]
                if i < n and j < n:
                    Z.rows[count], Z.columns[count] = i, j
                    Z.values[count] = -h * (value[i] - at.value[i]) / (DIFFERENCE * at.scale[j])
                    count += 1
    for k in range(count, n * min(stride, n)):
        Z.rows[k] = Z.columns[k] = 0
    factors = factorize(Z, layout)
    if factors.method != SINGULAR:
        at.preconditioner = factors


@allocating_kernel
def _precondition_fully(at: Linearisation) -> None:
    """Factorise Z − h J, with the Jacobian probed column by column, and its zeros left out."""
    system, n = at.system, at.state.size
    room, size = min(n * n, MOST_ENTRIES), n + system.matrices.m
    rows, columns, values = empty_indices(room), empty_indices(room), empty_rows(1, room)[0]
    moved, value, count = at.work[0], at.work[1], 0
    assign(1.0, at.state, moved)
    for j in range(n):
        if count + n > room:
            return
        moved[j] += DIFFERENCE * at.scale[j]
        force(system, at.t, moved, value)
        moved[j] = at.state[j]
        for i in range(n):
            if value[i] != at.value[i]:
                rows[count], columns[count] = i, j
                values[count] = (value[i] - at.value[i]) / (DIFFERENCE * at.scale[j])
                count += 1
    h = system.plan.step.beta
    Z = saddle_entries(system.matrices, 1.0, h, count)
    for k in range(count):
        Z.rows[k], Z.columns[k], Z.values[k] = rows[k], columns[k], -h * values[k]
    factors = factorize(Z, Layout(rows[:0], size if count > n * n // 8 else 0, size))
    if factors.method != SINGULAR:
        at.preconditioner = factors


@allocating_kernel
def _is_spurious(at: Linearisation, load: Vector, about: Vector, first: Vector) -> bool:
    """Whether the root at.state is one that no solution reaches, as past the pole of u' = u³.

    Such a root is far from the `first` Newton step, lies against the flow, and repels along the
    way to it. A relaxation oscillator also jumps far, but with the flow, to a root that attracts.
    """
    n, work = at.state.size, zero_rows(3, load.size)
    jump, flow, pull = work[0][:n], work[1], work[2]
    assign(1.0, at.state, jump)
    add(-1.0, about[:n], jump)
    add(-1.0, jump, first)
    if norm(first) <= 0.5 * norm(jump) or norm(jump) <= 1e-3 * norm(at.state):
        return False
    at.preconditioner = at.system.plan.step.factors
    _correction(at, load, about, flow)
    _apply(at, jump, pull)
    aligned = 0.7 * math.sqrt(dot(jump, jump) * dot(pull[:n], pull))
    return dot(jump, flow) < 0 and dot(jump, pull) > aligned


@kernel
def _measure(x: Vector, floor: float, scale: Vector) -> None:
    """scale = |x|, but no less than `floor` times its mean."""
    least = floor * norm(x[: scale.size]) / scale.size
    for i in range(scale.size):
        scale[i] = abs(x[i]) + (least if least > 1e-290 else floor)


@kernel
def _relative(x: Vector, scale: Vector) -> float:
    total = 0.0
    for i in range(scale.size):
        total += abs(x[i]) / scale[i]
    return total / scale.size


@allocating_kernel
def newton(
    system: System, t: float, load: Vector, about: Vector, transposed: bool, x: Vector, F: Vector
) -> int:
    """Solve for x, and leave F(x) in F. The arguments are those of `solve_implicit`."""
    n, layout, step = system.matrices.n, system.matrices.layout, system.plan.step
    work = zero_rows(5, x.size)
    delta, trial, remainder = work[2], work[3], work[4]
    state = about[:n] if transposed else x[:n]
    at = Linearisation(system, t, transposed, state, zeros(n), zeros(n), step.factors, work)
    assign(0.0 if transposed else 1.0, about[:n], x)
    scale, first, full = zeros(n), zeros(n), False

    previous = math.inf
    for _ in range(ITERATIONS):
        force(system, t, state, at.value)
        _measure(state, 1e-4, at.scale)
        # Each attempt pays for a better preconditioner. SuperLU's are dear, so it waits longer.
        for attempt in range(1 if layout.core and previous == math.inf else 0, 3):
            if attempt == 1 and not full:
                _precondition(at, layout)
            elif attempt == 2 and n <= FULL_JACOBIAN_LIMIT:
                full = True
                _precondition_fully(at)
            _correction(at, load, x, delta)
            assign(1.0, delta[:n], remainder)
            patience = (3 if layout.core else 25) if attempt == 0 else 30
            solved = _gmres(at, KRYLOV_SIZE if attempt == 2 else patience, delta)
            if solved:
                break
        if previous == math.inf:
            assign(1.0, delta[:n], first)

        assign(1.0, x[:n], trial)
        add(1.0, delta[:n], trial)
        _measure(trial, 1.0 if transposed else 1e-6, scale)
        size, before = _relative(delta, scale), _relative(remainder, scale)
        if not size < math.inf:
            break
        # Converged, or stalled at the rounding error of an ill-conditioned residual.
        if solved and (size < 1e-11 or 0.5 * previous < size < 1e-8):
            if not transposed and _is_spurious(at, load, about, first):
                break
            evaluate(system, t, about, transposed, trial, F)
            assign(1.0, load, x)
            add(step.beta, F[:n], x)
            solve(step.factors, x, transposed)  # for the multipliers
            assign(1.0, trial[:n], x)
            return OK
        previous = size

        # Halve the step until the residual falls. If it never does, x sits at a fold, and the
        # longest step with a finite residual may find the root beyond it.
        damping, fallback = 1.0, 0.0
        while size > 1e-6 and damping > 1e-3:
            _correction(at, load, trial, remainder)
            after = _relative(remainder, scale)
            if after < before:
                break
            if after < math.inf:
                fallback = max(fallback, damping)
            damping *= 0.5
            add(-damping, delta[:n], trial)
        add(damping if damping > 1e-3 else max(fallback, damping), delta[:n], x)
    return NO_CONVERGENCE
