"""Steps of few lengths, for a scheme that keeps the factors of each.

The rungs are the way to the first stop, halved or doubled any number of times. So readings at even
times are met by rungs alone, and any other costs one step of a length of its own.
"""

import math

from pmpdae._kernels.linking import inline_kernel, kernel, struct
from pmpdae._kernels.loops.step_size import STRETCH

RUNGS = 62  # that are remembered as bits; half of them lie below the base
WHOLE = 1e-9  # a count of steps this near to an integer is one
# On meshes in two and three dimensions, new factors cost about as much as three steps with their
# pullbacks. A step of twice the length is taken up once so many have been lost for want of it.
FACTORS_IN_STEPS = 3.0
LEAP = 4  # rungs: to wait until one so far up meets the stop would cost more than missing it


@struct
class Ladder:
    base: float  # the length of rung 0; or 0 before the first step
    rung: int  # the latest
    known: int  # a bit for each rung that has been taken
    lost: float  # the steps that higher rungs would have saved, since the last new one


@inline_kernel
def _length(ladder: Ladder, rung: int) -> float:
    return ladder.base * 2.0**rung


@inline_kernel
def _bit(rung: int) -> int:
    place = rung + RUNGS // 2
    return 1 << place if 0 <= place < RUNGS else 0


@inline_kernel
def _divides(length: float, distance: float) -> bool:
    count = distance / length
    return abs(count - math.floor(count + 0.5)) <= WHOLE * count


@kernel
def _in_step(ladder: Ladder, highest: int, distance: float) -> int:
    """The highest rung that meets the stop, unless the present one misses it too."""
    is_leap = highest - ladder.rung >= LEAP
    if is_leap or not _divides(_length(ladder, ladder.rung), distance):
        return highest
    rung = highest
    while rung > ladder.rung and not _divides(_length(ladder, rung), distance):
        rung -= 1
    return rung


@kernel
def _choose_rung(ladder: Ladder, highest: int, distance: float, remaining: float) -> int:
    """`distance` is that to the next stop, and `remaining` that to the last."""
    if highest <= ladder.rung:
        return highest
    best = _in_step(ladder, highest, distance)
    known = best
    while known > ladder.rung and not ladder.known & _bit(known):
        known -= 1
    ladder.lost += 1.0 - 2.0 ** (known - highest)

    steps_left = remaining / _length(ladder, known)
    can_pay = steps_left * (1.0 - 2.0 ** (known - best)) > FACTORS_IN_STEPS
    is_worth_waiting = best == known + 1 < highest  # the next rung up is in step soon
    is_due = best > known + 1 or (ladder.lost >= FACTORS_IN_STEPS and not is_worth_waiting)
    return best if can_pay and is_due else known


@kernel
def step_on_ladder(ladder: Ladder, proposal: float, distance: float, remaining: float) -> float:
    """The next step on the way to a stop. One that reaches it is `distance` exactly."""
    longest = STRETCH * proposal
    is_first = ladder.base == 0
    if is_first:
        ladder.base = distance if distance < math.inf else proposal
        ladder.known = 0
        ladder.lost = 0.0
    if not 0 < longest / ladder.base < math.inf:
        return min(proposal, distance)
    highest = math.floor(math.log2(longest / ladder.base))
    ladder.rung = highest if is_first else _choose_rung(ladder, highest, distance, remaining)
    if not ladder.known & _bit(ladder.rung):
        ladder.known |= _bit(ladder.rung)
        ladder.lost = 0.0

    length = _length(ladder, ladder.rung)
    ends_off_the_ladder = distance <= longest and not _divides(length, distance)
    return distance if ends_off_the_ladder or distance <= (1 + WHOLE) * length else length
