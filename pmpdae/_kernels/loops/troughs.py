"""Relative accuracy for states whose rates vanish with them, however small they get.

Such a state cannot change sign. Its logarithm is read, or it grows again, and then its smallest
values decide when. Several may vanish only together, as the exposed and the infected do. So when
states fall towards atol, the rate is probed with them all but removed. What is left of it is their
feed, and their atol is lowered to what that supplies in a step.

A decay costs some steps for each factor of e. That is spared where the state will underflow, or be
refilled, before it is next read, or is never read. This is a bet on its rate, which is watched; if
the bet is lost, the solve is taken again without any.
"""

import math

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import row_sum
from pmpdae._kernels.linear.vectors import assign, clear, largest
from pmpdae._kernels.linking import Vector, allocating_kernel, blank, inline_kernel, kernel, struct
from pmpdae._kernels.loops.scales import Scales, is_field, is_tied
from pmpdae._kernels.nonlinear.consistent import Constraints
from pmpdae._kernels.nonlinear.rates import rate
from pmpdae._kernels.problem import EPSILON
from pmpdae._kernels.status import OK

# A state is low when atol is this many times rtol of it, or when it is only this many atol.
LOW = 100.0
FALL = 0.1  # after a fall by this factor, it is examined again
REMOVED = 1e-100  # the share of it that a probe leaves, since f may take its logarithm
SMALLEST = 1e-300
E_FOLDS = 1400.0  # twice those from any size to underflow, so that the rate may halve

# What a state is to this module.
HIGH, FOLLOWED, DROPPED, SIGNED = range(4)


@struct
class Troughs:
    scales: Scales
    constraints: Constraints
    unread: int  # as in the settings
    never_bets: bool
    keeps_to_peaks: bool  # whether tied states end at the rounding of the largest state so far
    has_lost: bool
    low_count: int

    roles: Vector
    signs: Vector  # with which they became low
    usual: Vector  # atol as the scales have it
    floors: Vector  # the atol of a followed state
    examined: Vector  # its size when that was set
    deadlines: Vector  # until when a dropped state must keep falling,
    bet_rates: Vector  # at half this relative rate at least

    sources: Vector  # scratch: the size that a probe gives a low state that is fed, or 0
    probe: Vector
    rates: Vector
    probe_rates: Vector


_blank_troughs = blank(Troughs)


@allocating_kernel
def new_troughs(scales: Scales, constraints: Constraints, unread: int) -> Troughs:
    n = scales.problem.n
    size = n + scales.problem.m
    room = zeros(9 * n + 2 * size)
    troughs = _blank_troughs()
    troughs.scales = scales
    troughs.constraints = constraints
    troughs.unread = unread
    troughs.roles = room[:n]
    troughs.signs = room[n : 2 * n]
    troughs.usual = room[2 * n : 3 * n]
    troughs.floors = room[3 * n : 4 * n]
    troughs.examined = room[4 * n : 5 * n]
    troughs.deadlines = room[5 * n : 6 * n]
    troughs.bet_rates = room[6 * n : 7 * n]
    troughs.probe = room[7 * n : 8 * n]
    troughs.sources = room[8 * n : 9 * n]
    troughs.rates = room[9 * n : 9 * n + size]
    troughs.probe_rates = room[9 * n + size :]
    start_troughs(troughs)
    return troughs


@inline_kernel
def has_troughs(scales: Scales) -> bool:
    """An atol for each state is taken as given, and a field's states share one scale."""
    problem = scales.problem
    return scales.given.size == 1 and not is_field(problem)


@kernel
def start_troughs(troughs: Troughs) -> None:
    problem = troughs.scales.problem
    troughs.has_lost = False
    troughs.low_count = 0
    for i in range(problem.n):
        is_algebraic = problem.index > 0 and row_sum(problem.matrices.M, i) == 0
        troughs.roles[i] = SIGNED if is_algebraic else HIGH


@kernel
def restore_atol(troughs: Troughs) -> None:
    """Before the scales move on."""
    assign(1.0, troughs.usual, troughs.scales.tolerance.atol)


@kernel
def _lower_atol(troughs: Troughs) -> None:
    atol = troughs.scales.tolerance.atol
    for i in range(atol.size):
        if troughs.roles[i] == FOLLOWED:
            atol[i] = min(troughs.usual[i], troughs.floors[i])


@kernel
def _note_feeds(troughs: Troughs, t: float, tau: float, U: Vector, u: Vector) -> None:
    """Raise the floors of the low states that are no sources yet, to τ times their feed at u."""
    probe = troughs.probe
    for i in range(u.size):
        probe[i] = u[i]
        if troughs.roles[i] == FOLLOWED or troughs.roles[i] == DROPPED:
            size = troughs.sources[i] or max(REMOVED * abs(U[i]), SMALLEST)
            probe[i] = troughs.signs[i] * size
    feeds = troughs.probe_rates
    has_rate = rate(troughs.constraints, t, probe, feeds) == OK
    for i in range(u.size):
        if has_rate and not troughs.sources[i] and abs(feeds[i]) < math.inf:
            troughs.floors[i] = max(troughs.floors[i], tau * abs(feeds[i]))


@kernel
def _raise_floors(troughs: Troughs, t: float, tau: float, U: Vector, V: Vector) -> None:
    """To what is fed in a step from U to V. A state that is fed feeds others in turn."""
    clear(troughs.sources)
    has_new_source = True
    while has_new_source:
        _note_feeds(troughs, t, tau, U, U)
        _note_feeds(troughs, t + tau, tau, U, V)
        has_new_source = False
        for i in range(U.size):
            floor = troughs.floors[i]
            is_fed = floor > max(REMOVED * abs(U[i]), SMALLEST) / math.sqrt(REMOVED)
            if troughs.roles[i] == FOLLOWED and is_fed and not troughs.sources[i]:
                troughs.sources[i] = min(floor, max(abs(U[i]), troughs.usual[i]))
                has_new_source = True


@kernel
def _own_rate(troughs: Troughs, t: float, u: Vector, i: int) -> float:
    """The relative rate of a trace of state i. If anything feeds it, that is huge."""
    assign(1.0, u, troughs.probe)
    troughs.probe[i] = troughs.signs[i] * REMOVED * REMOVED
    if rate(troughs.constraints, t, troughs.probe, troughs.probe_rates) != OK:
        return math.inf
    return troughs.probe_rates[i] / troughs.probe[i]


@inline_kernel
def _is_read(troughs: Troughs, i: int) -> bool:
    return not troughs.unread >> i & 1


@kernel
def _follows_read_states(troughs: Troughs) -> bool:
    for i in range(troughs.roles.size):
        if troughs.roles[i] == FOLLOWED and _is_read(troughs, i):
            return True
    return False


@kernel
def _is_dispensable(troughs: Troughs, u: Vector, i: int, never_read: bool) -> bool:
    """After `_own_rate`: whether the others feel state i only in proportion to its size.

    They would not, if f took its logarithm. One that is never read may act only on states that
    are, since their being low is what ends the bet.
    """
    peaks = troughs.scales.peaks
    share = abs(troughs.rates[i]) / peaks[i]
    for j in range(u.size):
        effect = abs(troughs.probe_rates[j] - troughs.rates[j])
        if j == i or effect == 0:
            continue
        if not effect <= LOW * share * peaks[j] or (never_read and not _is_read(troughs, j)):
            return False
    return True


@kernel
def _place_bets(
    troughs: Troughs, t: float, u: Vector, reading: float, event: float, amounts: Vector
) -> None:
    if rate(troughs.constraints, t, u, troughs.rates) != OK:
        return
    for i in range(u.size):
        present = troughs.rates[i] / u[i]
        if troughs.roles[i] != FOLLOWED or not present < 0:
            continue
        deadline = t - E_FOLDS / present
        if amounts.size and troughs.signs[i] * amounts[i] > LOW * troughs.usual[i]:
            deadline = min(deadline, event)
        never_read = deadline > reading
        if never_read and (_is_read(troughs, i) or _follows_read_states(troughs)):
            continue
        is_unfed = _own_rate(troughs, t, u, i) <= 0.5 * present
        if is_unfed and _is_dispensable(troughs, u, i, never_read):
            troughs.roles[i] = DROPPED
            troughs.deadlines[i] = math.inf if never_read else deadline
            troughs.bet_rates[i] = 0.0 if never_read else present


@kernel
def check_bets(troughs: Troughs, start: float, end: float, V: Vector) -> None:
    """After a step, while its modes still hold."""
    for i in range(V.size):
        if troughs.roles[i] == DROPPED and start < troughs.deadlines[i]:
            troughs.has_lost |= not _own_rate(troughs, end, V, i) <= 0.5 * troughs.bet_rates[i]
            troughs.has_lost |= troughs.deadlines[i] == math.inf and _follows_read_states(troughs)


@inline_kernel
def _low_per_atol(scales: Scales) -> float:
    return max(LOW, 1 / (LOW * scales.tolerance.rtol))


@inline_kernel
def any_is_low(scales: Scales, u: Vector) -> bool:
    """A state that has never been well above atol is not low: it may be nothing but rounding."""
    factor = _low_per_atol(scales)
    atol = scales.tolerance.atol
    found = False
    for i in range(u.size):
        found |= abs(u[i]) < factor * atol[i] < scales.peaks[i]
    return found


@kernel
def _give_roles(troughs: Troughs, u: Vector) -> bool:
    """Returns whether a state has fallen so far that it must be examined."""
    scales = troughs.scales
    roles = troughs.roles
    has_fallen = False
    low_count = 0
    for i in range(u.size):
        low_size = _low_per_atol(scales) * scales.tolerance.atol[i]
        has_changed_sign = -troughs.signs[i] * u[i] > LOW * troughs.floors[i]
        if roles[i] == SIGNED or (roles[i] == FOLLOWED and has_changed_sign):
            roles[i] = SIGNED
            continue
        if not abs(u[i]) < low_size < scales.peaks[i]:
            roles[i] = HIGH
            continue
        if roles[i] == HIGH:
            roles[i] = FOLLOWED
            troughs.signs[i] = math.copysign(1.0, u[i])
            troughs.floors[i] = math.inf
            troughs.examined[i] = math.inf
        size = abs(u[i])
        has_fallen |= roles[i] == FOLLOWED and SMALLEST < size < FALL * troughs.examined[i]
        low_count += 1
    troughs.low_count = low_count
    return has_fallen


@kernel
def follow_troughs(
    troughs: Troughs, t: float, tau: float, u: Vector, reading: float, event: float, amounts: Vector
) -> None:
    """At a node, before a step of τ. It is told the next reading, and the next event's amounts."""
    has_fallen = _give_roles(troughs, u)
    if not troughs.low_count:
        return
    assign(1.0, troughs.scales.tolerance.atol, troughs.usual)
    if has_fallen:
        top = largest(troughs.scales.peaks if troughs.keeps_to_peaks else u)
        for i in range(u.size):
            troughs.examined[i] = abs(u[i])
            rounding = EPSILON * top if is_tied(troughs.scales.problem, i) else 0.0
            troughs.floors[i] = max(SMALLEST, rounding)
        _raise_floors(troughs, t, tau, u, u)
        if not troughs.never_bets and reading < math.inf:  # a steady state has no deadline
            _place_bets(troughs, t, u, reading, event, amounts)
    _lower_atol(troughs)


@kernel
def doubt_floors(troughs: Troughs, t: float, tau: float, U: Vector, V: Vector) -> None:
    """After a step was rejected, perhaps because a feed has set in. The next node looks anew."""
    _raise_floors(troughs, t, tau, U, V)
    _lower_atol(troughs)
    for i in range(U.size):
        troughs.examined[i] = math.inf
