"""Richardson extrapolation, with an estimate of its error."""

from itertools import pairwise
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._ops.integrate import solution
from pmpdae._ops.label import Label, recipe_of
from pmpdae._problem.grid import as_times
from pmpdae._problem.pdae import PDAE
from pmpdae._schemes.base import Scheme, refined

type Extrapolation = tuple[TensorVariable, TensorVariable, TensorVariable]


def richardson(problem: PDAE, scheme: Scheme, times: Any, *, twice: bool = False) -> Extrapolation:
    """The mean, the error and the worst constraint residual, in double precision.

    `twice` extrapolates from dt / 2 and dt / 4 as well. That is then the mean, and its distance
    from the first is the error: an estimate that holds even where stiffness lowers the order.
    """
    # Linear interpolation would add an error of order 2 that does not shrink by a fixed ratio.
    factors = (1, 2, 4) if twice else (1, 2)
    solves = [solution(problem, refined(scheme, k), times, degree=3) for k in factors]
    paths, residuals = zip(*solves, strict=True)
    means = [fine + (fine - coarse) / (2**scheme.order - 1) for coarse, fine in pairwise(paths)]
    error = means[1] - means[0] if twice else (paths[1] - paths[0]) / (2**scheme.order - 1)
    return means[-1], error, pt.stack(residuals).max(axis=0)


def labelled_richardson(
    name: str | None, problem: PDAE, scheme: Scheme, times: Any
) -> Extrapolation:
    """Twice for the `Observed` called `name`, and once without a name."""
    mean, error, residual = richardson(problem, scheme, times, twice=name is not None)
    recipe = recipe_of(name, problem, scheme)
    no_noise = pt.constant(np.float64(0)), pt.constant(np.empty((0, problem.n)))
    rest = as_times(times), *no_noise, *problem._tensors
    return Label("mean", recipe)(mean, *rest), Label("error", recipe)(error, *rest), residual


def extrapolate(problem: PDAE, scheme: Scheme, times: Any) -> tuple[TensorVariable, TensorVariable]:
    """Solve with dt and dt / 2, and return tensors (mean, error) of shape (*batch, time, state).

    For a scheme of order q, error = (u(dt / 2) − u(dt)) / (2^q − 1) and mean = u(dt / 2) + error.
    The error has a sign, and is that of u(dt / 2): once dt is small, the mean's is far less.
    Between grid points, both solutions are interpolated by cubics.
    """
    mean, error, _ = labelled_richardson(None, problem, scheme, times)
    return mean.astype(pytensor.config.floatX), error.astype(pytensor.config.floatX)
