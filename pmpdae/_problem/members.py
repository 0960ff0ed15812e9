"""One member's share of a batched f."""

from functools import cache
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape


def member_of(f: TensorVariable, arguments: list[Variable], index: list[Variable]) -> Any:
    """f[*index], with the indexing moved towards the captured values as far as it will go.

    Indexed at the end, each member would compute the whole batch, only to drop most of it.
    """
    moving = set(arguments)
    for node in toposort([f]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)

    @cache
    def take(x: Any, index: tuple[Any, ...]) -> Any:
        """`index` has one entry for each axis of x: a scalar, or None to keep the axis."""
        kept = [axis for axis, each in enumerate(index) if each is None]
        if len(kept) == x.ndim:
            return x
        match x.owner.op if x in moving and x.owner else None:
            case Elemwise() as op if len(x.owner.outputs) == 1:
                return op(*(take(each, index) for each in x.owner.inputs))
            case SpecifyShape():
                return pt.specify_shape(
                    take(x.owner.inputs[0], index), [x.type.shape[k] for k in kept]
                )
            case Join() as op if op.axis in kept:
                return pt.join(kept.index(op.axis), *(take(each, index) for each in x.owner.inputs))
            case DimShuffle() as op:
                source = dict(zip(op.new_order, index, strict=True))
                inner = tuple(source.get(axis) for axis in range(op.input_ndim))
                left = [axis for axis, each in enumerate(inner) if each is None]
                order = [op.new_order[axis] for axis in kept]
                order = [each if each == "x" else left.index(each) for each in order]
                return take(x.owner.inputs[0], inner).dimshuffle(order)
        pairs = zip(index, x.type.broadcastable, strict=True)
        return x[tuple(slice(None) if i is None else 0 if single else i for i, single in pairs)]

    return take(f, (*index, None))
