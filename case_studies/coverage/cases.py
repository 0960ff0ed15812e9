"""The inverse problems, each stated twice: for pmpdae, and in NumPy for SciPy's Radau."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pytensor.tensor import TensorVariable
from scipy.integrate import solve_ivp

import pmpdae

type Array = NDArray[np.float64]
type Value = float | TensorVariable

DENSE_TIMES = 50


class System(NamedTuple):
    A: Array
    M: Array
    B: Array
    f: Callable[[Array], ArrayLike]
    g_slope: Callable[[float], ArrayLike]
    u0: Array


@dataclass(frozen=True, eq=False)
class Case:
    centres: dict[str, float]
    problem: Callable[..., pmpdae.PDAE]
    system: Callable[..., System]
    times: Array
    sensors: list[int]
    fewest_steps: int
    noise_sds: tuple[float, float]
    all_sensors: list[int]
    coarsest_steps: int = 4
    stiff: bool = True  # too much so for an explicit scheme
    lowers_order: bool = False  # so that second-order schemes need the steps of first-order ones
    repeated: tuple[str, ...] = ()  # schemes that would only repeat another's results
    held_out: bool = False  # first run when the methods were settled

    @property
    def all_times(self) -> Array:
        """The case's own, and then the dense ones."""
        end = self.times[-1]
        return np.append(self.times, np.linspace(end / DENSE_TIMES, end, DENSE_TIMES))

    def parameters(self, x: Array | TensorVariable) -> list[Value]:
        """From x = log(parameter / its centre)."""
        exp = np.exp if isinstance(x, np.ndarray) else pt.exp
        return [centre * exp(x[k]) for k, centre in enumerate(self.centres.values())]

    def step_counts(self, order: int) -> list[int]:
        """From the coarsest to one whose error lies below the noise."""
        factors = {1: (1, 4, 32), 2: (1, 2, 8, 32 if self.lowers_order else 8), 5: (4,)}[order]
        return sorted({self.coarsest_steps, *(self.fewest_steps * k for k in factors)})

    def accurate(self, x: Array) -> Array:
        """The states at `all_times`, from the index-reduced problem."""
        A, M, B, f, g_slope, u0 = self.system(*self.parameters(x))
        saddle = np.block([[M, B.T], [B, np.zeros((len(B), len(B)))]])
        inverse = np.linalg.inv(saddle)[: len(u0)]

        def rate(t: float, u: Array) -> Array:
            return inverse @ np.concatenate([np.subtract(f(u), A @ u), g_slope(t)])

        span, (times, places) = (0, self.times[-1]), np.unique(self.all_times, return_inverse=True)
        return solve_ivp(rate, span, u0, "Radau", times, rtol=1e-8, atol=1e-10).y.T[places]


def _tridiagonal(n: int, below: float, middle: float, above: float) -> Array:
    return below * np.eye(n, k=-1) + middle * np.eye(n) + above * np.eye(n, k=1)


def _heat_system(kappa: float, n: int = 40) -> System:
    x = np.arange(1, n + 1) / (n + 1)
    A, B = kappa * (n + 1) ** 2 * _tridiagonal(n, -1, 2, -1), np.sin(np.pi * x)[None] / (n + 1)
    return System(A, np.eye(n), B, np.square, lambda t: [1.0], np.sin(2 * np.pi * x) ** 3)


def _neuron_system(c: float) -> System:
    return System(
        np.array([[-c, -c], [1 / c, 0.2 / c]]),
        np.eye(2),
        np.ones((1, 2)),
        lambda u: [-c / 3 * u[0] ** 3, 0.2 / c],
        lambda t: [np.cos(t)],
        np.array([-1.0, 1.0]),
    )


# Linear elements for u' + v u_x = κ u_xx on (0, 1), with u = sin²(2πt) on the left and 0 on the
# right. B replaces the equations of both end nodes, so their rows need no care.
_NODES = 25
_MASS = _tridiagonal(_NODES, 1, 4, 1) / (6 * (_NODES - 1))
_STIFFNESS = _tridiagonal(_NODES, -1, 2, -1) * (_NODES - 1)
_CONVECTION = _tridiagonal(_NODES, -0.5, 0, 0.5)
_ENDS = np.eye(_NODES)[[0, -1]]


def _convection(kappa: Value, velocity: Value) -> pmpdae.PDAE:
    return pmpdae.PDAE(
        A=kappa * pmpdae.Operator(_STIFFNESS) + velocity * pmpdae.Operator(_CONVECTION),
        B=_ENDS,
        g=lambda t: [pt.sin(2 * np.pi * t) ** 2, 0],
        u0=np.zeros(_NODES),
        M=_MASS,
    )


def _convection_system(kappa: float, velocity: float) -> System:
    return System(
        kappa * _STIFFNESS + velocity * _CONVECTION,
        _MASS,
        _ENDS,
        np.zeros_like,
        lambda t: [2 * np.pi * np.sin(4 * np.pi * t), 0.0],
        np.zeros(_NODES),
    )


# X ⇌ Y is a thousand times faster than 2 Y → Z, and starts far from its balance. Mass is conserved.
_EXCHANGE = 1000 * np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])
_DIMERISATION, _WEIGHTS = np.array([0.0, -2, 1]), np.array([[1.0, 1, 2]])


def _reaction(rate: Value) -> pmpdae.PDAE:
    return pmpdae.PDAE(
        _EXCHANGE, _WEIGHTS, lambda t, u: rate * u[1] ** 2 * _DIMERISATION, 1.0, u0=[1, 0, 0]
    )


def _reaction_system(rate: float) -> System:
    return System(
        _EXCHANGE,
        np.eye(3),
        _WEIGHTS,
        lambda u: rate * u[1] ** 2 * _DIMERISATION,
        lambda t: [0.0],
        np.array([1.0, 0, 0]),
    )


# The susceptible, the infected and the recovered, whose sum is fixed.
_RECOVERY, _INFECTION = 0.15 * np.array([[0, 0, 0], [0, 1, 0], [0, -1, 0]]), np.array([-1.0, 1, 0])
_OUTBREAK = np.array([0.99, 0.01, 0])


def _epidemic(contact: Value) -> pmpdae.PDAE:
    return pmpdae.PDAE(
        _RECOVERY, np.ones(3), lambda t, u: contact * u[0] * u[1] * _INFECTION, 1.0, u0=_OUTBREAK
    )


def _epidemic_system(contact: float) -> System:
    return System(
        _RECOVERY,
        np.eye(3),
        np.ones((1, 3)),
        lambda u: contact * u[0] * u[1] * _INFECTION,
        lambda t: [0.0],
        _OUTBREAK,
    )


# Fisher's equation u' = 0.02 u_xx + growth u (1 − u), with u = 1 on the left and 0 on the right.
_SPREADING = 0.02 * (_NODES - 1) * _STIFFNESS
_COLONY = np.maximum(1 - 5 * np.linspace(0, 1, _NODES), 0) ** 2


def _front(growth: Value) -> pmpdae.PDAE:
    return pmpdae.PDAE(_SPREADING, _ENDS, lambda t, u: growth * u * (1 - u), [1, 0], u0=_COLONY)


def _front_system(growth: float) -> System:
    return System(
        _SPREADING, np.eye(_NODES), _ENDS, lambda u: growth * u * (1 - u), lambda t: [0, 0], _COLONY
    )


CASES = {
    "heat": Case(
        {"kappa": 1.0},
        lambda kappa: pmpdae.models.heat(40, kappa),
        _heat_system,
        times=np.linspace(0.025, 0.1, 4),
        sensors=[4, 12, 20, 28, 35],
        fewest_steps=8,
        noise_sds=(0.01, 0.001),
        all_sensors=list(range(40)),
        repeated=("SemiImplicitEuler",),
    ),
    "fitzhugh_nagumo": Case(
        {"c": 3.0},
        lambda c: pmpdae.models.fitzhugh_nagumo(c=c),
        _neuron_system,
        times=np.linspace(0.23, 10, 40),  # off the grid
        sensors=[0],
        fewest_steps=64,
        noise_sds=(0.05, 0.005),
        all_sensors=[0, 1],
        coarsest_steps=32,  # four steps would span more than half a period each
        stiff=False,
    ),
    "convection": Case(
        {"kappa": 0.1, "velocity": 1.0},
        _convection,
        _convection_system,
        times=np.linspace(0.22, 1, 6),  # off the grid
        sensors=[4, 9, 14, 19],
        fewest_steps=16,
        noise_sds=(0.03, 0.005),
        all_sensors=list(range(1, 24, 2)),
        repeated=("SemiImplicitEuler",),
    ),
    "reaction": Case(
        {"rate": 2.0},
        _reaction,
        _reaction_system,
        times=np.linspace(0.25, 2, 8),  # even steps, where midpoint's oscillation hides
        sensors=[1, 2],
        fewest_steps=16,
        noise_sds=(0.01, 0.001),
        all_sensors=[0, 1, 2],
        lowers_order=True,
    ),
    "epidemic": Case(
        {"contact": 0.5},
        _epidemic,
        _epidemic_system,
        times=np.linspace(3.3, 30, 12),  # off the grid
        sensors=[1],
        fewest_steps=32,
        noise_sds=(0.02, 0.002),
        all_sensors=[0, 1, 2],
        coarsest_steps=16,  # with fewer, implicit Euler's step outruns the growth
        stiff=False,
        held_out=True,
    ),
    "front": Case(
        {"growth": 4.0},
        _front,
        _front_system,
        times=np.linspace(0.2, 1, 5),  # off the grid
        sensors=[4, 8, 12, 16],
        fewest_steps=16,
        noise_sds=(0.02, 0.002),
        all_sensors=list(range(1, 24)),
        coarsest_steps=8,  # likewise
        held_out=True,
    ),
}
