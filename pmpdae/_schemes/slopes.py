"""ġ at the two ends of a step, for the exponential schemes.

Where the step does not resolve g, these say nothing of how g moves over it, and would throw the
whole state off. Simpson's rule finds such a row of g, which takes its secant.
"""

import math

from pmpdae._kernels.linking import Vector, kernel
from pmpdae._kernels.system import System, slope, slope_pullback, target, target_pullback

INSIDE = 1e-9  # of the step: at its very end a slope may be infinite, or that of the next step


@kernel
def end_slopes(
    system: System, t: float, tau: float, g: Vector, first: Vector, change: Vector, secants: Vector
) -> None:
    """The first slope, and the last less the first. `secants` is NaN in the rows that take none."""
    middle = system.spare[0]
    target(system, t, secants)
    slope(system, t + INSIDE * tau, first)
    slope(system, t + 0.5 * tau, middle)
    slope(system, t + (1 - INSIDE) * tau, change)
    for i in range(g.size):
        secant, last = (g[i] - secants[i]) / tau, change[i]
        size = abs(first[i]) + abs(middle[i]) + abs(last) + 1e-11 * abs(g[i]) / tau
        if abs((first[i] + 4 * middle[i] + last) / 6 - secant) <= 1e-3 * size:
            secants[i], change[i] = math.nan, last - first[i]
        else:
            secants[i], first[i], change[i] = secant, secant, 0.0


@kernel
def end_slopes_pullback(
    system: System,
    t: float,
    tau: float,
    secants: Vector,
    first_bar: Vector,
    change_bar: Vector,
    g_bar: Vector,
) -> None:
    """Adds to g_bar, and spends the other two."""
    start_bar, rough = system.spare[0], False
    for i in range(g_bar.size):
        start_bar[i] = 0.0
        if not math.isnan(secants[i]):
            share, rough = first_bar[i] / tau, True
            g_bar[i] += share
            system.tau_bar -= share * secants[i]
            start_bar[i], first_bar[i], change_bar[i] = -share, 0.0, 0.0
        first_bar[i] -= change_bar[i]
    if rough:
        target_pullback(system, t, 0.0, start_bar)
    slope_pullback(system, t + INSIDE * tau, 0.0, first_bar)
    slope_pullback(system, t + (1 - INSIDE) * tau, 1.0, change_bar)
