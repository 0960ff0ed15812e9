"""A scalar at the quadrature points that is linear in the test function, and in the trial function.

Values there have the shape (..., points, elements), so that loops run along the long axis. An axis
along which they do not vary has length 1, and tensors may have a batch in front.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmpdae._problem.tracing.translation import FUNCTIONS
from pmpdae._problem.tracing.ufuncs import UFUNCS
from pmpdae._types import Array, Floats

type Pointwise = Callable[..., object]  # a ufunc, or a function that acts like one


class Unreadable(TypeError):
    """A form does something that is no weak form's business. The message has the remedy."""


@dataclass(frozen=True, eq=False)
class Derivative:
    """One scalar of a basis, such as ∂v₀/∂y, for the local functions in which it is not zero."""

    functions: tuple[int, ...]
    values: Floats  # (functions, points, elements)


class Pair(NamedTuple):
    """What a coefficient multiplies."""

    test: Derivative | None = None
    trial: Derivative | None = None


ALONE = Pair()


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Numbers times tensors. They are kept apart, so that the numbers are integrated only once."""

    numbers: Array
    tensors: tuple[TensorVariable, ...] = ()

    @classmethod
    def of(cls, value: ArrayLike | TensorVariable) -> "Coefficient":
        if isinstance(value, TensorVariable):
            return cls(np.ones((), bool if value.dtype == "bool" else float), (value,))
        return cls(np.asarray(value))

    @property
    def value(self) -> Array | TensorVariable:
        if not self.tensors:
            return self.numbers
        tensor = product(self.tensors)
        if self.numbers.dtype != bool:
            tensor = tensor.astype("float64")
        return tensor if np.all(self.numbers == 1) else tensor * self.numbers

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        numbers = np.asarray(self.numbers * other.numbers)
        return Coefficient(numbers, self.tensors + other.tensors if numbers.any() else ())

    def __add__(self, other: "Coefficient") -> "Coefficient":
        if self.tensors == other.tensors or not other.numbers.any():
            return Coefficient(np.asarray(self.numbers + other.numbers), self.tensors)
        if not self.numbers.any():
            return other + self
        return _evaluated(np.add, [self, other])


ZERO = Coefficient.of(0.0)


def product(tensors: Sequence[TensorVariable]) -> TensorVariable:
    return math.prod(tensors[1:], start=tensors[0])


def _evaluated(function: Pointwise, operands: Sequence[Coefficient]) -> Coefficient:
    values = [each.value for each in operands]
    if not any(each.tensors for each in operands):
        return Coefficient.of(function(*values))
    translation = UFUNCS.get(function) if isinstance(function, np.ufunc) else FUNCTIONS[function]
    if translation is None:
        raise Unreadable(
            f"{function.__name__} has no counterpart for tensors. Write it with other functions, "
            "or apply PyTensor's outside the form and pass the result as a field."
        )
    return Coefficient.of(translation(*values))


@dataclass(frozen=True, eq=False)
class Integrand:
    """The sum over pairs of coefficient · test · trial."""

    terms: dict[Pair, Coefficient]

    @classmethod
    def of(cls, value: ArrayLike | TensorVariable, pair: Pair = ALONE) -> "Integrand":
        return cls({pair: Coefficient.of(value)})

    @property
    def nonzero(self) -> dict[Pair, Coefficient]:
        return {pair: each for pair, each in self.terms.items() if each.numbers.any()}

    def coefficient(self, use: str) -> Coefficient:
        """The integrand as an argument of `use`, which is not linear in it."""
        if self.nonzero.keys() - {ALONE}:
            raise _nonlinear(f"passes one of them to {use}")
        return self.terms.get(ALONE, ZERO)

    def __add__(self, other: "Integrand") -> "Integrand":
        terms = dict(self.terms)
        for pair, each in other.terms.items():
            terms[pair] = terms[pair] + each if pair in terms else each
        return Integrand(terms)

    def __mul__(self, other: "Integrand") -> "Integrand":
        total = Integrand({})
        for left, a in self.terms.items():
            for right, b in other.terms.items():
                coefficient = a * b
                if left == right == ALONE or coefficient.numbers.any():
                    total += Integrand({_joined(left, right): coefficient})
        return total


MINUS = Integrand.of(-1.0)


def _joined(left: Pair, right: Pair) -> Pair:
    if (left.test and right.test) or (left.trial and right.trial):
        raise _nonlinear("multiplies one of them by itself")
    return Pair(left.test or right.test, left.trial or right.trial)


def _nonlinear(fault: str) -> Unreadable:
    return Unreadable(
        f"A form must be linear in its test and trial functions, but this one {fault}. Write a "
        "nonlinear term as a LinearForm, and assemble it inside f with the state as a field."
    )


def _reciprocal(divisor: Coefficient) -> Integrand:
    tensors = (1 / product(divisor.tensors).astype("float64"),) if divisor.tensors else ()
    return Integrand({ALONE: Coefficient(np.asarray(1 / divisor.numbers), tensors)})


def _selected(condition: Coefficient, a: Integrand, b: Integrand) -> Integrand:
    def branches(pair: Pair) -> list[Coefficient]:
        return [each.terms.get(pair, ZERO) for each in (a, b)]

    pairs = a.terms | b.terms
    return Integrand({pair: _evaluated(np.where, [condition, *branches(pair)]) for pair in pairs})


def applied(function: Pointwise, *x: Integrand) -> Integrand:
    """function(*x), as NumPy would compute it at each point."""
    match function:
        case np.add:
            return x[0] + x[1]
        case np.subtract:
            return x[0] + MINUS * x[1]
        case np.negative:
            return MINUS * x[0]
        case np.positive | np.conjugate:
            return x[0]
        case np.multiply:
            return x[0] * x[1]
        case np.divide:
            return x[0] * _reciprocal(x[1].coefficient("a division"))
        case np.where:
            return _selected(x[0].coefficient("the condition of np.where"), x[1], x[2])
    operands = [each.coefficient(function.__name__) for each in x]
    return Integrand({ALONE: _evaluated(function, operands)})


def interpolated(x: Integrand, *table: object, **ends: object) -> Integrand:
    """np.interp at x, for a tabulated material law."""
    return Integrand.of(FUNCTIONS[np.interp](x.coefficient("np.interp").value, *table, **ends))
