"""The integrals of an integrand over each element, summed into their places in the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import sizes
from pmpdae._graphs.operator import Operator, Pattern, from_pattern
from pmpdae._types import Floats
from pmpdae.fem._integrand import Derivative, Integrand, product

type Integers = NDArray[np.int64]

_ABSENT = Derivative((), np.ones((1, 1, 1)))  # what a form has in place of a function it lacks


class Block(NamedTuple):
    """The local test and trial functions that a term couples."""

    test: tuple[int, ...]
    trial: tuple[int, ...]


@dataclass(frozen=True)
class Term:
    """All of an integrand that lies in one block, and has the same tensors."""

    block: Block
    tensors: tuple[TensorVariable, ...]
    numbers: Floats  # (pairs of local functions, points, elements)

    @property
    def is_uniform(self) -> bool:
        return all(each.type.shape[-2:] == (1, 1) for each in self.tensors)

    def integrals(self, dx: Floats) -> TensorVariable:
        """Of shape (..., pairs, elements). Only what varies in an element is summed over it."""
        inside = [each for each in self.tensors if each.type.shape[-2] != 1]
        outside = [each for each in self.tensors if each.type.shape[-2] == 1]
        if not inside:
            integrals = pt.constant((self.numbers * dx).sum(1))
        elif self.numbers.shape[1] == 1:
            integrals = self.numbers[:, 0] * (dx * product(inside)).sum(-2, keepdims=True)
        else:
            integrals = (self.numbers * (dx * product(inside))[..., None, :, :]).sum(-2)
        return product([*outside, integrals])


def _terms(integrand: Integrand) -> list[Term]:
    found: dict[tuple[Block, tuple[TensorVariable, ...]], Floats] = {}
    for pair, coefficient in integrand.nonzero.items():
        if not np.isfinite(coefficient.numbers).all():
            raise ValueError(
                "The form is NaN or infinite at some quadrature points. Look for a division by "
                "zero, or the root or logarithm of a negative number."
            )
        test = pair.test or _ABSENT
        trial = pair.trial or _ABSENT
        numbers = coefficient.numbers * test.values[:, None] * trial.values
        key = Block(test.functions, trial.functions), coefficient.tensors
        found[key] = found.get(key, 0.0) + numbers.reshape(-1, *numbers.shape[2:])
    return [Term(block, tensors, numbers) for (block, tensors), numbers in found.items()]


def _summed(
    terms: Sequence[Term], dx: Floats, places: dict[Block, Integers], size: int
) -> TensorVariable:
    """The vector into whose places, of shape (pairs, elements), the terms' integrals are added."""

    def uniform_parts() -> Iterator[TensorVariable]:
        vectors: dict[tuple[TensorVariable, ...], Floats] = {}
        for term in terms:
            if term.is_uniform:
                integrals = (term.numbers * dx).sum(1)
                vector = np.bincount(places[term.block].ravel(), integrals.ravel(), size)
                vectors[term.tensors] = vectors.get(term.tensors, 0.0) + vector
        for tensors, vector in vectors.items():
            yield product([*(each[..., 0] for each in tensors), pt.constant(vector)])

    def varying_parts() -> Iterator[TensorVariable]:
        for block, index in places.items():
            own = [each for each in terms if each.block == block and not each.is_uniform]
            if own:
                local = _total([each.integrals(dx) for each in own])
                yield pt.zeros((*sizes(local)[:-2], size), "float64")[..., index].inc(local)

    return _total([*uniform_parts(), *varying_parts()] or [pt.constant(np.zeros(size))])


def _total(parts: Sequence[TensorVariable]) -> TensorVariable:
    return sum(parts[1:], parts[0])


def scalar(integrand: Integrand, dx: Floats) -> TensorVariable:
    parts = [each.integrals(dx).sum((-2, -1)) for each in _terms(integrand)]
    return _total(parts or [pt.constant(np.float64(0))])


def vector(integrand: Integrand, dx: Floats, dofs: Integers, size: int) -> TensorVariable:
    """`dofs` has the global number of each local function on each element."""
    terms = _terms(integrand)
    return _summed(terms, dx, {x.block: dofs[list(x.block.test)] for x in terms}, size)


def matrix(
    integrand: Integrand, dx: Floats, rows: Integers, columns: Integers, shape: tuple[int, int]
) -> Operator:
    """`rows` and `columns` are as `dofs` for a vector."""
    terms = _terms(integrand)
    flat: dict[Block, Integers] = {}
    reached = [np.empty(0, np.int64)]
    for term in terms:
        test, trial = map(list, term.block)
        flat[term.block] = (rows[test, None] * shape[1] + columns[trial]).reshape(-1, dx.shape[1])
        nonzero = np.broadcast_to(term.numbers.any(1), flat[term.block].shape)
        reached.append(flat[term.block][nonzero])
    pattern = Pattern(shape, np.unique(np.concatenate(reached)))
    # What is zero whatever the tensors stays out of the pattern, and may be added anywhere.
    last = pattern.places.size - 1
    if last < 0:
        return from_pattern(pattern, pt.constant(np.empty(0)))
    places = {block: np.searchsorted(pattern.places, x).clip(max=last) for block, x in flat.items()}
    return from_pattern(pattern, _summed(terms, dx, places, last + 1))
