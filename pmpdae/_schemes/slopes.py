"""ġ at the two ends of a step, for the exponential schemes.

Where the step does not resolve g, these say nothing of how g moves over it, and would throw the
whole state off. Simpson's rule finds such a row of g, which takes its secant.
"""

import math

from pmpdae._kernels.linking import Vector, kernel
from pmpdae._kernels.method import Timing, credit_time
from pmpdae._kernels.problem import Problem, slope, slope_pullback, target, target_pullback

INSIDE = 1e-9  # of the step: at its very end a slope may be infinite, or that of the next step
RESOLVED = 1e-3  # how nearly Simpson's mean of the slopes must give the secant
SECANT_ROUNDING = 1e-11  # of g / τ: its rounding, over that share


@kernel
def end_slopes(
    problem: Problem,
    t: float,
    tau: float,
    g: Vector,
    first: Vector,
    change: Vector,
    secants: Vector,
    middle: Vector,
) -> None:
    """The first slope, and the last less the first, where `g` is the value at the step's end.

    `secants` is NaN in the rows that take none. `middle` is scratch.
    """
    target(problem, t, secants)
    slope(problem, t + INSIDE * tau, first)
    slope(problem, t + 0.5 * tau, middle)
    slope(problem, t + (1 - INSIDE) * tau, change)
    for i in range(g.size):
        secant = (g[i] - secants[i]) / tau
        last = change[i]
        mean = (first[i] + 4 * middle[i] + last) / 6
        size = abs(first[i]) + abs(middle[i]) + abs(last) + SECANT_ROUNDING * abs(g[i]) / tau
        if abs(mean - secant) <= RESOLVED * size:
            secants[i] = math.nan
            change[i] = last - first[i]
        else:
            secants[i] = first[i] = secant
            change[i] = 0.0


@kernel
def end_slopes_pullback(
    problem: Problem,
    timing: Timing,
    t: float,
    tau: float,
    secants: Vector,
    first_bar: Vector,
    change_bar: Vector,
    g_bar: Vector,
    start_bar: Vector,
) -> None:
    """Adds to g_bar, and spends the two cotangents before it. `start_bar` is scratch."""
    takes_secant = False
    for i in range(g_bar.size):
        start_bar[i] = 0.0
        if not math.isnan(secants[i]):
            takes_secant = True
            share = first_bar[i] / tau
            g_bar[i] += share
            start_bar[i] = -share
            timing.tau_bar -= share * secants[i]
            first_bar[i] = change_bar[i] = 0.0
        first_bar[i] -= change_bar[i]
    if takes_secant:
        credit_time(timing, 0.0, target_pullback(problem, t, start_bar))
    credit_time(timing, 0.0, slope_pullback(problem, t + INSIDE * tau, first_bar))
    credit_time(timing, 1.0, slope_pullback(problem, t + (1 - INSIDE) * tau, change_bar))
