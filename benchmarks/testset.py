"""Stiff and algebraic problems from Mazzia and Magherini's Test Set for IVP Solvers (Bari, 2008).

Each right side is plain NumPy, so that SciPy can take it too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import pmpdae

type Symbolic = Any  # an array or a scalar of NumPy, PyTensor, JAX or CasADi, or DiffSL's text

EQUILIBRIUM = 115.83  # the constant in the Akzo Nobel problem's algebraic equation


@dataclass(frozen=True)
class Case:
    f: Callable[..., Symbolic]
    u0: Sequence[float]
    end: float
    atol: float = 1e-8  # in units of rtol
    M: NDArray[np.float64] | None = None
    published: Sequence[float] | None = None  # the state at the end

    def problem(self) -> pmpdae.PDAE:
        return pmpdae.PDAE(f=self.f, u0=self.u0, M=self.M)

    def reference(self) -> NDArray[np.float64]:
        if self.published is not None:
            return np.array(self.published)
        span, atol = (0, self.end), 1e-12 * self.atol
        return solve_ivp(self.f, span, self.u0, "LSODA", rtol=1e-12, atol=atol).y[:, -1]


def hires(t: float, y: Symbolic) -> list[Symbolic]:
    bound = 280 * y[5] * y[7] - 1.81 * y[6]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound,
        -bound,
    ]


def robertson(t: float, y: Symbolic) -> list[Symbolic]:
    first, second = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-first, first - second, second]


def oregonator(
    t: float, y: Symbolic, s: Symbolic = 77.27, q: Symbolic = 8.375e-6, w: Symbolic = 0.161
) -> list[Symbolic]:
    return [
        s * (y[1] + y[0] * (1 - q * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / s,
        w * (y[0] - y[2]),
    ]


# Pollution: each reaction's rate constant, reactants and products, with species counted from 1.
REACTIONS = [
    (0.35, [1], [2, 3]), (26.6, [2, 4], [1]), (1.23e4, [5, 2], [1, 6]), (8.6e-4, [7], [5, 5, 8]),
    (8.2e-4, [7], [8]), (1.5e4, [7, 6], [5, 8]), (1.3e-4, [9], [5, 8, 10]), (2.4e4, [9, 6], [11]),
    (1.65e4, [11, 2], [1, 10, 12]), (9e3, [11, 1], [13]), (0.022, [13], [1, 11]),
    (1.2e4, [10, 2], [1, 14]), (1.88, [14], [5, 7]), (1.63e4, [1, 6], [15]), (4.8e6, [3], [4]),
    (3.5e-4, [4], [16]), (0.0175, [4], [3]), (1e8, [16], [6, 6]), (4.44e11, [16], [3]),
    (1240.0, [17, 6], [5, 18]), (2.1, [19], [2]), (5.78, [19], [1, 3]), (0.0474, [1, 4], [19]),
    (1780.0, [19, 1], [20]), (3.12, [20], [1, 19]),
]  # fmt: skip


def pollution(t: float, y: Symbolic) -> list[Symbolic]:
    change: list[Symbolic] = [0.0] * 20
    for rate, reactants, products in REACTIONS:
        for i in reactants:
            rate = rate * y[i - 1]
        for i in reactants:
            change[i - 1] = change[i - 1] - rate
        for i in products:
            change[i - 1] = change[i - 1] + rate
    return change


def akzo_nobel(t: float, y: Symbolic, k1: Symbolic = 18.7, k3: Symbolic = 0.09) -> list[Symbolic]:
    r1, r2 = k1 * y[0] ** 4 * np.sqrt(y[1]), 0.58 * y[2] * y[3]
    r3, r4 = 0.58 / 34.4 * y[0] * y[4], k3 * y[0] * y[3] ** 2
    r5, inflow = 0.42 * y[5] ** 2 * np.sqrt(y[1]), 3.3 * (0.9 / 737 - y[1])
    return [
        -2 * r1 + r2 - r3 - r4,
        -0.5 * r1 - r4 - 0.5 * r5 + inflow,
        r1 - r2 + r3,
        -r2 + r3 - 2 * r4,
        r2 - r3 + r5,
        EQUILIBRIUM * y[0] * y[3] - y[5],
    ]


def transistor(t: float, y: Symbolic) -> list[Symbolic]:
    first, second = (1e-6 * (np.exp((y[k] - y[k + 1]) / 0.026) - 1) for k in (1, 4))
    return [
        (y[0] - 0.1 * np.sin(200 * np.pi * t)) / 1000,
        (2 * y[1] - 6) / 9000 + 0.01 * first,
        y[2] / 9000 - first,
        (y[3] - 6) / 9000 + 0.99 * first,
        (2 * y[4] - 6) / 9000 + 0.01 * second,
        y[5] / 9000 - second,
        (y[6] - 6) / 9000 + 0.99 * second,
        y[7] / 9000,
    ]


_PAIR = np.array([[-1.0, 1], [1, -1]])
_ROBERTSON = 0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050
_POLLUTION = np.zeros(20)
_POLLUTION[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007

STIFF = {
    "HIRES": Case(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, 1e-3),
    "Robertson": Case(robertson, [1, 0, 0], 1e11, 1e-10, published=_ROBERTSON),
    "van der Pol": Case(
        lambda t, y: [y[1], 1e3 * (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], 2e3, 1e-2
    ),
    "Oregonator": Case(oregonator, [1, 2, 3], 360, 1e-2),
    "Pollution": Case(pollution, list(_POLLUTION), 60, 1e-6),
}
ALGEBRAIC = {
    "Akzo Nobel": Case(
        akzo_nobel, [0.444, 0.00123, 0, 0.007, 0, EQUILIBRIUM * 0.444 * 0.007], 180, 1e-2,
        np.diag([1.0, 1, 1, 1, 1, 0]),
        [0.1150794920661702, 0.1203831471567715e-2, 0.1611562887407974, 0.3656156421249283e-3,
         0.1708010885264404e-1, 0.4873531310307455e-2],
    ),
    "transistor amplifier": Case(
        transistor, [0, 3, 3, 6, 3, 3, 6, 0], 0.2, 1e-2,
        1e-6 * block_diag(_PAIR, -2, 3 * _PAIR, -4, 5 * _PAIR),
        [-0.5562145012262709e-2, 3.006522471903042, 2.849958788608128, 2.926422536206241,
         2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548],
    ),
    "Robertson, algebraic": Case(
        lambda t, y: [*robertson(t, y)[:2], y[0] + y[1] + y[2] - 1], [1, 0, 0], 1e11, 1e-10,
        np.diag([1.0, 1, 0]), _ROBERTSON,
    ),
}  # fmt: skip


def scheme_for(case: Case, rtol: float = 1e-8) -> "pmpdae.Radau":  # release 1 imports this too
    return pmpdae.Radau(rtol=rtol, atol=rtol * case.atol)


def correct_digits(case: Case, rtol: float = 1e-8) -> float:
    """Of the worst state at the end, with `Radau`."""
    found = pmpdae.solve(case.problem(), scheme_for(case, rtol), [case.end], progressbar=False)
    return float(-np.log10(np.abs(found.u.values[0] / case.reference() - 1).max()))
