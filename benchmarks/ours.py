"""pmpdae on a task, as a compiled PyTensor function."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

import pmpdae
from benchmarks.ladders import TOLERANCES, Contender, Solver, step_counts
from benchmarks.tasks import Array, Result, Task
from pmpdae._schemes.base import AdaptiveScheme, Scheme

LOW_ORDER: list[type[Scheme]] = [
    pmpdae.ImplicitEuler,
    pmpdae.SemiImplicitEuler,
    pmpdae.Midpoint,
    pmpdae.ExponentialEuler,
    pmpdae.ExponentialRK2,
]


def bound(
    theta: TensorVariable, outputs: list[TensorVariable], value: Array, mode: str | None = None
) -> Callable[[], list[Array]]:
    """A call of the compiled graph at `value`, with no checks of its input, as samplers make it."""
    return partial(pytensor.function([theta], outputs, mode, trust_input=True), value)


def contender(task: Task, scheme: Scheme, mode: str | None = None) -> Contender:
    theta = pt.tensor("theta", dtype="float64", shape=task.theta.shape)
    u = pmpdae.integrate(task.problem(theta), scheme, task.times)
    value = task.misfit(u)
    run = bound(theta, [value, pytensor.grad(value, theta), u], task.theta, mode)
    _, gradient, states = run()
    return Contender(run, Result(np.array(states), np.array(gradient)))


def _solver(
    task: Task, method: str, scheme: Callable[[float], Scheme], ladder: Sequence[float]
) -> Solver:
    def at(setting: float, mode: str | None = None) -> Contender:
        return contender(task, scheme(setting), mode)

    return Solver("pmpdae", method, at, ladder, sketch=partial(at, mode="FAST_COMPILE"))


def adaptive(task: Task, kind: type[AdaptiveScheme]) -> Solver:
    return _solver(
        task, kind.__name__, lambda rtol: kind(rtol=rtol, atol=rtol * task.atol), TOLERANCES
    )


def even(task: Task, kind: type[Scheme]) -> Solver:
    name = f"{kind.__name__}, even steps"
    return _solver(task, name, lambda steps: kind(task.times[-1] / steps), step_counts(task))
