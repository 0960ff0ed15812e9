"""The Ops that only move entries about, applied to arrays that hold anything in their place."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape

from pmpdae._types import Array, Storage

TAKING = (subtensor.Subtensor, subtensor.AdvancedSubtensor)
PUTTING = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
_JOINING = (basic.Join, basic.MakeVector)
_KEEPING = (SpecifyShape, TypeCastingOp, basic.ScalarFromTensor, basic.TensorFromScalar)
_RESHAPING = (Reshape, JoinDims, SplitDims, basic.Split, basic.ExtractDiag, Repeat)


def moved_inputs(node: Apply) -> int:
    """How many of the node's first inputs it rearranges. The others say how."""
    if isinstance(node.op, _JOINING):
        return len(node.inputs)
    return int(isinstance(node.op, (*TAKING, *_KEEPING, *_RESHAPING, DimShuffle, basic.Alloc)))


def is_product(node: Apply) -> bool:
    return isinstance(node.op.core_op if isinstance(node.op, Blockwise) else node.op, Dot)


def index_of(node: Apply, numbers: Sequence[Array]) -> tuple[Any, ...]:
    flat = [np.asarray(each)[()] for each in numbers]
    return tuple(subtensor.unflatten_index_variables(flat, node.op.idx_list))


def rearranged(node: Apply, x: Sequence[Array]) -> list[Array]:
    op = node.op
    if isinstance(op, _RESHAPING):
        storage: Storage = [[None] for _ in node.outputs]
        op.perform(node, list(x), storage)
        return [cell[0] for cell in storage]
    if isinstance(op, DimShuffle):
        moved = x[0].transpose(op.shuffle + op.drop)
        return [np.expand_dims(moved.reshape(moved.shape[: len(op.shuffle)]), op.augment)]
    if isinstance(op, TAKING):
        return [np.asarray(x[0][index_of(node, x[1:])], x[0].dtype)]
    if isinstance(op, basic.Alloc):
        return [np.broadcast_to(x[0], [int(each) for each in x[1:]])]
    if isinstance(op, _JOINING):
        return [np.concatenate(x, op.axis) if isinstance(op, basic.Join) else np.stack(x)]
    return [x[0]]


def put_places(
    node: Apply, shape: tuple[int, ...], given: tuple[int, ...], index: Sequence[Array]
) -> tuple[Array, Array]:
    """For a set or an increment: the flat places in the target, and of their values."""
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)[index_of(node, index)]
    sources = np.arange(np.prod(given, dtype=int)).reshape(given)
    sources = sources.reshape(given[max(len(given) - np.ndim(places), 0) :])
    return np.ravel(places), np.broadcast_to(sources, np.shape(places)).ravel()
