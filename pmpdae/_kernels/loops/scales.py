"""The absolute tolerance of each state, which follows the sizes that the states show.

A state that is small throughout would hide below atol, so that is held to rtol times the state's
largest value. One that starts at zero has no size yet, and may be nothing but rounding. If it
turns out to be more, the solve is tried again.
"""

import math

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import row_sum
from pmpdae._kernels.linear.vectors import assign, clear, largest, scatter_probe
from pmpdae._kernels.linking import (
    Indices,
    Vector,
    allocating_kernel,
    inline_kernel,
    kernel,
    struct,
)
from pmpdae._kernels.method import Tolerance
from pmpdae._kernels.nonlinear.consistent import Constraints
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.problem import EPSILON, Problem
from pmpdae._kernels.status import OK

# Up to so many states may each have their own unit, or so many where A or B couples them. More
# are taken for a field.
UNLIKE_STATES = 64
UNLIKE_COUPLED_STATES = 8

# The tries of a solve. The tightened one has few steps. If it fails, it is given all that it needs
# where the hidden state has proved real; or else that was rounding, and the first is taken again.
FIRST_TRY, TIGHTENED_TRY, CONFIRMED_TRY, LAST_TRY = range(4)

ROUNDED_START = 1e-15  # of the largest state: one that starts below this counts as zero
CANCELLATION = 100 * EPSILON  # an algebraic state may be a difference of the largest ones
WELL_RESOLVED = 1e3  # times atol: a state that grows to this size has not been hidden
MIXED_ROUNDING = 1e-13  # of the largest state, which a solve with M or B spreads to those it ties
SHAKE = 1e-8  # the relative move of the states that shows how much of a rate is rounding,
SHAKE_TO_ROUNDING = 1e-5  # and the share of its effect that a thousand roundings would have


@struct
class Scales:
    problem: Problem
    tolerance: Tolerance
    given: Vector  # atol, once or for each state
    unweighted: Indices  # the states of index 2
    peaks: Vector  # the largest size of each state so far
    follows: Vector  # 1 where atol follows that
    attempt: int
    first_peaks: Vector  # those that the tightened try set out with


@inline_kernel
def is_field(problem: Problem) -> bool:
    is_coupled = problem.m > 0 or problem.matrices.A.values.size > 2 * problem.n
    return problem.n > (UNLIKE_COUPLED_STATES if is_coupled else UNLIKE_STATES)


@kernel
def is_tied(problem: Problem, i: int) -> bool:
    """Whether M or B mixes the rates of other states into this one's, and so their rounding."""
    M = problem.matrices.M
    if row_sum(M, i) == 0:
        return True
    for k in range(M.indptr[i], M.indptr[i + 1]):
        if M.indices[k] != i and M.values[k]:
            return True
    B = problem.matrices.B
    for k in range(B.values.size):
        if B.indices[k] == i and B.values[k]:
            return True
    return False


@kernel
def follow_sizes(scales: Scales, u: Vector) -> None:
    atol = scales.tolerance.atol
    rtol = scales.tolerance.rtol
    peaks = scales.peaks
    common = largest(u) if is_field(scales.problem) else 0.0
    for i in range(u.size):
        peaks[i] = max(peaks[i], abs(u[i]), common)
        if scales.follows[i]:
            atol[i] = min(scales.given[0], rtol * peaks[i])


@kernel
def start_scales(scales: Scales, u: Vector) -> None:
    problem = scales.problem
    atol = scales.tolerance.atol
    top = largest(u)
    is_uniform = scales.given.size == 1
    for i in range(u.size):
        atol[i] = scales.given[0 if is_uniform else i]
        if scales.attempt == FIRST_TRY or scales.attempt == LAST_TRY:
            size = top if is_field(problem) else abs(u[i])
            scales.peaks[i] = 0.0
            scales.follows[i] = is_uniform and size > ROUNDED_START * top
        if problem.index and row_sum(problem.matrices.M, i) == 0:
            atol[i] = max(atol[i], CANCELLATION * top)
            scales.follows[i] = False
    for i in scales.unweighted:  # the hidden equations restore them from the others
        atol[i] = math.inf
        scales.follows[i] = False
    follow_sizes(scales, u)


@kernel
def _finds_grown_seeds(scales: Scales, u0: Vector) -> bool:
    """Whether a state started below atol, and grew far past it."""
    atol = scales.tolerance.atol
    found = False
    for i in range(u0.size):
        if not scales.follows[i] and 0 < abs(u0[i]) < atol[i] < scales.peaks[i] / WELL_RESOLVED:
            scales.follows[i] = True
            found = True
    if found:
        clear(scales.peaks)
    return found


@inline_kernel
def _stayed_small(scales: Scales, i: int) -> bool:
    # Above atol / rtol, to follow its size would tighten nothing.
    resolved = min(WELL_RESOLVED, 1 / scales.tolerance.rtol) * scales.tolerance.atol[i]
    return not scales.follows[i] and 0 < scales.peaks[i] < resolved < math.inf


@allocating_kernel
def _finds_more_than_rounding(
    scales: Scales, constraints: Constraints, t: float, u: Vector
) -> bool:
    problem = scales.problem
    top = largest(scales.peaks)
    tied = zeros(u.size)
    shaken = zeros(u.size)
    scatter_probe(shaken)
    for i in range(u.size):
        tied[i] = not problem.is_plain and (is_field(problem) or is_tied(problem, i))
        size = top if tied[i] and not is_field(problem) else abs(u[i])
        shaken[i] = u[i] + math.copysign(SHAKE * shaken[i] * size, u[i])
    here = zeros(problem.n + problem.m)
    there = zeros(problem.n + problem.m)
    if rate(constraints, t, u, here) != OK or rate(constraints, t, shaken, there) != OK:
        return False

    found = False
    for i in range(u.size):
        rounding = SHAKE_TO_ROUNDING * t * abs(there[i] - here[i]) + tied[i] * MIXED_ROUNDING * top
        if _stayed_small(scales, i) and scales.peaks[i] > rounding:
            scales.follows[i] = True
            found = True
    return found


@kernel
def finds_hidden_states(
    scales: Scales, constraints: Constraints, u0: Vector, t: float, u: Vector
) -> bool:
    """After a solve that ended at u: whether atol hid a state, whose size it follows from now."""
    if scales.given.size > 1:
        return False
    if not is_field(scales.problem) and _finds_grown_seeds(scales, u0):
        return True
    for i in range(u.size):
        if _stayed_small(scales, i):
            return _finds_more_than_rounding(scales, constraints, t, u)
    return False


@allocating_kernel
def tighten(scales: Scales) -> None:
    scales.attempt = TIGHTENED_TRY
    scales.first_peaks = zeros(scales.peaks.size)
    assign(1.0, scales.peaks, scales.first_peaks)


@kernel
def confirms_hidden_states(scales: Scales, u0: Vector) -> bool:
    """After the tightened try ran out of steps: whether a state was a seed, or has now grown.

    A long implicit step damps a mode that should grow, so the first try may have lost it wholly.
    """
    for i in range(u0.size):
        is_seed = 0 < abs(u0[i]) < ROUNDED_START * largest(u0)
        has_grown = scales.peaks[i] > WELL_RESOLVED * scales.first_peaks[i]
        if scales.follows[i] and (is_seed or has_grown):
            assign(1.0, scales.first_peaks, scales.peaks)
            return True
    return False
