"""The readings' derivatives on several meshes at once, by forward differences.

That takes one solve for each unknown and no gradient, and sampling takes many more.
"""

from collections.abc import Callable

import numpy as np

from pmpdae._types import Floats

FIRST_STEP, LONGEST_STEP = 0.01, 0.5  # as shares of an unknown's scale
# A step should change the readings by about this share: less would drown in the solver's own
# error, and more would feel the curvature.
AIMED_CHANGE = 2e-3
LEEWAY = 20  # the factor by which it may miss that
TRIES = 4


def _slope(
    readings: Callable[[Floats], Floats], origin: Floats, values: Floats, k: int, scale: float
) -> Floats:
    direction = np.eye(1, origin.size, k)[0]
    step = FIRST_STEP * scale
    for _ in range(TRIES):
        slope = (readings(origin + step * direction) - values) / step
        if not np.isfinite(slope).all():  # perhaps at the edge of the unknown's domain
            step /= -LEEWAY
            continue
        tiny = np.finfo(float).tiny ** 0.5
        change = abs(step) * np.linalg.norm(slope) / max(np.linalg.norm(values), tiny)
        better = min(abs(step) * AIMED_CHANGE / max(change, tiny), LONGEST_STEP * scale)
        if 1 / LEEWAY < better / abs(step) < LEEWAY:
            break
        step = np.copysign(better, step)
    return slope


def slopes_by_differences(
    readings: Callable[[Floats], Floats], origin: Floats, values: Floats, scales: Floats
) -> Floats:
    """(mesh, unknown, reading)

    Parameters
    ----------
    readings : function
        From the unknowns to an array (mesh, reading), which has these `values` at `origin`.
    scales : array of shape (unknown,)
        Their rough sizes. Zero marks one that is not to be moved.
    """
    slopes = np.zeros((len(values), origin.size, values.shape[1]))
    for k in np.flatnonzero(scales):
        slopes[:, k] = _slope(readings, origin, values, int(k), scales[k])
    return slopes
