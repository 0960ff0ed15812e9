"""A random trajectory around the extrapolated solution."""

import math

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._kernels.linking import Vector
from pmpdae._ops.extrapolate import Times, estimate, richardson, without_noise
from pmpdae._ops.integrate import solution
from pmpdae._ops.label import Label, Solve, recipe_of
from pmpdae._problem.arrays import sizes
from pmpdae._problem.evaluation import fold
from pmpdae._problem.grid import as_times
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._schemes.base import Scheme
from pmpdae._solver.inputs import grid_of

PIECES = 64  # of the fitted steps, on each of which a local factor is linear
LOCAL = 0.5  # the standard deviation of a local factor; a shared one has 1
# Row 0 of eta is shared by all times, and row k + 1 is the local factor at the start of piece k.
# The columns multiply the error's three shapes, and the correction.
ETA_SHAPE = (PIECES + 2, 4)
_SHARED = np.array([1.0, 1, 1, 0])  # the correction as a whole is known, and has been made


def _factors(eta: TensorVariable, pieces: TensorVariable) -> TensorVariable:
    """(*batch, time, 4), where `pieces` tells how many pieces lie before each time."""
    knots = pt.arange(sizes(eta)[-2] - 1)
    hats = fold(pt.maximum(1 - abs(pieces[..., None] - knots), 0))
    return eta[..., :1, :] * _SHARED + np.float64(LOCAL) * (hats @ eta[..., 1:, :])


def perturbed(
    problem: PDAE,
    scheme: Scheme,
    times: Times,
    noise: TensorVariable,
    eta: TensorVariable,
    fitted_steps: TensorVariable | int,
) -> tuple[TensorVariable, TensorVariable]:
    """u and its worst constraint residual. `noise` is σ xi.

    The paper's noise is independent from step to step, and so averages out, while a solver's
    error keeps its sign. The factors eta on the estimated error's own shapes supply that part.
    All that is added to the mean is a difference of solutions, and so lies in ker B.
    """
    mean, shapes, correction, coarse, residual = estimate(problem, scheme, times)
    noisy, own_residual = solution(problem, scheme, times, noise, degree=3)
    steps = pt.maximum(fitted_steps, 1).astype("float64")
    factors = _factors(
        eta,
        (grid_of(problem, scheme, times).times - problem.t0)
        / np.float64(scheme.dt)
        * PIECES
        / steps,
    )
    scaled = [factors[..., k, None] * each for k, each in enumerate([*shapes, correction])]
    return mean + (noisy - coarse) + pt.add(*scaled), pt.maximum(residual, own_residual)


def continued(
    solve: Solve, times: Vector, batch: tuple[int, ...], fitted_steps: int
) -> tuple[TensorVariable, list[TensorVariable]]:
    """A fitted trajectory at other times, and the standard normal inputs that it needs past its
    fitted steps. Up to their end, it is the same function of time as in the fit."""
    assert solve.eta is not None
    problem, scheme = solve.problem, solve.scheme
    end = problem.t0 + fitted_steps * scheme.dt
    within = np.append(np.minimum(times, end), end)
    u = perturbed(problem, scheme, within, solve.sigma * solve.xi, solve.eta, fitted_steps)[0]
    steps = int(grid_of(problem, scheme, times).steps.data)
    if steps <= fitted_steps:
        return u[..., :-1, :], []
    pieces = math.ceil(PIECES * steps / max(fitted_steps, 1)) - PIECES
    shapes = (steps - fitted_steps, problem.n), (pieces, ETA_SHAPE[1])
    fresh = [pt.tensor(dtype="float64", shape=(*batch, *each)) for each in shapes]
    xi, eta = (pt.concatenate(x, -2) for x in zip((solve.xi, solve.eta), fresh, strict=True))
    later = perturbed(problem, scheme, times, solve.sigma * xi, eta, fitted_steps)[0]
    return pt.switch((times > end + 1e-9 * scheme.dt)[:, None], later, u[..., :-1, :]), fresh


def labelled_extrapolation(
    name: str | None,
    problem: PDAE,
    scheme: Scheme,
    times: Times,
    sigma: TensorVariable,
    xi: TensorVariable | None,
    eta: TensorVariable | None,
) -> tuple[TensorVariable, TensorVariable]:
    """With no xi and eta, the extrapolated solution itself."""
    if xi is None or eta is None:
        u, _, residual = richardson(problem, scheme, times, twice=True)
        xi, factors = without_noise(problem)[1], []
    else:
        steps, factors = grid_of(problem, scheme, times).steps, [eta]
        u, residual = perturbed(problem, scheme, times, sigma * xi, eta, steps)
    label = Label("extrapolated", recipe_of(name, problem, scheme))
    u = label(u, as_times(times), sigma, xi, *parts_of(problem).tensors, *factors)
    return u.astype(pytensor.config.floatX), residual.astype(pytensor.config.floatX)
