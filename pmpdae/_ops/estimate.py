"""The twice extrapolated solution, and the shapes that its error may take."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import sizes
from pmpdae._graphs.evaluation import fold
from pmpdae._kernels.linking import Vector
from pmpdae._ops.extrapolate import consistent, halvings, richardson
from pmpdae._ops.integrate import solution
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times
from pmpdae._schemes.base import Scheme
from pmpdae._solver.inputs import grid_of, interpolates


class Estimate(NamedTuple):
    mean: TensorVariable
    shapes: list[TensorVariable]  # whose squares sum to that of the error
    residual: TensorVariable


def _piecewise(x: TensorVariable, knots: Vector, values: Vector) -> TensorVariable:
    """Linear between the knots, and past the outer ones."""
    k = pt.searchsorted(knots[1:-1], disconnected_grad(x).ravel()).reshape(sizes(x))
    slopes = np.diff(values) / np.diff(knots)
    value, slope, knot = (pt.constant(each)[k] for each in (values, slopes, knots))
    return fold(value + slope * (x - knot))


def steps_before(t: TensorVariable, t0: float, scheme: Scheme) -> TensorVariable:
    """With the fraction of the step that t lies in."""
    if scheme.dt is not None:
        return fold((t - np.float64(t0)) / np.float64(scheme.dt))
    return _piecewise(t, scheme.points, np.arange(scheme.points.size, dtype=float))


def _moved(t: TensorVariable, t0: float, scheme: Scheme, steps: int) -> TensorVariable:
    if scheme.dt is not None:
        return t + np.float64(steps * scheme.dt)
    counts = np.arange(scheme.points.size, dtype=float)
    return _piecewise(steps_before(t, t0, scheme) + steps, counts, scheme.points)


def horizon(problem: PDAE, scheme: Scheme, times: Times) -> TensorVariable:
    """Where the solve for these times ends. It broadcasts against them."""
    grid = grid_of(problem, scheme, times)
    if interpolates(parts_of(problem), scheme):
        return fold(grid.points[-1][None])
    return fold(grid.times.max(axis=-1, keepdims=True))


def _doubt(correction: TensorVariable, shapes: list[TensorVariable]) -> TensorVariable:
    """A share of what extrapolation added, so that only half of the digits it gained are trusted.

    Two extrapolants can agree on a wrong value, as when all three steps miss a fast transient.
    """
    squares = pt.add(*(each**2 for each in shapes)), correction**2
    left, made = (each.sum(axis=-1, keepdims=True) + np.float64(1e-100) for each in squares)
    return correction * pt.sqrt(pt.sqrt(left / (left + made)))


def around(
    problem: PDAE, scheme: Scheme, times: Times, noise: TensorVariable | None = None
) -> Estimate:
    """For fixed steps and unpadded times. The mean is yet to be made `consistent`. With `noise`,
    which is σ xi, it includes what that does to the scheme's own solution.

    The error at one time can vanish where the solver is wrong: where it changes sign, and at every
    other step of an undamped oscillation. So the first three shapes are the errors one step before,
    at the time, and one step after, as far as the solve goes. Their squares weigh 1, 2 and 1.
    """
    t, t0, count = times.double, problem.t0, sizes(times.tensor)[-1]
    earlier = pt.maximum(_moved(t, t0, scheme, -1), np.float64(t0))
    end = pt.broadcast_to(horizon(problem, scheme, times), (*sizes(t)[:-1], 1))
    later = pt.minimum(_moved(t, t0, scheme, 1), end)
    # Cubics depend on where a solve ends, so all of these go to the same end.
    window = times.like(pt.concatenate([earlier, t, later, end], -1))
    (coarse, _, finest), (rough, mean), residual = halvings(problem, scheme, window, 3)

    before, now, after = ((..., slice(k * count, (k + 1) * count), slice(None)) for k in range(3))
    weights = (before, 0.5), (now, 0.5**0.5), (after, 0.5)
    shapes = [(mean - rough)[rows] * np.float64(weight) for rows, weight in weights]
    shapes.append(_doubt((mean - finest)[now], shapes))
    if noise is None:
        return Estimate(mean[now], shapes, residual)
    cubic = interpolates(parts_of(problem), scheme)
    noisy, own = solution(problem, scheme, window if cubic else times, noise, degree=3)
    kick = (noisy[now] if cubic else noisy) - coarse[now]
    return Estimate(mean[now] + kick, shapes, pt.maximum(residual, own))


def estimate(problem: PDAE, scheme: Scheme, times: Times) -> Estimate:
    """For any scheme and unpadded times. The mean rests on no more work than it needs."""
    if scheme.adaptive:
        # This is the mean's own error, where the other estimate is that of a worse solution.
        mean, error, residual = richardson(problem, scheme, times, twice=True)
        return Estimate(mean, [2 * error], residual)
    found = around(problem, scheme, times)
    if interpolates(parts_of(problem), scheme):
        return found
    mean = halvings(problem, scheme, times, 3)[1][-1]  # here each further time costs a step
    mean, residual = consistent(problem, times, mean, found.residual)
    return Estimate(mean, found.shapes, residual)
