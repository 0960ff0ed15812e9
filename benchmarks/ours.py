"""pmpdae on a task, as a compiled PyTensor function."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

import pmpdae
from benchmarks.tasks import STEPS_PER_READING, Contender, Result, Task, is_accurate

SCHEMES = [
    pmpdae.ImplicitEuler,
    pmpdae.SemiImplicitEuler,
    pmpdae.Midpoint,
    pmpdae.ExponentialEuler,
    pmpdae.ExponentialRK2,
]


def bound(theta: Any, outputs: list[Any], value: Any, mode: str | None = None) -> Callable[[], Any]:
    """A call of the compiled graph at `value`, with no checks of its input, as samplers make it."""
    return partial(pytensor.function([theta], outputs, mode, trust_input=True), value)


def misfit(task: Task, Scheme: Any, steps: int, extrapolated: bool = False) -> tuple[Any, Any, Any]:
    """The tensors theta, u and the misfit."""
    theta = pt.tensor("theta", dtype="float64", shape=task.theta.shape)
    arguments = task.problem(theta), Scheme(task.times[-1] / steps), task.times
    u = pmpdae.extrapolate(*arguments)[0] if extrapolated else pmpdae.integrate(*arguments)
    return theta, u, ((u - task.data) ** 2).sum()


def contender(
    task: Task, Scheme: Any, steps: int, extrapolated: bool = False, mode: str | None = None
) -> Contender:
    theta, u, value = misfit(task, Scheme, steps, extrapolated)
    run = bound(theta, [value, pytensor.grad(value, theta), u], task.theta, mode)
    _, gradient, states = run()
    name = f"pmpdae {Scheme.__name__}{', extrapolated' * extrapolated}, {steps} steps"
    return Contender(name, run, Result(np.array(states), np.array(gradient)), steps)


def accurate(task: Task, schemes: list[Any]) -> Iterator[Contender]:
    """Each scheme, plain and extrapolated, at the fewest steps that are accurate, if any are."""
    ladder = [task.times.size * k for k in STEPS_PER_READING]
    for Scheme, extrapolated in product(schemes, (False, True)):

        def passes(steps: int, Scheme: Any = Scheme, extrapolated: bool = extrapolated) -> bool:
            trial = contender(task, Scheme, steps, extrapolated, "FAST_COMPILE")
            return is_accurate(task, trial.result)

        if passes(ladder[-1]):
            yield contender(task, Scheme, next(filter(passes, ladder)), extrapolated)
