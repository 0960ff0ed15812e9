"""The work that every solver is given: a sum of squared misfits, and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

import pmpdae
from benchmarks import testset
from benchmarks.testset import Symbolic

Array = NDArray[np.float64]
type Rate = Callable[[ModuleType, Symbolic, Symbolic, Symbolic], Symbolic]  # (library, t, y, theta)


class Result(NamedTuple):
    u: Array  # (time, state)
    gradient: Array


class Equations(NamedTuple):
    """y' = rate(t, y), as a peer takes it. The last `algebraic` rows are 0 = rate(t, y)."""

    rate: Rate
    y0: Array
    algebraic: int = 0


@dataclass(frozen=True, eq=False)
class Task:
    """A problem as pmpdae takes it, and as an ODE that was reduced by hand.

    `state` gives u from the unknowns of `ode`. Those of `dae`, a form of index 1, start with u.
    """

    name: str
    problem: Callable[[Symbolic], pmpdae.PDAE]
    ode: Equations
    theta: Array
    times: Array
    state: Callable[[ModuleType, Symbolic, Symbolic], Symbolic] = lambda xp, t, y: y
    dae: Equations | None = None
    atol: float = 1.0  # every solver's, in units of its rtol
    field: bool = False  # whether the states share one scale

    def path(self, theta: Array) -> tuple[Array, Array]:
        """u and its derivatives in log theta, from LSODA on the sensitivity equations."""
        rate, y0, _ = self.ode
        tiny, count = 1e-30j, theta.size  # a complex step differentiates without cancellation
        moved = theta * (1 + tiny * np.eye(count))

        def augmented(t: float, z: Array) -> Array:
            y, *slopes = z.reshape(count + 1, -1)
            rates = np.array(
                [rate(np, t, y + tiny * s, p) for s, p in zip(slopes, moved, strict=True)]
            )
            return np.append(rates[0].real, rates.imag / tiny.imag)

        start, span = np.append(y0, np.zeros(count * y0.size)), (0, self.times[-1])
        z = solve_ivp(augmented, span, start, "LSODA", self.times, rtol=1e-13, atol=1e-14).y
        y, *slopes = z.reshape(count + 1, y0.size, -1).swapaxes(1, 2)
        return self.states(y), np.array([self.states(y + tiny * s).imag for s in slopes]) / 1e-30

    def states(self, y: Array) -> Array:
        return np.array([self.state(np, t, each) for t, each in zip(self.times, y, strict=True)])

    @cached_property
    def data(self) -> Array:
        """Readings from other parameters, so that the gradient is far from zero."""
        return self.path(1.25 * self.theta)[0]

    @cached_property
    def _accurate(self) -> tuple[Array, Array]:
        return self.path(self.theta)

    @cached_property
    def scale(self) -> Array:
        """Each state's largest size at the readings, the unit of its misfit and of its error."""
        largest = np.abs(self._accurate[0]).max(0)
        return np.full_like(largest, largest.max()) if self.field else largest

    def misfit(self, u: Symbolic) -> Symbolic:
        return ((u - self.data) ** 2 * self.scale**-2).sum()

    @cached_property
    def exact(self) -> Result:
        u, slopes = self._accurate
        return Result(u, np.tensordot(slopes, 2 * (u - self.data) / self.scale**2) / self.theta)

    def error(self, found: Result, wanted: Result | None = None) -> float:
        """The worst relative error of a state, of the misfit, and of its gradient in log theta."""
        u, gradient = wanted or self.exact
        slope, off = self.theta * gradient, self.theta * (found.gradient - gradient)
        errors = [
            np.abs((found.u - u) / self.scale).max(),
            abs(self.misfit(found.u) / self.misfit(u) - 1),
            np.linalg.norm(off) / np.linalg.norm(slope),
        ]
        return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _plain(name: str, rate: Rate, y0: list[float], **others: Any) -> Task:
    """An ODE, which all take as it is."""

    def problem(theta: Symbolic) -> pmpdae.PDAE:
        return pmpdae.PDAE(f=lambda t, u: rate(np, t, u, theta), u0=y0)

    return Task(name, problem, Equations(rate, np.array(y0)), **others)


def seir() -> Task:
    def rate(xp: ModuleType, t: Symbolic, y: Symbolic, theta: Symbolic) -> Symbolic:
        infected, ill, recovered = theta[0] * y[0] * y[2], theta[1] * y[1], theta[2] * y[2]
        return [-infected, infected - ill, ill - recovered, recovered]

    theta, times = np.array([0.5, 0.2, 0.1]), 5 * np.arange(1.0, 21.0)
    return _plain("SEIR", rate, [0.999, 0.0, 0.001, 0.0], theta=theta, times=times, atol=1e-2)


def oregonator() -> Task:
    return _plain(
        "Oregonator",
        lambda xp, t, y, theta: testset.oregonator(t, y, theta[0], theta[1], theta[2]),
        [1.0, 2.0, 3.0],
        theta=np.array([77.27, 8.375e-6, 0.161]),
        times=30 * np.arange(1.0, 13.0),
        atol=1e-2,
    )


def akzo_nobel() -> Task:
    """The peers take the DAE. The ODE, with the equilibrium put in, serves as the reference."""
    case = testset.ALGEBRAIC["Akzo Nobel"]

    def rate(xp: ModuleType, t: Symbolic, y: Symbolic, theta: Symbolic) -> Symbolic:
        return testset.akzo_nobel(t, y, theta[0], theta[1])

    def state(xp: ModuleType, t: Symbolic, y: Symbolic) -> Symbolic:
        return [*y, testset.EQUILIBRIUM * y[0] * y[3]]

    return Task(
        "Akzo Nobel",
        lambda theta: pmpdae.PDAE(f=lambda t, u: rate(np, t, u, theta), u0=case.u0, M=case.M),
        Equations(lambda xp, t, y, p: rate(xp, t, state(xp, t, y), p)[:5], np.array(case.u0[:5])),
        theta=np.array([18.7, 0.09]),
        times=15 * np.arange(1.0, 13.0),
        state=state,
        dae=Equations(rate, np.array(case.u0), 1),
        atol=1e-3,
    )


def fitzhugh_nagumo() -> Task:
    """The peers solve for (V − R) / 2 alone, from whose rate the multiplier cancels."""

    def rate(xp: ModuleType, t: Symbolic, y: Symbolic, theta: Symbolic) -> Symbolic:
        a, b, c, mean = theta[0], theta[1], theta[2], xp.sin(t) / 2
        V, R = mean + y[0], mean - y[0]
        return [(c * (V - V**3 / 3 + R) + (V - a + b * R) / c) / 2]

    return Task(
        "FitzHugh–Nagumo",
        lambda theta: pmpdae.models.fitzhugh_nagumo(theta[0], theta[1], theta[2]),
        Equations(rate, np.array([-1.0])),
        theta=np.array([0.2, 0.2, 3.0]),
        times=np.arange(1.0, 11.0),
        state=lambda xp, t, y: xp.sin(t) / 2 + y * np.array([1.0, -1.0]),
    )


def heat(n: int = 100) -> Task:
    """The ODE projects the multiplier away, in O(n). The DAE keeps it, and its Jacobian sparse."""
    x = np.arange(1, n + 1) / (n + 1)
    b, u0 = np.sin(np.pi * x) / (n + 1), np.sin(2 * np.pi * x) ** 3

    def projected(xp: ModuleType, t: Symbolic, u: Symbolic, theta: Symbolic) -> Symbolic:
        padded = xp.concatenate([np.zeros(1), u, np.zeros(1)])
        free = theta[0] * (n + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2]) + u**2
        return free + (1 - xp.dot(b, free)) * (b / (b @ b))

    # b is an eigenvector of the Laplacian, so diffusion's share of the multiplier is known.
    eigenvalue = -((2 * (n + 1) * np.sin(np.pi * x[0] / 2)) ** 2)

    def bordered(xp: ModuleType, t: Symbolic, y: Symbolic, theta: Symbolic) -> Symbolic:
        u, k = [0.0, *(y[i] for i in range(n)), 0.0], theta[0] * (n + 1) ** 2
        pull = y[n] + theta[0] * eigenvalue * t - 1
        rates = [
            k * (u[i] - 2 * y[i] + u[i + 2]) + y[i] ** 2 - pull * float(b[i] / (b @ b))
            for i in range(n)
        ]
        return [*rates, y[n] - sum(y[i] ** 2 * float(b[i]) for i in range(n))]

    return Task(
        f"heat, n = {n}",
        lambda theta: pmpdae.models.heat(n, theta[0]),
        Equations(projected, u0),
        theta=np.array([1.0]),
        times=0.025 * np.arange(1.0, 5.0),
        dae=Equations(bordered, np.append(u0, b @ u0**2), 1),
        field=True,
    )


TASKS: dict[str, Callable[[], Task]] = {
    "seir": seir,
    "oregonator": oregonator,
    "neuron": fitzhugh_nagumo,
    "heat": heat,
    "akzo": akzo_nobel,
}
