"""Richardson extrapolation, with an estimate of its error."""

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


def richardson(problem: PDAE, scheme: Scheme, times: Any) -> Extrapolation:
    """The mean, the error and the worst constraint residual, in double precision."""
    # Linear interpolation would add an error of order 2 that does not shrink by a fixed ratio.
    coarse, coarse_residual = solution(problem, scheme, times, degree=3)
    fine, fine_residual = solution(problem, refined(scheme, 2), times, degree=3)
    error = (fine - coarse) / (2**scheme.order - 1)
    return fine + error, error, pt.maximum(coarse_residual, fine_residual)


def labelled_richardson(
    name: str | None, problem: PDAE, scheme: Scheme, times: Any
) -> Extrapolation:
    mean, error, residual = richardson(problem, scheme, times)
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
