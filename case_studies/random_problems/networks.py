"""Random reaction networks. A form is compiled once, and a problem is a draw of its numbers."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.integrate import odeint

import pmpdae
from case_studies.random_problems.reactions import (
    PULSES,
    SOURCES,
    Array,
    Reaction,
    draw_constants,
    flow,
    spread,
)

TIMES = np.array([0.5, 1.0, 2.0, 4.0])
AT_REST = 1e8  # the time at which the reference for a steady state is taken
DECADES = -6, 9  # between which the units of the states lie, where they differ

_LAWS = {
    "mass action": ("first order", "second order"),
    "saturation": ("saturation", "first order"),
    "Hill terms": ("activation", "inverse activation", "repression"),
    "tables": ("table", "saturation", "activation", "second order"),
    "constraints": ("second order", "saturation", "activation", "table"),
    "mass matrices": ("saturation", "second order", "activation", "first order"),
    "units": ("threshold", "first order", "saturation", "second order"),
    "quiet spells": ("pulse", "saturation", "first order"),
    "troughs": ("predation",),
    "steady states": ("predation", "first order", "saturation"),
}
FAMILIES = tuple(_LAWS)
# What the forms of a family have in turn. A "pinned" u₀ follows a sine, and "tied" is u₀ = u₁.
# With "algebraic", the last state is a function of the first.
_VARIANTS = {
    "constraints": ("pinned", "tied"),
    "mass matrices": ("coupled", "algebraic"),
    "units": ("diagonal", "algebraic", "plain"),
    "quiet spells": ("transit", "Gaussian", "infusion", "ripple"),
}


class Numbers(NamedTuple):
    """Arrays, or tensors that stand for them."""

    constants: Array  # (reaction, 3): a rate, a half-saturation and an exponent
    knots: Array  # of one pulse
    u0: Array
    units: Array  # the solver sees each state times its unit
    mass: Array  # (n, n), which multiplies the rates as well


def _dependent[T: (float, Array)](first: T) -> T:
    return first**2 / (1 + first)


@dataclass(frozen=True)
class Form:
    family: str
    variant: str
    n: int
    reactions: tuple[Reaction, ...]

    def rates(self, t: float, u: Array, numbers: Numbers) -> list[float]:
        rates = [0.0] * self.n
        for j, reaction in enumerate(self.reactions):
            rate, consumed = flow(reaction, t, u, numbers.constants[j], numbers.knots)
            for each in consumed:
                rates[each] = rates[each] - rate
            if reaction.product < self.n:
                rates[reaction.product] = rates[reaction.product] + rate
        return rates

    def problem(self, numbers: Numbers) -> pmpdae.PDAE:
        units = numbers.units if self.family == "units" else None
        M = {
            "coupled": numbers.mass,
            "diagonal": np.diag(np.arange(2.0, self.n + 2)),
            "algebraic": np.diag([*[1.0] * (self.n - 1), 0]),
        }.get(self.variant)

        def f(t: float, scaled: Array) -> Array:
            u = scaled if units is None else scaled / units
            rates = self.rates(t, u, numbers)
            if self.variant == "algebraic":
                rates[-1] = _dependent(u[0]) - u[-1]
            force = pt.stack(rates) if units is None else pt.stack(rates) * units
            return M @ force if self.variant in ("coupled", "diagonal") else force

        B = {"pinned": np.eye(1, self.n), "tied": np.eye(1, self.n) - np.eye(1, self.n, 1)}
        g = {"pinned": lambda t: numbers.u0[0] * (1 + pt.sin(3 * t) / 2)}
        u0 = numbers.u0 if units is None else numbers.u0 * units
        return pmpdae.PDAE(
            None,
            B.get(self.variant),
            f,
            g.get(self.variant),
            u0=u0,
            M=M,
            project_u0=self.variant == "algebraic",
        )

    def reference(self, numbers: Numbers) -> Array:
        """The states by LSODA, with λ eliminated by hand. It takes short steps in a pulse."""

        def slope(u: Array, t: float) -> list[float]:
            rates = self.rates(t, np.maximum(u, 0), numbers)
            if self.variant == "pinned":
                rates[0] = 1.5 * numbers.u0[0] * np.cos(3 * t)
            elif self.variant == "tied":
                rates[0] = rates[1] = (rates[0] + rates[1]) / 2
            return rates

        def in_logs(v: Array, t: float) -> Array:
            u = np.exp(np.maximum(v, -300))
            return slope(u, t) / u

        is_logarithmic = self.family == "troughs"
        times = np.array([AT_REST]) if self.family == "steady states" else TIMES
        has_pulse = any(each.law in PULSES for each in self.reactions)
        _, start, peak, end, _ = numbers.knots
        edges = [max(2 * start - end, 0), start, peak, end, 2 * end - start]  # with its tails
        stops = np.union1d([0, *times], edges if has_pulse else [])
        states = [np.log(numbers.u0) if is_logarithmic else numbers.u0]
        options = {"rtol": 1e-11, "atol": 1e-11 if is_logarithmic else 1e-18, "mxstep": 10**5}
        with np.errstate(divide="ignore", over="ignore"):
            for span in pairwise(stops):
                function = in_logs if is_logarithmic else slope
                is_pulse = has_pulse and edges[0] <= span[0] < edges[-1]
                options["hmax"] = (span[1] - span[0]) / 20 if is_pulse else 0
                path, said = odeint(function, states[-1], span, full_output=True, **options)
                if "success" not in said["message"]:
                    raise RuntimeError(f"SciPy gave up on {self} with {numbers}: {said['message']}")
                states.append(path[-1])
        u = np.array(states)[np.isin(stops, times)]
        if self.variant == "algebraic":
            u[:, -1] = _dependent(u[:, 0])
        return u

    def draw(self, rng: np.random.Generator) -> Numbers:
        n = self.n
        constants = np.array([draw_constants(each.law, rng) for each in self.reactions])
        start = rng.uniform(0.1, 2.5)
        width = spread(rng, 1e-3, 1)
        knots = np.array([0, start, start + width / 2, start + width, 2 * TIMES[-1]])
        u0 = np.array([spread(rng, 0.1, 3) * (k == 0 or rng.random() < 0.5) for k in range(n)])
        if self.variant == "tied":
            u0[1] = u0[0]
        if self.family == "quiet spells":
            u0[:] = 0
        if self.family == "troughs":
            constants[:, 0] = [spread(rng, 0.3, 3) for _ in constants]
            u0 = np.array([spread(rng, 0.1, 20) for _ in range(n)])
        if self.family == "steady states":
            u0 = np.array([spread(rng, 1e-6, 3) for _ in range(n)])
        exponents = rng.permutation([*DECADES, *rng.uniform(*DECADES, n - 2)])
        units = 10.0**exponents if self.family == "units" else np.ones(n)
        mass = np.diag(rng.uniform(0.5, 3, n)) + rng.uniform(-0.4, 0.4, (n, n)) / n
        return Numbers(constants, knots, u0, units, mass)


def _food_chain(n: int) -> list[Reaction]:
    """The first species grows, and each of the others eats the one before it, and dies."""
    eating = [Reaction("predation", k - 1, 0, k) for k in range(1, n)]
    dying = [Reaction("first order", k, k, n) for k in range(1, n)]
    return [Reaction("growth", 0, 0, 0), *eating, *dying]


def _network(n: int, laws: list[str], rng: np.random.Generator) -> list[Reaction]:
    reactions = []
    for j in range(max(n, len(laws))):
        # Matter flows to later states only. A loop through a root of a state at rest would leave
        # it open whether the state ever starts to move. The product n is waste.
        law = laws[j % len(laws)]
        source = int(rng.integers(n - 1))
        partner = int(rng.integers(source + 1))
        last = n if law in (*SOURCES, "predation") else n + 1
        product = 0 if law in _VARIANTS["quiet spells"] else int(rng.integers(source + 1, last))
        reactions.append(Reaction(law, source, partner, product))
    return reactions + [Reaction("first order", k, k, n) for k in range(n) if rng.random() < 0.5]


def draw_form(index: int, rng: np.random.Generator) -> Form:
    """The families take turns. Every thirteenth form is too large for the dense solvers."""
    turn, place = divmod(index, len(FAMILIES))
    family = FAMILIES[place]
    variants = _VARIANTS.get(family, ("plain",))
    variant = variants[turn % len(variants)]
    n = 10 if index % 13 == 11 else int(rng.integers(2, 6))
    if family == "troughs":
        return Form(family, variant, n, tuple(_food_chain(n)))
    laws = [variant if law == "pulse" else law for law in _LAWS[family]]
    reactions = _network(n, laws, rng)
    if variant == "algebraic":  # that state is one more, and no waste goes into it
        reactions = [x._replace(product=n + 1) if x.product == n else x for x in reactions]
        n += 1
    return Form(family, variant, n, tuple(reactions))
