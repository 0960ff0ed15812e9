"""Integrands as the entries of NumPy's own arrays of objects, and back.

Each entry knows its quadrature point, and only notes what is done to it. Whatever NumPy then does
with the array can be read off the result: if every point has been treated alike, and from its own
values alone, that is one operation on whole integrands. Anything else is refused.
"""

import math
from collections.abc import Sequence
from contextvars import ContextVar
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pmpdae._types import Array
from pmpdae.fem._integrand import Integrand, Unreadable, applied

type Objects = NDArray[np.object_]

# The numbers of elements and of points in each, while a form runs.
GRID: ContextVar[tuple[int, int]] = ContextVar("grid")

NOT_POINTWISE = (
    "The form mixes the values of different elements or quadrature points, or treats some of them "
    "apart. Use np.where for regions. Compute means and the like outside the form, and pass them "
    "as fields; name a field in `batched` if its first axis is a batch."
)


class Entry:
    """A ufunc of other entries and numbers. Without one, the operands are (integrand, point).

    The point is None for what is the same everywhere.
    """

    __slots__ = ("operands", "ufunc")

    def __init__(self, ufunc: np.ufunc | None, operands: tuple[Any, ...]) -> None:
        self.ufunc = ufunc
        self.operands = operands


def on_points(values: Array) -> Integrand:
    """For numbers in scikit-fem's order of the axes, (elements, points)."""
    values = values.T
    if np.all(values == values[:1]):
        values = values[:1]
    return Integrand.of(np.ascontiguousarray(values))


def spread(integrands: Objects, grid: tuple[int, int] | None, kind: type[Entry]) -> Objects:
    """An entry for each integrand at each point of `grid`, or one for each if there is no grid."""
    points = [None] if grid is None else range(math.prod(grid))
    entries = [kind(None, (each, point)) for each in integrands.flat for point in points]
    shape = integrands.shape if grid is None else (*integrands.shape[:-2], *grid)
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def gathered(entries: Objects, grid: tuple[int, int] | None) -> Objects:
    """The inverse of `spread`, after NumPy has worked on the entries."""
    shape = entries.shape if grid is None else (*entries.shape[:-2], 1, 1)
    columns = entries.reshape(math.prod(shape), -1).tolist()
    integrands = [_integrand(each, grid) for each in columns]
    return np.fromiter(integrands, object, len(integrands)).reshape(shape)


def _integrand(column: Sequence[Any], grid: tuple[int, int] | None) -> Integrand:
    """The integrand that has these entries at the points."""
    first = column[0]
    if not isinstance(first, Entry):
        return _captured(column)
    if not all(isinstance(each, Entry) and each.ufunc is first.ufunc for each in column):
        raise Unreadable(NOT_POINTWISE)
    operands = list(zip(*(each.operands for each in column), strict=True))
    if first.ufunc is not None:
        return applied(first.ufunc, *(_integrand(each, grid) for each in operands))
    integrands, points = operands
    nowhere = set(points) == {None}
    in_place = grid is not None and points == tuple(range(len(points)))
    if len(set(integrands)) > 1 or not (nowhere or in_place):
        raise Unreadable(NOT_POINTWISE)
    return integrands[0]


def _captured(column: Sequence[Any]) -> Integrand:
    first = column[0]
    if isinstance(first, TensorVariable):
        if first.ndim or any(each is not first for each in column):
            raise Unreadable(NOT_POINTWISE)
        return Integrand.of(first[None, None])
    if not all(issubclass(kind, Real | np.bool_) for kind in set(map(type, column))):
        raise Unreadable(NOT_POINTWISE)
    values = np.array(column)
    if np.all(values == first):
        return Integrand.of(values[0])
    if values.size != math.prod(GRID.get()):
        raise Unreadable(NOT_POINTWISE)
    return on_points(values.reshape(GRID.get()))
