"""The laws of the reactions, for numbers and symbols alike.

Every reaction stops when what it consumes runs out, so the exact states are never negative.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

type Array = NDArray[np.float64]

REGULATED = ("activation", "inverse activation", "repression", "threshold")
PULSES = ("table", "Gaussian", "transit", "infusion")
SOURCES = (*REGULATED, *PULSES, "ripple")  # they consume nothing
TRANSIT_COMPARTMENTS = 12


class Reaction(NamedTuple):
    law: str
    source: int
    partner: int
    product: int


def _pulse(law: str, t: float, knots: Array) -> float:
    """It lies between the second knot and the fourth, and has an area of about 1."""
    start, width = knots[1], knots[3] - knots[1]
    x = (t - start) / width
    match law:
        case "table":
            return np.interp(t, knots, [0, 0, 1, 0, 0]) / width
        case "Gaussian":
            return 4 * np.exp(-((8 * x - 4) ** 2)) / width
        case "infusion":
            return (expit(40 * x - 10) - expit(40 * x - 30)) / width
    n = TRANSIT_COMPARTMENTS
    scaled = 3 * np.maximum(x, 0)
    return 3 * scaled**n * np.exp(n * (1 - scaled)) / width


def flow(
    reaction: Reaction, t: float, u: Array, constants: Array, knots: Array
) -> tuple[float, list[int]]:
    """Its rate, and the states that it consumes."""
    law, source, partner, product = reaction
    k, half, power = (constants[column] for column in range(3))
    x = u[source]
    match law:
        case "first order":
            return k * x, [source]
        case "second order":
            return k * x * u[partner], [source, partner]
        case "saturation":
            return k * x / (half + x), [source]
        case "growth":
            return k * u[product], []
        case "predation":
            return k * x * u[product], [source]
        case "activation":
            return k * x**power / (half**power + x**power), []
        case "inverse activation":
            return k / (1 + (x / half) ** -power), []
        case "repression":
            return k / (1 + (x / half) ** power), []
        case "threshold":
            return k * (x > half), []
        case "ripple":  # k equals half, so it shows in the gradient alone
            return 0.1 + (k - half) * np.sin(10 * power * t), []
    return k * _pulse(law, t, knots), []


def draw_constants(law: str, rng: np.random.Generator) -> tuple[float, float, float]:
    """A rate, a half-saturation and an exponent."""
    if law in REGULATED:
        return spread(rng, 0.1, 30), spread(rng, 0.05, 2), rng.uniform(0.5, 4)
    if law == "ripple":
        amplitude = spread(rng, 1, 10)
        return amplitude, amplitude, rng.uniform(0.5, 4)
    fastest = 300 if law in ("first order", "second order") else 10
    return spread(rng, 0.1, fastest), spread(rng, 1e-3, 1), 1


def spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
