"""Cheap posteriors for many data sets: a quadratic for each mesh, and Gauss–Newton on that."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pmpdae._types import Floats

ITERATIONS = 12  # of Gauss–Newton, from the prior's centre


class Quadratic(NamedTuple):
    """Readings as a function of the unknowns. Its first two terms may differ between data sets."""

    value: Floats  # (..., reading)
    slope: Floats  # (..., reading, unknown)
    curvature: Floats  # (reading, unknown, unknown)

    def _bend(self, x: Floats) -> Floats:
        return np.tensordot(x, self.curvature, axes=(-1, -1))

    def __call__(self, x: Floats) -> Floats:
        return self.value + ((self.slope + self._bend(x) / 2) @ x[..., None])[..., 0]

    def jacobian(self, x: Floats) -> Floats:
        return self.slope + self._bend(x)

    def of_first(self, count: int) -> "Quadratic":
        """With the other unknowns at zero."""
        return Quadratic(self.value, self.slope[:, :count], self.curvature[:, :count, :count])


def interpolating(readings: Callable[[Floats], Floats], steps: Floats) -> Quadratic:
    """Through the origin, a step to either side in each unknown, and a step in each pair."""
    moves = np.diag(steps)
    centre = readings(0 * steps)
    up = np.array([readings(move) for move in moves])
    down = np.array([readings(-move) for move in moves])
    second = np.zeros((steps.size, steps.size, centre.size))
    second[np.diag_indices(steps.size)] = up - 2 * centre + down
    for i, j in combinations(range(steps.size), 2):
        second[i, j] = second[j, i] = readings(moves[i] + moves[j]) - up[i] - up[j] + centre
    return Quadratic(centre, (up - down).T / (2 * steps), second.T / np.outer(steps, steps))


class Gaussian(NamedTuple):
    mean: Floats  # (data set, unknown)
    covariance: Floats

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))


def gauss_newton(model: Quadratic, data: Floats, variance: Floats, prior_sd: Floats) -> Gaussian:
    """`data` is (data set, reading), and the variance of their errors broadcasts against that."""
    x = np.zeros((len(data), prior_sd.size))
    for _ in range(ITERATIONS):
        jacobian = model.jacobian(x)
        weighted = (jacobian / np.asarray(variance)[..., None]).mT
        precision = weighted @ jacobian + np.diag(prior_sd**-2)
        pull = weighted @ (data - model(x))[..., None] - (x / prior_sd**2)[..., None]
        x = x + np.linalg.solve(precision, pull)[..., 0]
    return Gaussian(x, np.linalg.inv(precision))
