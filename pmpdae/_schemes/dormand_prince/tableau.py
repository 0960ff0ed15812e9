"""The coefficients, from Hairer, Nørsett and Wanner, *Solving ODEs I*, sections II.5 and II.6."""

import numpy as np
from numpy.polynomial import Polynomial

from pmpdae._kernels.linking import (
    Matrix,
)

STAGES = 7
LAST = STAGES - 1
C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
STABILITY_LIMIT = 3.3  # of τλ on the negative axis
ROWS = np.array([5, 6, 0, 1, 2, 3, 4])  # of the stages in the record, which starts with inner ones


def _dense_weights() -> Matrix:
    """The coefficients of θ, …, θ⁴ in each bⱼ(θ): Hermite's cubic, and Shampine's quartic term.

    Its error has the order of the one that the tolerances hold down.
    """
    numerators = [-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945]
    denominators = [11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423]
    theta = Polynomial([0, 1])
    terms = [
        (TABLEAU[LAST], theta**2 * (3 - 2 * theta)),
        (np.eye(STAGES)[0], theta * (1 - theta) ** 2),
        (np.eye(STAGES)[LAST], theta**2 * (theta - 1)),
        (np.divide(numerators, denominators), theta**2 * (1 - theta) ** 2),
    ]
    return np.sum([np.outer(x, np.append(p.coef, 0)[1:5]) for x, p in terms], axis=0)


DENSE = _dense_weights()
