"""The formulas of step size control, as pure functions.

HNW is Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*, section II.4, and
HW is Hairer and Wanner's second volume, section IV.8. An error is in units of the tolerance, and
falls as the power `order` of the step.
"""

import math

from pmpdae._kernels.linking import inline_kernel, kernel

SAFETY = 0.9  # so that the next step is most likely accepted
MOST_SHRINKING = 0.2  # an estimate that asks for more is beyond the reach of its asymptotics
FAILURE_SHRINKING = 0.4  # after a step that gave no estimate
SMALLEST_ERROR = 1e-30  # keeps its power finite

STRETCH = 1 / 0.95  # by which a step may exceed the proposal, to save one before a stop
SHARED_STEPS = 4  # the way to a stop is divided evenly once it takes fewer steps than this
SMALLEST_STATE = 100.0  # in units of the tolerance, that the first step takes a state to be


@inline_kernel
def step_factor(error: float, order: int) -> float:
    """What would have brought the error just below the tolerance (HNW)."""
    return SAFETY * max(error, SMALLEST_ERROR) ** (-1 / order)


@inline_kernel
def rejection_factor(error: float, order: int) -> float:
    if not error < math.inf:
        return FAILURE_SHRINKING
    return max(step_factor(error, order), MOST_SHRINKING)


@kernel
def trend_factor(tau: float, error: float, last_tau: float, last_error: float, order: int) -> float:
    """Gustafsson's prediction (HW): where the error has been growing, expect it to go on."""
    trend = tau / last_tau * (last_error / max(error, SMALLEST_ERROR)) ** (1 / order)
    return min(1.0, max(trend, MOST_SHRINKING))


@inline_kernel
def step_towards(distance: float, proposal: float) -> float:
    """The next step on the way to a stop, so that no sliver is left before it."""
    if distance >= SHARED_STEPS * proposal:
        return proposal
    return distance / math.ceil(distance / (STRETCH * proposal))


@kernel
def first_step(size: float, speed: float, rtol: float, order: int) -> float:
    """A share of the time in which the state changes by its own size, after HNW.

    `size` and `speed` are the norms of u and u' in units of the tolerance.
    """
    return rtol ** (1 / order) * math.sqrt(size**2 + SMALLEST_STATE**2) / speed
