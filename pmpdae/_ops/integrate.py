"""A solve as a differentiable tensor."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._ops.integrate_op import apply_batched
from pmpdae._ops.label import Label, recipe_of
from pmpdae._problem.arrays import as_tensor
from pmpdae._problem.evaluation import current_value, is_fixed, shape_of
from pmpdae._problem.grid import Grid, as_times
from pmpdae._problem.pdae import PDAE
from pmpdae._schemes.base import Scheme
from pmpdae._solver.inputs import as_sigma, discretise, grid_of, program_of, require_xi_shape
from pmpdae._solver.resources import require_memory


def is_zero(sigma: TensorVariable) -> bool:
    return is_fixed(sigma) and not np.any(current_value(sigma))


def present_steps(grid: Grid) -> int | None:
    steps = current_value(grid.steps)
    return None if steps is None else int(steps)


def solution(
    problem: PDAE, scheme: Scheme, times: Any, noise: Any = None, *, degree: int = 1
) -> tuple[TensorVariable, TensorVariable]:
    """u in double precision, and its worst relative constraint residual. `noise` is σ xi."""
    grid = grid_of(problem, scheme, times)
    steps = present_steps(grid) or 0
    require_memory(
        steps * problem.n * (2.0 if noise is None else 6.0),
        f"Keeping {steps:,} steps of {problem.n:,} states for the gradient",
        "Take a larger dt, or use pmpdae.solve, which stores only the requested times.",
    )
    inputs = discretise(problem, scheme, grid, degree=degree)
    if noise is not None:
        inputs = inputs._replace(noise=noise * np.float64(scheme._noise_scale))
    return apply_batched(program_of(problem, scheme), inputs)


def labelled_path(
    name: str | None, problem: PDAE, scheme: Scheme, times: Any, sigma: Any, xi: Any
) -> tuple[TensorVariable, TensorVariable]:
    """What `integrate` returns, and the residual. Its arguments have been checked."""
    u, residual = solution(problem, scheme, times, None if xi is None else sigma * xi)
    xi = pt.constant(np.empty((0, problem.n))) if xi is None else xi
    label = Label("path", recipe_of(name, problem, scheme))
    u = label(u, as_times(times), sigma, xi, *problem._tensors)
    return u.astype(pytensor.config.floatX), residual.astype(pytensor.config.floatX)


def integrate(
    problem: PDAE, scheme: Scheme, times: Any, *, sigma: Any = 0.0, xi: Any = None
) -> TensorVariable:
    """The solution at `times`, as a tensor of shape (*batch, time, state).

    Gradients are those of the discrete scheme. If a step fails, the result is NaN.

    Parameters
    ----------
    times : array or tensor of shape (time,)
        In any order, on the grid or off it.
    sigma : float, array or tensor
        The noise scale. It broadcasts against `xi`.
    xi : array or tensor of shape (steps, n)
        Standard normal noise, needed unless `sigma` is zero.
    """
    steps = present_steps(grid_of(problem, scheme, times))
    sigma = as_sigma(sigma, steps, problem.n)
    if xi is not None:
        xi = as_tensor("xi", xi)
        require_xi_shape(shape_of(xi), steps, problem.n)
    elif not is_zero(sigma):
        raise ValueError(
            f"sigma is not zero, but xi is missing. Pass standard normal noise of shape ({steps}, "
            f"{problem.n}) as xi, or use Trajectory, which creates it."
        )
    return labelled_path(None, problem, scheme, times, sigma, xi)[0]
