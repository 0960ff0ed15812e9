"""A random trajectory around the extrapolated solution."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Size, sizes
from pmpdae._graphs.evaluation import current_value, fold
from pmpdae._ops.estimate import around, horizon, steps_before
from pmpdae._ops.extrapolate import consistent, richardson, without_noise
from pmpdae._ops.label import Label, Solve, recipe_of
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times
from pmpdae._schemes.base import Scheme, noise_scale
from pmpdae._solver.inputs import grid_of

PIECES = 16  # of the fitted steps, on each of which a local factor is linear
# Row 0 of eta is shared by all times, and row k + 1 is the local factor at the start of piece k.
# The columns multiply the error's four shapes.
ETA_SHAPE = (PIECES + 2, 4)
SHARED, LOCAL = np.array([2.0, 2, 2, 1]), 0.5  # the factors' standard deviations


def _factors(eta: TensorVariable, pieces: TensorVariable) -> TensorVariable:
    """(*batch, time, 4), where `pieces` tells how many pieces lie before each time."""
    knots = pt.arange(sizes(eta)[-2] - 1)
    hats = fold(pt.maximum(1 - abs(pieces[..., None] - knots), 0))
    return eta[..., :1, :] * SHARED + np.float64(LOCAL) * (hats @ eta[..., 1:, :])


def _perturbed(
    problem: PDAE,
    scheme: Scheme,
    times: Times,
    noise: TensorVariable,
    eta: TensorVariable,
    fitted_steps: Size,
) -> tuple[TensorVariable, TensorVariable]:
    """u at unpadded times, and its worst constraint residual. `noise` is σ xi.

    The paper's noise is independent from step to step, and so averages out, while a solver's
    error keeps its sign. The factors eta on the estimated error's own shapes supply that part.
    All that is added to the mean is a difference of solutions, and so lies in ker B.
    """
    mean, shapes, residual = around(problem, scheme, times, noise)
    steps = steps_before(times.double, problem.t0, scheme)
    factors = _factors(eta, steps * PIECES / pt.maximum(fitted_steps, 1).astype("float64"))
    scaled = [factors[..., k, None] * each for k, each in enumerate(shapes)]
    return consistent(problem, times, pt.add(mean, *scaled), residual)


def continued(
    solve: Solve, longer: Scheme, times: Times, steps: int, xi_shape: tuple[int, ...]
) -> tuple[TensorVariable, list[TensorVariable]]:
    """A fitted trajectory at other times, and the standard normal inputs that it needs to go on
    for `steps` of the scheme `longer`. As far as the fit went, it is the same function of time."""
    assert solve.eta is not None
    (*batch, fitted, sources), problem, scheme = xi_shape, solve.problem, solve.scheme
    node = problem.t0 + fitted * scheme.dt if scheme.dt else scheme.points[fitted]
    end = pt.minimum(
        horizon(problem, scheme, Times(solve.times).unpadded(problem.t0)), np.float64(node)
    )
    filled = times.unpadded(problem.t0)
    t = filled.tensor
    within = pt.minimum(t, end)
    within = pt.concatenate([within, pt.zeros_like(within[..., :1]) + end], -1)
    u, _ = _perturbed(
        problem, scheme, times.like(within), solve.sigma * solve.xi, solve.eta, fitted
    )
    beyond = t > end + 4 * np.finfo(t.dtype).eps * (abs(end) + abs(problem.t0))
    if (present := current_value(beyond)) is not None and not present.any():
        return times.pad(u[..., :-1, :]), []

    pieces = math.ceil(PIECES * steps / max(fitted, 1)) - PIECES
    shapes = (max(steps - fitted, 0), sources), (max(pieces, 0), ETA_SHAPE[1])
    fresh = [pt.tensor(dtype="float64", shape=(*batch, *each)) for each in shapes]
    xi, eta = (pt.concatenate(x, -2) for x in zip((solve.xi, solve.eta), fresh, strict=True))
    noise = solve.sigma * xi * np.float64(noise_scale(scheme) / noise_scale(longer))
    later = _perturbed(problem, longer, filled, noise, eta, fitted)[0]
    return times.pad(pt.switch(beyond[..., None], later, u[..., :-1, :])), fresh


def labelled_extrapolation(
    name: str | None,
    problem: PDAE,
    scheme: Scheme,
    times: Times,
    sigma: TensorVariable,
    xi: TensorVariable | None,
    eta: TensorVariable | None,
) -> tuple[TensorVariable, TensorVariable]:
    """With no xi and eta, the extrapolated solution itself. It is in double precision."""
    if xi is None or eta is None:
        u, _, residual = richardson(problem, scheme, times, twice=True)
        xi, factors = without_noise(problem)[1], []
    else:
        steps, factors = grid_of(problem, scheme, times).steps, [eta]
        filled = times.unpadded(problem.t0)
        u, residual = _perturbed(problem, scheme, filled, sigma * xi, eta, steps)
        u = times.pad(u)
    label = Label("extrapolated", recipe_of(name, problem, scheme))
    u = label(u, times.tensor, sigma, xi, *parts_of(problem).tensors, *factors)
    return u, residual
