"""Random reaction networks. A form is compiled once, and a problem is a draw of its numbers.

Every reaction stops when what it consumes runs out, so the exact states are never negative.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

import pmpdae

type Array = NDArray[np.float64]

FAMILIES = ("mass action", "saturation", "Hill terms", "tables", "constraints")
TIMES = np.array([0.5, 1.0, 2.0, 4.0])
_LAWS = {
    "mass action": ("first order", "second order"),
    "saturation": ("saturation", "first order"),
    "Hill terms": ("activation", "inverse activation", "repression"),
    "tables": ("table", "saturation", "activation", "second order"),
    "constraints": ("second order", "saturation", "activation", "table"),
}
_REGULATED = ("activation", "inverse activation", "repression")


class Reaction(NamedTuple):
    law: str
    source: int
    partner: int
    product: int


class Numbers(NamedTuple):
    """Arrays, or tensors that stand for them."""

    constants: Array  # (reaction, 3): a rate, a half-saturation and an exponent
    knots: Array  # of a table that holds one triangular pulse
    u0: Array


@dataclass(frozen=True)
class Form:
    family: str
    n: int
    reactions: tuple[Reaction, ...]
    constraint: str | None  # "pinned": u₀ follows a sine. "tied": u₀ = u₁.

    def rates(self, t: float, u: Array, numbers: Numbers) -> list[float]:
        """f, for numbers and symbols alike."""
        rates = [0.0] * self.n
        for j, (law, source, partner, product) in enumerate(self.reactions):
            k, half, power = (numbers.constants[j, column] for column in range(3))
            x = u[source]
            match law:
                case "first order":
                    flow, consumed = k * x, [source]
                case "second order":
                    flow, consumed = k * x * u[partner], [source, partner]
                case "saturation":
                    flow, consumed = k * x / (half + x), [source]
                case "activation":
                    flow, consumed = k * x**power / (half**power + x**power), []
                case "inverse activation":
                    flow, consumed = k / (1 + (x / half) ** -power), []
                case "repression":
                    flow, consumed = k / (1 + (x / half) ** power), []
                case _:
                    pulse = np.interp(t, numbers.knots, [0, 0, 1, 0, 0])
                    flow, consumed = k * pulse / (numbers.knots[3] - numbers.knots[1]), []
            for each in consumed:
                rates[each] = rates[each] - flow
            if product < self.n:
                rates[product] = rates[product] + flow
        return rates

    @property
    def B(self) -> Array:
        return np.eye(1, self.n) - (self.constraint == "tied") * np.eye(1, self.n, 1)

    def problem(self, numbers: Numbers) -> pmpdae.PDAE:
        def g(t: float) -> float:
            return numbers.u0[0] * (1 + pt.sin(3 * t) / 2) if self.constraint == "pinned" else 0.0

        return pmpdae.PDAE(
            None,
            self.B if self.constraint else None,
            lambda t, u: self.rates(t, u, numbers),
            g if self.constraint else None,
            u0=numbers.u0,
        )

    def reference(self, numbers: Numbers) -> Array:
        """The states at TIMES by LSODA, started afresh at each knot, with λ eliminated by hand."""

        def slope(t: float, u: Array) -> list[float]:
            rates = self.rates(t, np.maximum(u, 0), numbers)
            if self.constraint == "pinned":
                rates[0] = 1.5 * numbers.u0[0] * np.cos(3 * t)
            elif self.constraint == "tied":
                rates[0] = rates[1] = (rates[0] + rates[1]) / 2
            return rates

        tabulated = any(each.law == "table" for each in self.reactions)
        stops = np.union1d([0, *TIMES], numbers.knots[1:-1] if tabulated else [])
        states = [numbers.u0]
        with np.errstate(divide="ignore", over="ignore"):
            for span in pairwise(stops):
                run = solve_ivp(slope, span, states[-1], "LSODA", rtol=1e-10, atol=1e-16)
                if not run.success:
                    raise RuntimeError(f"SciPy gave up on {self} with {numbers}: {run.message}")
                states.append(run.y[:, -1])
        return np.array(states)[np.isin(stops, TIMES)]

    def draw(self, rng: np.random.Generator) -> Numbers:
        def spread(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        constants = [
            (spread(0.1, 30), spread(0.05, 2), rng.uniform(0.5, 4))
            if law in _REGULATED
            else (spread(0.1, 10 if law in ("table", "saturation") else 300), spread(1e-3, 1), 1)
            for law, *_ in self.reactions
        ]
        start, width = rng.uniform(0.1, 2.5), spread(1e-3, 1)
        knots = np.array([0, start, start + width / 2, start + width, 2 * TIMES[-1]])
        u0 = np.array([spread(0.1, 3) * (k == 0 or rng.random() < 0.5) for k in range(self.n)])
        u0[1] = u0[0] if self.constraint == "tied" else u0[1]
        return Numbers(np.array(constants), knots, u0)


def draw_form(index: int, rng: np.random.Generator) -> Form:
    """The families take turns. Every twelfth form is too large for the dense solvers."""
    family = FAMILIES[index % len(FAMILIES)]
    n, laws = 10 if index % 12 == 11 else int(rng.integers(2, 6)), _LAWS[family]
    reactions = []
    for j in range(max(n, len(laws))):
        # Matter flows to later states only. A loop through a root of a state at rest would leave
        # it open whether the state ever starts to move. The product n is waste.
        law, source = laws[j % len(laws)], int(rng.integers(n - 1))
        partner = int(rng.integers(source + 1))
        last = n if law in (*_REGULATED, "table") else n + 1
        reactions.append(Reaction(law, source, partner, int(rng.integers(source + 1, last))))
    reactions += [Reaction("first order", k, k, n) for k in range(n) if rng.random() < 0.5]
    constraint = ("pinned", "tied")[index // len(FAMILIES) % 2] if family == "constraints" else None
    return Form(family, n, tuple(reactions), constraint)
