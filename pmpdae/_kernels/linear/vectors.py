"""Vector operations. Each runs over the length of its first array; the others may be longer."""

import math

from pmpdae._kernels.linking import Vector, inline_kernel, kernel

HUGE = 1e150  # the product of two such numbers is still finite


@inline_kernel
def bounded(cotangent: float) -> float:
    """An explicit step may be unstable in a state at rest, and ∞ · 0 would spoil every gradient."""
    return math.copysign(HUGE, cotangent) if abs(cotangent) > HUGE else cotangent


@kernel
def clear(x: Vector) -> None:
    for i in range(x.size):
        x[i] = 0.0


@kernel
def assign(a: float, x: Vector, y: Vector) -> None:
    """y = a x"""
    for i in range(x.size):
        y[i] = a * x[i]


@kernel
def add(a: float, x: Vector, y: Vector) -> None:
    """y += a x"""
    for i in range(x.size):
        y[i] += a * x[i]


@kernel
def dot(x: Vector, y: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@kernel
def norm(x: Vector) -> float:
    """The 1-norm: it vectorises, and unlike a maximum it passes a NaN on."""
    total = 0.0
    for i in range(x.size):
        total += abs(x[i])
    return total


@kernel
def largest(x: Vector) -> float:
    """The maximum norm, or NaN."""
    most = 0.0
    for i in range(x.size):
        most = max(most, abs(x[i]))
    return most + 0.0 * norm(x)  # `max` may have dropped a NaN


@kernel
def scatter_probe(x: Vector) -> None:
    """Fill x with fixed, irregular numbers between -1/2 and 3/2, which excite every mode."""
    state = 12345
    for i in range(x.size):  # the linear congruential generator of the C standard
        state = (1103515245 * state + 12345) & 0x7FFFFFFF
        x[i] = state * 2.0**-30 - 0.5
