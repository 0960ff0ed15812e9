"""The way up a log density."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from pmpdae._bayes.density import Slope
from pmpdae._kernels.linking import Matrix, Vector

FLAT = 0.01  # a slope, per unit of `directions`, at which the top is reached
MEMORY = 30  # pairs of steps and slopes that L-BFGS keeps; they cost far less than one solve


def ascend(
    slope: Slope,
    starts: Matrix,
    directions: Matrix | sp.sparray,
    budget: int,
    least_gain: float = 0.0,
) -> Vector:
    """The common move of `starts` that gives them the highest mean log density, by L-BFGS.

    Parameters
    ----------
    directions : matrix of shape (size, any)
        The move combines its columns. Each should be about as long as the density is wide.
    budget : int
        About the most moves to try.
    least_gain : float
        The search also ends with a step that gains less than this share of the log density.
    """
    wall: float | None = None  # a line search cannot handle an infinite cost

    def cost(z: Vector) -> tuple[float, Vector]:
        nonlocal wall
        values, gradients = zip(*(slope(each + directions @ z) for each in starts), strict=True)
        value = -float(np.mean(values))
        if not np.isfinite(value):
            return wall or 0.0, np.zeros_like(z)
        if wall is None:
            wall = value + abs(value) + 1
        return value, -(directions.T @ np.mean(gradients, axis=0))

    options = {"maxfun": budget, "gtol": FLAT, "ftol": least_gain, "maxcor": MEMORY}
    origin = np.zeros(directions.shape[1])
    found = minimize(cost, origin, jac=True, method="L-BFGS-B", options=options)
    return np.asarray(directions @ found.x)
