"""States that the constraints or the flow single out, as differentiable tensors."""

from dataclasses import replace

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import current_value, fold
from pmpdae._kernels import contract as c
from pmpdae._ops.integrate_op import apply_batched
from pmpdae._ops.label import labelled_rest
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times
from pmpdae._schemes.radau import Radau
from pmpdae._solver.inputs import inputs_for, program_of, require_suited
from pmpdae._solver.paths import raising_failures

# Any would do for the goals that take no steps.
_STEPLESS = Radau()


def steady_state(problem: PDAE, *, rtol: float = 1e-8, atol: ArrayLike = 1e-10) -> TensorVariable:
    """The rest state that the flow from `u0` reaches, as a tensor of shape (*batch, n).

    `f` and `g` are held at t0, and events at given times do not fire. Conserved quantities keep
    their values, and of several stable states the right one is found. A stationary problem with
    one stable solution is solved as one, by Newton's method.

    Parameters
    ----------
    rtol : float
    atol : float or array of shape (n,)
        As for `Radau`, where the flow must be followed. They bound the error along a continuum of
        steady states. An isolated one is found to rounding.

    Raises
    ------
    SolverError
        If the flow does not settle. For a problem with unknowns, the result is then NaN, and a
        sampler rejects its proposal.
    """
    scheme = Radau(rtol=rtol, atol=atol)
    require_suited(problem, scheme)
    parts = parts_of(problem)
    parts = replace(parts, schedule=fold(parts.schedule[..., c.EVENT_TIME].set(np.float64("nan"))))
    inputs = inputs_for(parts, scheme, pt.constant(np.array([np.inf])), goal=c.TO_REST)
    u = apply_batched(program_of(problem, scheme, c.TO_REST), inputs)[0][..., 0, :]
    with raising_failures():
        current_value(u)
    return fold(labelled_rest(u, problem, scheme)).astype(pytensor.config.floatX)


def _of_states(
    goal: int, problem: PDAE, times: Times, u: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    inputs = inputs_for(parts_of(problem), _STEPLESS, times.double, goal=goal)
    inputs = inputs._replace(states=u.astype("float64"))
    result, residual, _ = apply_batched(program_of(problem, _STEPLESS, goal), inputs)
    return result, residual


def project(
    problem: PDAE, times: Times, u: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """The states u, of shape (*batch, time, n), moved onto all constraints; and the residual."""
    return _of_states(c.TO_CONSISTENCY, problem, times, u)


def multiplier(problem: PDAE, times: Times, u: TensorVariable) -> TensorVariable:
    """The λ of shape (*batch, time, m) that belongs to the states u, as `solve` reports it."""
    if not problem.m:
        return u[..., :0].astype("float64")
    return _of_states(c.TO_MULTIPLIERS, problem, times, u)[0]
