"""One member's share of a batched f."""

from collections.abc import Sequence
from functools import cache

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable, subtensor
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pmpdae._graphs.lookup import Lookup

# For each axis of a tensor: a scalar, or None to keep the axis.
type Index = tuple[Variable | None, ...]
# For each axis of an output that an Op merely carries along: the (input, axis) that it comes from.
type Carried = dict[int, list[tuple[int, int]]]


def member_of(
    f: TensorVariable, arguments: Sequence[Variable], index: Sequence[Variable]
) -> TensorVariable:
    """f[*index], with the indexing moved towards the captured values as far as it will go.

    Indexed at the end, each member would compute the whole batch only to drop most of it, and cut
    its steps at the switches of all the others.
    """
    moving = set(arguments)
    for node in toposort([f]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)

    @cache
    def take(x: TensorVariable, index: Index) -> TensorVariable:
        kept = [axis for axis, each in enumerate(index) if each is None]
        if len(kept) == len(index):
            return x
        match x.owner.op if x in moving and x.owner else None:
            case None:
                return _indexed(x, index)
            case Elemwise() as op if len(x.owner.outputs) == 1:
                return op(*(take(each, index) for each in x.owner.inputs))
            case SpecifyShape():
                shape = [x.type.shape[k] for k in kept]
                return pt.specify_shape(take(x.owner.inputs[0], index), shape)
            case Alloc():
                value = x.owner.inputs[0]
                value = take(value, index[x.ndim - value.ndim :])
                return pt.broadcast_to(value, [x.owner.inputs[1 + k] for k in kept])
            case Join() as op if op.axis in kept:
                return pt.join(kept.index(op.axis), *(take(each, index) for each in x.owner.inputs))
            case DimShuffle() as op:
                source = dict(zip(op.new_order, index, strict=True))
                inner = tuple(source.get(axis) for axis in range(op.input_ndim))
                left = [axis for axis, each in enumerate(inner) if each is None]
                order = [op.new_order[axis] for axis in kept]
                order = [each if each == "x" else left.index(each) for each in order]
                return take(x.owner.inputs[0], inner).dimshuffle(order)
        return _indexed(narrowed(x, index), index)

    def narrowed(x: TensorVariable, index: Index) -> TensorVariable:
        """x with length 1 on each indexed axis that its Op carries along."""
        inputs = list(x.owner.inputs)
        picks: dict[int, dict[int, Variable]] = {}
        for axis, sources in _carried(x.owner, x.index).items():
            for position, own in sources if index[axis] is not None else ():
                picks.setdefault(position, {})[own] = index[axis]
        for position, pick in picks.items():
            inner = tuple(map(pick.get, range(inputs[position].ndim)))
            inputs[position] = pt.expand_dims(take(inputs[position], inner), sorted(pick))
        return x.owner.op.make_node(*inputs).outputs[x.index] if picks else x

    return take(f, (*index, *[None] * (f.ndim - len(index))))


def _indexed(x: TensorVariable, index: Index) -> TensorVariable:
    pairs = zip(index, x.type.broadcastable, strict=True)
    return x[tuple(slice(None) if i is None else 0 if single else i for i, single in pairs)]


def _carried(node: Apply, output: int) -> Carried:
    op, ndim = node.op, node.outputs[output].ndim
    match op.core_op if isinstance(op, Blockwise) else op:
        case Dot():
            batch = {k: [(0, k), (1, k)] for k in range(ndim - 2)}
            return batch | {ndim - 2: [(0, ndim - 2)], ndim - 1: [(1, ndim - 1)]}
    match op:
        case Blockwise():
            inputs = range(len(node.inputs))
            return {k: [(j, k) for j in inputs] for k in range(op.batch_ndim(node))}
        case CAReduce(axis=axes) if axes is not None:
            left = [k for k in range(node.inputs[0].ndim) if k not in axes]
            return {axis: [(0, k)] for axis, k in enumerate(left)}
        case CumOp(axis=axis):
            return {k: [(0, k)] for k in range(ndim) if k != axis}
        case Lookup():
            times = node.inputs[2].ndim
            columns = {times: [(1, 1)]} if ndim > times else {}
            return {k: [(2, k)] for k in range(times)} | columns
        case subtensor.Subtensor() | subtensor.AdvancedSubtensor():
            return _carried_by_indexing(node, 1)
        case subtensor.IncSubtensor() | subtensor.AdvancedIncSubtensor():
            x, y = node.inputs[:2]
            part = x[subtensor.unflatten_index_variables(node.inputs[2:], op.idx_list)]
            missing = part.ndim - y.ndim
            return {
                own: [(0, own), *([(1, axis - missing)] if axis >= missing else [])]
                for axis, ((position, own), *_) in _carried_by_indexing(node, 2).items()
                if position == 0
            }
    return {}


def _carried_by_indexing(node: Apply, first: int) -> Carried:
    """For the indexed part of the first input. The indices are the inputs from `first` on."""
    indices = subtensor.unflatten_index_variables(node.inputs[first:], node.op.idx_list)
    indices = [*indices, *[slice(None)] * (node.inputs[0].ndim - len(indices))]
    places = [k for k, each in enumerate(indices) if not isinstance(each, slice)]
    arrays = [(j, x) for j, x in enumerate(node.inputs) if j >= first and _is_array(x)]
    if any(x.dtype == "bool" for _, x in arrays):
        return {}
    axes = [[(0, k)] if x == slice(None) else [] for k, x in enumerate(indices) if k not in places]
    if arrays:
        # As in NumPy, the index arrays' axes take their place, or go first if they are apart.
        ndim = max(x.ndim for _, x in arrays)
        start = places[0] if places[-1] - places[0] < len(places) else 0
        axes[start:start] = [
            [(j, x.ndim - back) for j, x in arrays if x.ndim >= back] for back in range(ndim, 0, -1)
        ]
    return {axis: sources for axis, sources in enumerate(axes) if sources}


def _is_array(x: Variable) -> bool:
    return isinstance(x, TensorVariable) and x.ndim > 0
