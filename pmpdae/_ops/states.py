"""States that the constraints or the flow single out, as differentiable tensors."""

from dataclasses import replace

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import current_value, fold
from pmpdae._kernels import contract as c
from pmpdae._ops.integrate_op import apply_batched
from pmpdae._ops.label import labelled_rest
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times
from pmpdae._schemes.radau import Radau
from pmpdae._solver.inputs import inputs_for, program_of
from pmpdae._solver.paths import raising_failures

# Its tolerances bound the drift of a conserved quantity that is not linear.
_SETTLING = Radau(rtol=1e-8, atol=1e-10)


def steady_state(problem: PDAE) -> TensorVariable:
    """The rest state that the flow from `u0` reaches, as a tensor of shape (*batch, n).

    `f` and `g` are held at t0, and events at given times do not fire. Since the flow is followed,
    conserved quantities keep their values, and of several stable states the right one is found.

    Raises
    ------
    SolverError
        If the flow does not settle. For a problem with unknowns, the result is then NaN, and a
        sampler rejects its proposal.
    """
    parts = parts_of(problem)
    parts = replace(parts, schedule=fold(parts.schedule[..., c.EVENT_TIME].set(np.float64("nan"))))
    inputs = inputs_for(parts, _SETTLING, pt.constant(np.array([np.inf])), goal=c.TO_REST)
    u = apply_batched(program_of(problem, _SETTLING, c.TO_REST), inputs)[0][..., 0, :]
    with raising_failures():
        current_value(u)
    return fold(labelled_rest(u, problem, _SETTLING)).astype(pytensor.config.floatX)


def _of_states(
    goal: int, problem: PDAE, times: Times, u: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    inputs = inputs_for(parts_of(problem), _SETTLING, times.double, goal=goal)
    inputs = inputs._replace(states=u.astype("float64"))
    result, residual, _ = apply_batched(program_of(problem, _SETTLING, goal), inputs)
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
