"""A solve as a differentiable tensor."""

import math
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_tensor, batch_shape
from pmpdae._graphs.evaluation import current_value, is_fixed, shape_of
from pmpdae._kernels.contract import CORE_NDIMS
from pmpdae._ops import states
from pmpdae._ops.integrate_op import apply_batched
from pmpdae._ops.label import Label, recipe_of
from pmpdae._ops.rehearsal import start_rehearsal
from pmpdae._problem.grid import Grid
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import Scheme, noise_scale
from pmpdae._solver.inputs import (
    as_sigma,
    discretise,
    grid_of,
    program_of,
    require_xi_shape,
)
from pmpdae._solver.resources import require_memory

type Result = Any  # the tensor u, or the pair (u, λ)


def is_zero(sigma: TensorVariable) -> bool:
    return is_fixed(sigma) and not np.any(current_value(sigma))


def present_steps(grid: Grid) -> int | None:
    steps = current_value(grid.steps)
    return None if steps is None else int(steps)


def solution(
    problem: PDAE,
    scheme: Scheme,
    times: Times,
    noise: TensorVariable | None = None,
    *,
    degree: int = 1,
) -> tuple[TensorVariable, TensorVariable]:
    """u in double precision, and its worst relative constraint residual. `noise` is σ xi."""
    grid = grid_of(problem, scheme, times)
    inputs = discretise(problem, scheme, grid, degree=degree)
    if noise is not None:
        noise = noise * np.float64(noise_scale(scheme))
        if (shapes_of_noise := parts_of(problem).noise) is not None:
            noise = noise @ shapes_of_noise.T
        inputs = inputs._replace(noise=noise)
    steps = max(present_steps(grid) or 0, shape_of(grid.times)[-1] or 0)
    shapes = [shape_of(x)[:-k] for x, k in zip(inputs, CORE_NDIMS, strict=True) if x.ndim > k]
    batch_shape(inputs, CORE_NDIMS)  # names shapes that do not broadcast
    members = math.prod(np.broadcast_shapes(*([k or 1 for k in shape] for shape in shapes)))
    require_memory(
        members * steps * problem.n * (2.0 if noise is None else 6.0),
        f"Keeping {steps:,} steps of {problem.n:,} states for the gradient"
        + f" of each of {members:,} members" * (members > 1),
        "Take a larger dt, or use pmpdae.solve, which stores only the requested times.",
    )
    start_rehearsal(problem, scheme)
    u, residual, _ = apply_batched(program_of(problem, scheme), inputs)
    return u, residual


def labelled_path(
    name: str | None,
    problem: PDAE,
    scheme: Scheme,
    times: Times,
    sigma: TensorVariable,
    xi: TensorVariable | None,
) -> tuple[TensorVariable, TensorVariable]:
    """u in double precision, and the residual. Its arguments have been checked."""
    u, residual = solution(problem, scheme, times, None if xi is None else sigma * xi)
    xi = pt.constant(np.empty((0, problem.n))) if xi is None else xi
    label = Label("path", recipe_of(name, problem, scheme))
    u = label(u, times.tensor, sigma, xi, *parts_of(problem).tensors)
    return u, residual


def require_constraint(problem: PDAE) -> None:
    if not problem.m:
        raise ValueError(
            "multiplier=True needs a constraint, but the problem has no B. The multipliers of "
            "algebraic equations, as in a mechanism, are among the states."
        )


def results(problem: PDAE, times: Times, u: TensorVariable, multiplier: bool) -> Result:
    """u, or u and its multiplier, in the model's precision."""
    real = pytensor.config.floatX
    if not multiplier:
        return u.astype(real)
    require_constraint(problem)
    return u.astype(real), states.multiplier(problem, times, u).astype(real)


def integrate(
    problem: PDAE,
    scheme: Scheme,
    times: Numbers,
    *,
    sigma: Numbers = 0.0,
    xi: Numbers | None = None,
    multiplier: bool = False,
) -> Result:
    """The solution at `times`, as a tensor of shape (*batch, time, state).

    Gradients are those of the discrete scheme. If a step fails, the result is NaN.

    Parameters
    ----------
    times : array or tensor of shape (time,) or (*batch, time)
        In any order, on the grid or off it. They may hold unknowns. NaN pads a member that has
        fewer, and gives NaN.
    sigma : float, array or tensor
        The noise scale. It broadcasts against `xi`.
    xi : array or tensor of shape (steps, n)
        Standard normal noise, needed unless `sigma` is zero. With r shapes of noise, (steps, r).
    multiplier : bool
        Return the pair (u, λ), where λ has shape (*batch, time, constraint).
    """
    requested = read_times(times)
    steps = present_steps(grid_of(problem, scheme, requested))
    if scheme.adaptive and not (xi is None and is_zero(as_tensor("sigma", sigma))):
        noise_scale(scheme)  # refuses tolerances
    sigma = as_sigma(sigma, steps, problem)
    if xi is not None:
        xi = as_tensor("xi", xi)
        require_xi_shape(shape_of(xi), steps, problem)
    elif not is_zero(sigma):
        raise ValueError(
            f"sigma is not zero, but xi is missing. Pass standard normal noise of shape ({steps}, "
            f"{parts_of(problem).sources}) as xi, or use Trajectory, which creates it."
        )
    u, _ = labelled_path(None, problem, scheme, requested, sigma, xi)
    return results(problem, requested, u, multiplier)
