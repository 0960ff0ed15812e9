"""Which axis of a result holds the states, where a batch has as many members as there are states.

The last axis should. Its length cannot confirm that, but the way in which it came about can.
"""

from collections.abc import Sequence
from enum import IntEnum

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedIncSubtensor, IncSubtensor

from pmpdae._problem.tracing.entries import shape_at


class Origin(IntEnum):
    """Where an axis comes from, in the order of its claim to be the axis of the states."""

    CAPTURED = 0  # from the values that the function captures
    LISTED_IN_TIME = 1  # from stacking functions of time
    COMPUTED = 2  # from stacking or mixing states
    ARGUMENT = 3  # from the vector of states itself


def origins(x: TensorVariable, arguments: Sequence[Variable]) -> list[Origin]:
    """The origin of each axis of x."""
    found = {each: [Origin.ARGUMENT] * each.type.ndim for each in arguments}
    stateful = {each for each in arguments if each.type.ndim}

    def of(y: Variable) -> list[Origin]:
        return found.get(y, [Origin.CAPTURED] * getattr(y.type, "ndim", 0))

    def merged(inputs: Sequence[Variable], ndim: int) -> list[Origin]:
        claims = [[Origin.CAPTURED] * ndim]
        for y in inputs:
            own = [
                Origin.CAPTURED if k == 1 else o for o, k in zip(of(y), y.type.shape, strict=True)
            ]
            claims.append([Origin.CAPTURED] * (ndim - len(own)) + own)
        return [max(each) for each in zip(*claims, strict=True)]

    for node in toposort([x]):
        if not any(each in found for each in node.inputs):
            continue
        mixed = [each for each in node.inputs if each in stateful]
        stateful.update(node.outputs if mixed else ())
        listed = Origin.COMPUTED if mixed else Origin.LISTED_IN_TIME
        for y in node.outputs:
            ndim = getattr(y.type, "ndim", 0)
            match node.op:
                case Elemwise():
                    found[y] = merged(node.inputs, ndim)
                case SpecifyShape() | Alloc():
                    found[y] = merged(node.inputs[:1], ndim)
                case DimShuffle(new_order=order):
                    inner = of(node.inputs[0])
                    found[y] = [Origin.CAPTURED if k == "x" else inner[k] for k in order]
                case Join(axis=axis):
                    found[y] = merged(node.inputs, ndim)
                    found[y][axis] = listed
                case MakeVector():
                    found[y] = [listed]
                case IncSubtensor(idx_list=index) | AdvancedIncSubtensor(idx_list=index):
                    found[y] = [
                        max(origin, listed)
                        if k < len(index) and index[k] != slice(None)
                        else origin
                        for k, origin in enumerate(of(node.inputs[0]))
                    ]
                case _:
                    vector = any(getattr(each.type, "ndim", 0) for each in mixed)
                    found[y] = [Origin.COMPUTED if vector else Origin.CAPTURED] * ndim
    return of(x)


def is_batch(x: TensorVariable, arguments: Sequence[Variable]) -> bool:
    """Whether no axis of x can be that of the states."""
    return max(origins(x, arguments)) < Origin.COMPUTED


def require_states_last(call: str, x: TensorVariable, arguments: Sequence[Variable]) -> None:
    if x.ndim < 2:
        return
    *leading, last = origins(x, arguments)
    rivals = [axis for axis, origin in enumerate(leading) if origin > last]
    shape = shape_at(x, arguments) if rivals else ()
    for axis in rivals:
        if shape[axis] != 1 and (shape[axis] == shape[-1] or None in (shape[axis], shape[-1])):
            raise ValueError(
                f"{call} has shape {shape}, where the last axis should hold one system's entries "
                f"and the others a batch, but axis {axis} looks more like those entries. Return a "
                "list with one item for each entry, or use pt.stack(items, axis=-1), or give the "
                "batch its axis as in rates[:, None] * u."
            )
