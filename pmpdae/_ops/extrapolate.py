"""Richardson extrapolation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers
from pmpdae._ops.integrate import solution
from pmpdae._ops.label import Label, Solve, recipe_of
from pmpdae._ops.states import project
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import Scheme, extrapolants, refined
from pmpdae._solver.inputs import grid_of

TIGHTENING = 2**5  # of tolerances, by `refined`, for one halving of the step


class Extrapolation(NamedTuple):
    """In double precision."""

    mean: TensorVariable
    error: TensorVariable
    residual: TensorVariable  # the worst of the constraints, for each member


def halvings(
    problem: PDAE, scheme: Scheme, times: Times, count: int
) -> tuple[list[TensorVariable], list[TensorVariable], TensorVariable]:
    """`count` solves with ever half the step, the extrapolant of each pair, and the residual."""
    # Linear interpolation would add an error of order 2 that does not shrink by a fixed ratio.
    solves = [solution(problem, refined(scheme, 2**k), times, degree=3) for k in range(count)]
    paths, residuals = map(list, zip(*solves, strict=True))
    return paths, extrapolants(scheme, paths), pt.stack(residuals).max(axis=0)


def consistent(
    problem: PDAE, times: Times, u: TensorVariable, residual: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """For a combination u of solutions, which keeps B u = g but no nonlinear equation."""
    if not parts_of(problem).index:
        return u, residual
    moved, own = project(problem, times, u)
    return moved, pt.maximum(residual, own)


def _apart(scheme: Scheme) -> tuple[Scheme, Scheme]:
    """Two schemes whose tolerances are a halving of the step apart: it, and a tighter one.

    Where rounding allows none so tight, the first is looser instead, and overstates the error.
    """
    tight = refined(scheme, 2)
    assert scheme.rtol and tight.rtol
    return replace(scheme, rtol=max(scheme.rtol, TIGHTENING * tight.rtol)), tight


def richardson(
    problem: PDAE, scheme: Scheme, times: Times, *, twice: bool = False
) -> Extrapolation:
    """From dt and dt / 2.

    `twice` extrapolates from dt / 2 and dt / 4 as well. That is then the mean, and its distance
    from the first is the error: an estimate that holds even where stiffness lowers the order.

    Errors under tolerances follow no formula. There the error is the distance to a tighter solve,
    which is also the mean; but with `twice`, which serves the fits, the scheme's own solve is.
    """
    grid_of(problem, scheme, times)
    if scheme.adaptive:
        loose, tight = _apart(scheme)
        solved = {each: solution(problem, each, times) for each in {scheme, loose, tight}}
        mean, residual = solved[scheme if twice else tight]
        return Extrapolation(mean, solved[tight][0] - solved[loose][0], residual)
    paths, means, residual = halvings(problem, scheme, times, 2 + twice)
    mean, residual = consistent(problem, times, means[-1], residual)
    return Extrapolation(mean, means[-1] - (means[0] if twice else paths[-1]), residual)


def without_noise(problem: PDAE) -> tuple[TensorVariable, TensorVariable]:
    """A label's sigma and xi."""
    return pt.constant(np.float64(0)), pt.constant(np.empty((0, problem.n)))


def solve_again(solve: Solve, factor: int, *, exact: bool) -> TensorVariable:
    """What takes the place of a labelled tensor with each step divided by `factor`, and no noise.

    With `exact`, that solve is extrapolated and taken to have no error.
    """
    arguments = solve.problem, refined(solve.scheme, factor), Times(solve.times)
    if solve.role in ("error", "allowance") and exact:
        return pt.zeros((), "float64")
    if solve.role == "allowance":  # an extrapolant's error falls at least as fast as the scheme's
        return pt.constant(np.float64(factor) ** -solve.scheme.order)
    if exact:
        return richardson(*arguments).mean
    if solve.role == "path":
        return solution(*arguments)[0]
    found = richardson(*arguments, twice=solve.role == "extrapolated" or solve.name is not None)
    return found.error if solve.role == "error" else found.mean


def extrapolate(
    problem: PDAE, scheme: Scheme, times: Numbers
) -> tuple[TensorVariable, TensorVariable]:
    """Solve with dt and dt / 2, and return tensors (mean, error) of shape (*batch, time, state).

    For a scheme of order q, error = (u(dt / 2) − u(dt)) / (2^q − 1) and mean = u(dt / 2) + error,
    moved onto any algebraic equations. The error has a sign, and is that of u(dt / 2): once dt is
    small, the mean's is far less. Where a scheme interpolates between its steps, it takes cubics.

    With tolerances, the mean is a solve at 1/32 of them, and the error is what that changed.
    """
    requested = read_times(times)
    mean, error, _ = richardson(problem, scheme, requested)
    recipe, real = recipe_of(None, problem, scheme), pytensor.config.floatX
    rest = requested.tensor, *without_noise(problem), *parts_of(problem).tensors
    mean, error = Label("mean", recipe)(mean, *rest), Label("error", recipe)(error, *rest)
    return mean.astype(real), error.astype(real)
