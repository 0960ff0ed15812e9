"""The work that every solver is given: a sum of squared misfits, and its gradient."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

import pmpdae

Array = NDArray[np.float64]

TOLERANCES = [digit * 10.0**-k for k in range(1, 9) for digit in (5, 2, 1)]
STEPS_PER_READING = [1, 2, 3, 4, 5, 6, 8, 12, 16, 24]


class Result(NamedTuple):
    u: Array  # (time, state)
    gradient: Array


@dataclass(frozen=True)
class Contender:
    """A compiled solver. `run` computes the misfit and its gradient, and is what gets timed."""

    name: str
    run: Callable[[], Any]
    result: Result
    setting: float  # its steps, or its tolerance


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, both as pmpdae takes it and as the ODE y' = rate(t, y) that the peers need.

    `rate` and `state`, which gives u from y, take (xp, t, y, theta), where xp is an array library.
    """

    name: str
    problem: Callable[[Any], pmpdae.PDAE]
    rate: Callable[..., Any]
    state: Callable[..., Any]
    y0: Array
    theta: Array
    times: Array
    steps: int  # of the comparison on one grid

    def accurate(self, theta: Array) -> Array:
        path = solve_ivp(
            lambda t, y: self.rate(np, t, y, theta),
            (0, self.times[-1]),
            self.y0,
            "LSODA",
            self.times,
            rtol=1e-11,
            atol=1e-12,
        )
        return np.array([self.state(np, t, y) for t, y in zip(path.t, path.y.T, strict=True)])

    @cached_property
    def data(self) -> Array:
        """Readings from other parameters, so that the gradient is far from zero."""
        return self.accurate(1.25 * self.theta)

    @cached_property
    def exact(self) -> Result:
        def misfit(theta: Array) -> float:
            return float(np.sum((self.accurate(theta) - self.data) ** 2))

        shifts = 1e-4 * np.eye(self.theta.size)
        gradient = [(misfit(self.theta + e) - misfit(self.theta - e)) / 2e-4 for e in shifts]
        return Result(self.accurate(self.theta), np.array(gradient))


def errors(found: Result, wanted: Result) -> tuple[float, float]:
    """The largest error of a state, and the relative error of the gradient."""
    gradient = np.linalg.norm(found.gradient - wanted.gradient) / np.linalg.norm(wanted.gradient)
    return float(np.abs(found.u - wanted.u).max()), float(gradient)


def is_accurate(task: Task, found: Result) -> bool:
    state, gradient = errors(found, task.exact)
    return state <= 1e-3 and gradient <= 1e-2


def cheapest(task: Task, ladder: Iterable[Contender]) -> Contender:
    """The first that is accurate. Every solver's step or tolerance is chosen by this rule."""
    for contender in ladder:
        if is_accurate(task, contender.result):
            return contender
    raise RuntimeError(f"{contender.name} is still not accurate on {task.name}.")


def _neuron(xp: Any, t: Any, half_gap: Any, theta: Any) -> Any:
    """The rate of (V − R) / 2, from which the multiplier cancels."""
    a, b, c = theta[0], theta[1], theta[2]
    V, R = xp.sin(t) / 2 + half_gap, xp.sin(t) / 2 - half_gap
    return (c * (V - V**3 / 3 + R) + (V - a + b * R) / c) / 2


def fitzhugh_nagumo(unknowns: int = 2) -> Task:
    """The peers solve for the part of u in ker B, or for its single coordinate there.

    Either way, implicit Euler gives the same numbers as on the constrained system.
    """
    sign = np.array([1.0, -1.0])

    def projected(xp: Any, t: Any, y: Any, theta: Any) -> Any:
        return _neuron(xp, t, (y[0] - y[1]) / 2, theta) * sign

    return Task(
        "FitzHugh–Nagumo" + ", peers on one unknown" * (unknowns == 1),
        lambda theta: pmpdae.models.fitzhugh_nagumo(theta[0], theta[1], theta[2]),
        _neuron if unknowns == 1 else projected,
        lambda xp, t, y: xp.sin(t) / 2 + (y * sign if unknowns == 1 else y),
        y0=-sign[:unknowns],
        theta=np.array([0.2, 0.2, 3.0]),
        times=np.arange(1.0, 11.0),
        steps=250,
    )


def heat_constraint(n: int) -> Array:
    return np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) / (n + 1)


def heat(n: int = 100) -> Task:
    """The multiplier is eliminated by a projection, so that the rate costs O(n)."""
    b = heat_constraint(n)

    def rate(xp: Any, t: Any, u: Any, theta: Any) -> Any:
        padded = xp.concatenate([np.zeros(1), u, np.zeros(1)])
        free = theta[0] * (n + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2]) + u**2
        return free + (1 - xp.dot(b, free)) * (b / (b @ b))

    return Task(
        f"heat, n = {n}",
        lambda theta: pmpdae.models.heat(n, theta[0]),
        rate,
        lambda xp, t, u: u,
        y0=np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1)) ** 3,
        theta=np.array([1.0]),
        times=0.025 * np.arange(1.0, 5.0),
        steps=64,
    )
