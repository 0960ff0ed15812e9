"""A small f as a graph of scalars, which runs without allocating.

On two states, the arrays of a tensor graph cost ten times its arithmetic.
"""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

MOST_SCALARS = 64  # in any one tensor
_FINITE = (
    *(ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Sqr, ps.Abs, ps.Sin, ps.Cos, ps.Tanh, ps.Cast),
    *(ps.Switch, ps.Second, ps.Maximum, ps.Minimum, ps.LogicalComparison, ps.AND, ps.OR),
)


def _symbols(array: Any) -> Any:
    """An object array of scalar variables, from one of those, of numbers, or a lone variable."""
    result = np.empty(np.shape(array), object)
    for index in np.ndindex(result.shape):
        item = array[index] if isinstance(array, np.ndarray) else array
        result[index] = item if isinstance(item, Variable) else ps.constant(np.asarray(item))
    return result


def _typed(array: Any, dtype: str) -> Any:
    """Scalars keep their own types, where a tensor's entries share one: booleans add up as `or`."""
    return _symbols(np.frompyfunc(lambda x: ps.cast(x, dtype), 1, 1)(_symbols(array)))


def _is_symbolic(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.hasobject


def _numbers(arrays: list[Any]) -> list[Any]:
    if any(map(_is_symbolic, arrays)):
        raise NotImplementedError("an index or a shape is not constant")
    return [each[()] if isinstance(each, np.ndarray) else each for each in arrays]


def _index(op: Any, arrays: list[Any]) -> Any:
    return subtensor.unflatten_index_variables(_numbers(arrays), op.idx_list)


def _apply(node: Apply, x: list[Any]) -> Any:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    dtype = node.outputs[0].dtype
    if isinstance(op, Dot):
        return np.matmul(*(_typed(each, dtype) for each in x))
    match node.op:
        case Elemwise(scalar_op=scalar_op) if len(node.outputs) == 1:
            return np.frompyfunc(scalar_op, len(x), 1)(*map(_symbols, x))
        case CAReduce(scalar_op=scalar_op, axis=axis) if x[0].size:
            axes = sorted(range(x[0].ndim) if axis is None else axis, reverse=True)
            combine = np.frompyfunc(scalar_op, 2, 1).reduce
            terms = _typed(x[0], dtype)
            return reduce(lambda array, each: _symbols(combine(array, each)), axes, terms)
        case DimShuffle():
            moved = x[0].transpose(op.shuffle + op.drop)
            return np.expand_dims(moved.reshape(moved.shape[: len(op.shuffle)]), op.augment)
        case subtensor.Subtensor() | subtensor.AdvancedSubtensor():
            return x[0][_index(op, x[1:])]
        case subtensor.IncSubtensor() | subtensor.AdvancedIncSubtensor():
            result = _symbols(x[0])
            places = np.arange(result.size).reshape(result.shape)[_index(op, x[2:])]
            for place, item in np.broadcast(places, _symbols(x[1])):
                result.flat[place] = item if op.set_instead_of_inc else result.flat[place] + item
            return result
        case basic.MakeVector():
            return np.stack([_symbols(each) for each in x])
        case basic.Join():
            return np.concatenate([_symbols(each) for each in x], op.axis)
        case basic.Alloc():
            return np.broadcast_to(x[0], _numbers(x[1:]))
        case Reshape():
            return x[0].reshape(*_numbers(x[1:]))
        case SpecifyShape():
            return x[0]
    raise NotImplementedError(op)


def unroll(inputs: list[Any], output: Any) -> tuple[list[list[Variable]], list[Variable]]:
    """The scalars of each input, and of the output. Raises NotImplementedError where it cannot."""
    values: dict[Variable, Any] = {}
    for each in inputs:
        static = each.type.shape
        if None in static or np.prod(static) > MOST_SCALARS or each.dtype != "float64":
            raise NotImplementedError("an input is large, of unknown size, or an index")
        values[each] = np.empty(static, object)
        values[each].flat = [ps.float64() for _ in range(values[each].size)]

    for node in toposort([output]):
        x = [each.data if isinstance(each, Constant) else values[each] for each in node.inputs]
        symbolic = any(map(_is_symbolic, x))
        if len(node.outputs) > 1:
            raise NotImplementedError(node.op)
        if symbolic and not isinstance(node.op, Shape | Shape_i):
            result = _typed(_apply(node, x), node.outputs[0].dtype)
        else:
            storage: list[list[Any]] = [[None]]
            node.op.perform(node, x, storage)
            result = storage[0][0]
        if np.size(result) > MOST_SCALARS:
            raise NotImplementedError("an intermediate tensor is large")
        values[node.outputs[0]] = result
    scalars = list(_typed(values[output], "float64").flat)
    if _guards_a_branch(scalars):
        raise NotImplementedError("only PyTensor's rewrites keep NaN out of such a gradient")
    return [list(values[each].flat) for each in inputs], _with_distinct_uses(scalars)


def _guards_a_branch(outputs: list[Variable]) -> bool:
    """Whether a switch may be hiding a value that is not finite, as of a root or a quotient."""
    switches = [node for node in toposort(outputs) if isinstance(node.op, ps.Switch)]
    branches = [x for node in switches for x in node.inputs[1:]]
    return not all(isinstance(node.op, _FINITE) for node in toposort(branches))


def _with_distinct_uses(outputs: list[Variable]) -> list[Variable]:
    """Pass repeated arguments, and the outputs, through an identity of their own.

    PyTensor's scalar gradient of x * x misses a factor, and the cotangent given for an output
    hides what other outputs would add to it.
    """
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(each, each) for each in node.inputs]
        inputs = [ps.identity(x) if x in inputs[:k] else x for k, x in enumerate(inputs)]
        new[node.outputs[0]] = node.op(*inputs)
    return [ps.identity(new.get(each, each)) for each in outputs]
