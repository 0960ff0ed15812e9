"""The forward derivative of a solve, which PyTensor asks for as the pullback of its adjoint."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import sizes
from pmpdae._kernels.contract import SHARED


class _NoSecondDerivative:
    """The reason for a null gradient. PyTensor reads it only if that gradient is needed, and PyMC
    knows a missing Hessian by this error."""

    def __str__(self) -> NoReturn:
        raise NotImplementedError("pmpdae gives first derivatives of a solve, but no second ones.")


def second_derivative() -> Variable:
    return NullType(_NoSecondDerivative())()


def tangent(
    adjoint: Callable[..., Sequence[TensorVariable]],
    inputs: Sequence[TensorVariable],
    result: TensorVariable,
    tangents: Sequence[Variable],
) -> TensorVariable:
    """The change of a solve's result along the `tangents` of its real inputs.

    There is no forward loop for derivatives, so each time and state costs one adjoint.
    """
    members, times, width = sizes(result)
    # Each member needs gradients of its own, also of the inputs that all share.
    own = [pt.broadcast_to(x, (members, *sizes(x)[1:])) for x in inputs[SHARED:]]

    def entry(place: TensorVariable) -> TensorVariable:
        seed = pt.zeros((members, times, width), "float64")[:, place // width, place % width].set(1)
        bars = adjoint(*inputs[:SHARED], *own, seed)
        terms = [
            (bar * change).sum(axis=tuple(range(1, bar.ndim)))
            for bar, change in zip(bars, tangents, strict=True)
            if not isinstance(change.type, DisconnectedType)
        ]
        return pt.add(*terms)

    entries = pytensor.scan(entry, [pt.arange(times * width)], return_updates=False)
    return entries.T.reshape((members, times, width))
