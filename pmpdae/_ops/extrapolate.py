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


def extrapolate(problem: PDAE, scheme: Scheme, times: Any) -> tuple[TensorVariable, TensorVariable]:
    """Solve with dt and dt / 2, and return tensors (mean, error) of shape (*batch, time, state).

    For a scheme of order q, error = (u(dt / 2) − u(dt)) / (2^q − 1) and mean = u(dt / 2) + error.
    """
    coarse, _ = solution(problem, scheme, times, degree=3)
    fine, _ = solution(problem, refined(scheme, 2), times, degree=3)
    error = (fine - coarse) / (2**scheme.order - 1)
    recipe = recipe_of(None, problem, scheme)
    rest = as_times(times), pt.constant(np.float64(0)), pt.constant(np.empty((0, problem.n)))
    mean = Label("mean", recipe)(fine + error, *rest, *problem._tensors)
    error = Label("error", recipe)(error, *rest, *problem._tensors)
    return mean.astype(pytensor.config.floatX), error.astype(pytensor.config.floatX)
