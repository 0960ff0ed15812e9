"""Richardson extrapolation, with an estimate of its error."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmpdae._ops.integrate import solution
from pmpdae._ops.label import Label, Solve, recipe_of
from pmpdae._problem.arrays import sizes
from pmpdae._problem.evaluation import fold
from pmpdae._problem.grid import as_times
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._schemes.base import Scheme, refined
from pmpdae._solver.inputs import grid_of

type Times = ArrayLike | TensorVariable
type Extrapolation = tuple[TensorVariable, TensorVariable, TensorVariable]


def _halvings(
    problem: PDAE, scheme: Scheme, times: Times, count: int
) -> tuple[list[TensorVariable], list[TensorVariable], TensorVariable]:
    """`count` solves with ever half the step, the extrapolant of each pair, and the residual."""
    # Linear interpolation would add an error of order 2 that does not shrink by a fixed ratio.
    solves = [solution(problem, refined(scheme, 2**k), times, degree=3) for k in range(count)]
    paths, residuals = map(list, zip(*solves, strict=True))
    means = [fine + (fine - coarse) / (2**scheme.order - 1) for coarse, fine in pairwise(paths)]
    return paths, means, pt.stack(residuals).max(axis=0)


def richardson(
    problem: PDAE, scheme: Scheme, times: Times, *, twice: bool = False
) -> Extrapolation:
    """The mean, the error and the worst constraint residual, in double precision.

    `twice` extrapolates from dt / 2 and dt / 4 as well. That is then the mean, and its distance
    from the first is the error: an estimate that holds even where stiffness lowers the order.
    """
    paths, means, residual = _halvings(problem, scheme, times, 2 + twice)
    return means[-1], means[-1] - (means[0] if twice else paths[-1]), residual


class Estimate(NamedTuple):
    """The twice extrapolated solution, and what is known of its error."""

    mean: TensorVariable
    shapes: list[TensorVariable]  # whose squares sum to that of the error
    correction: TensorVariable  # what extrapolation added to the finest solve
    coarse: TensorVariable  # the solve with the scheme as it is
    residual: TensorVariable


def estimate(problem: PDAE, scheme: Scheme, times: Times) -> Estimate:
    """The error at one time can vanish where the solver is wrong: where it changes sign, and at
    every other step of an undamped oscillation. So the shapes are the errors one step before, at
    the time, and one step after, as far as the grid goes. Their squares weigh 1, 2 and 1.
    """
    grid = grid_of(problem, scheme, times)
    t, dt, first, last = grid.times, np.float64(scheme.dt), grid.points[0], grid.points[-1]
    window = fold(pt.concatenate([pt.maximum(t - dt, first), t, pt.minimum(t + dt, last)], -1))
    (coarse, _, finest), (rough, mean), residual = _halvings(problem, scheme, window, 3)
    count = sizes(t)[-1]
    before, now, after = ((..., slice(k * count, (k + 1) * count), slice(None)) for k in range(3))
    weights = (before, 0.5), (now, 0.5**0.5), (after, 0.5)
    shapes = [(mean - rough)[rows] * np.float64(weight) for rows, weight in weights]
    return Estimate(mean[now], shapes, (mean - finest)[now], coarse[now], residual)


def without_noise(problem: PDAE) -> tuple[TensorVariable, TensorVariable]:
    """A label's sigma and xi."""
    return pt.constant(np.float64(0)), pt.constant(np.empty((0, problem.n)))


def solve_again(solve: Solve, factor: int, *, exact: bool) -> TensorVariable:
    """What takes the place of a labelled tensor with each step divided by `factor`, and no noise.

    With `exact`, that solve is extrapolated and taken to have no error.
    """
    arguments = solve.problem, refined(solve.scheme, factor), solve.times
    if solve.role in ("error", "allowance") and exact:
        return pt.zeros((), "float64")
    if solve.role == "allowance":  # an extrapolant's error falls at least as fast as the scheme's
        return pt.constant(np.float64(factor) ** -solve.scheme.order)
    if exact:
        return richardson(*arguments)[0]
    if solve.role == "path":
        return solution(*arguments)[0]
    twice = solve.role == "extrapolated" or solve.name is not None
    return richardson(*arguments, twice=twice)[solve.role == "error"]


def extrapolate(
    problem: PDAE, scheme: Scheme, times: Times
) -> tuple[TensorVariable, TensorVariable]:
    """Solve with dt and dt / 2, and return tensors (mean, error) of shape (*batch, time, state).

    For a scheme of order q, error = (u(dt / 2) − u(dt)) / (2^q − 1) and mean = u(dt / 2) + error.
    The error has a sign, and is that of u(dt / 2): once dt is small, the mean's is far less.
    Between grid points, both solutions are interpolated by cubics.
    """
    mean, error, _ = richardson(problem, scheme, times)
    recipe, real = recipe_of(None, problem, scheme), pytensor.config.floatX
    rest = as_times(times), *without_noise(problem), *parts_of(problem).tensors
    mean, error = Label("mean", recipe)(mean, *rest), Label("error", recipe)(error, *rest)
    return mean.astype(real), error.astype(real)
