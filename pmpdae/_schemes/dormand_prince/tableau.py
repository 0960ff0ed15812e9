"""The coefficients, from Hairer, Nørsett and Wanner, *Solving ODEs I*, sections II.5 and II.6.

A step has seven stages. One with readings in it takes two more, from the continuous extension of
order 4, and their forces raise that to order 5 (the bootstrapping of section II.6).
"""

import numpy as np
from numpy.polynomial import Polynomial

from pmpdae._kernels.linking import Matrix

STAGES = 7
LAST = STAGES - 1
DENSE_STAGES = STAGES + 2
DEGREE = 5  # of the dense output

C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1, 1 / 5, 1 / 2])
_STEP = np.array(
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

# Of the stages in the record, which starts with two inner ones.
ROWS = np.array([5, 6, 0, 1, 2, 3, 4, 7, 8])


def _quartic_weights(theta: float) -> Matrix:
    """The bⱼ(θ) of order 4: Hermite's cubic, and Shampine's quartic term."""
    numerators = [-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945]
    denominators = [11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423]
    unit = np.eye(STAGES)
    return (
        _STEP[LAST] * theta**2 * (3 - 2 * theta)
        + unit[0] * theta * (1 - theta) ** 2
        + unit[LAST] * theta**2 * (theta - 1)
        + np.divide(numerators, denominators) * theta**2 * (1 - theta) ** 2
    )


def _quintic_weights() -> Matrix:
    """The coefficients of θ, …, θ⁵ in each bⱼ(θ).

    The polynomial ends where the step does, and its slopes are the forces of four stages.
    """
    slopes = [0, LAST, STAGES, STAGES + 1]
    powers = [Polynomial.basis(k) for k in range(1, DEGREE + 1)]
    conditions = [[p(1), *p.deriv()(C[slopes])] for p in powers]
    end = np.pad(_STEP[LAST], (0, DENSE_STAGES - STAGES))
    values = np.vstack([end, np.eye(DENSE_STAGES)[slopes]])
    return np.ascontiguousarray(np.linalg.solve(np.transpose(conditions), values).T)


TABLEAU = np.vstack([_STEP, *map(_quartic_weights, C[STAGES:])])
DENSE = _quintic_weights()
