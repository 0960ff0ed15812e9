"""A tensor as a NumPy array of scalar symbols, and back.

NumPy computes on such an array through its entries' own operators, so whatever it does to them
ends in the graph. Where it needs a value, as to sort, the entry raises an error.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Nonzero
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.subtensor import AdvancedSubtensor

from pmpdae._graphs.arrays import is_symbolic
from pmpdae._graphs.evaluation import probe
from pmpdae._problem.tracing.watch import Watch, current

MOST_ENTRIES = 2_000  # each costs a node, and so does each operation on it
MOST_OPERATIONS = 30_000
TOO_LARGE = (
    "NumPy would take a large tensor entry by entry. Leave out np.array and np.asarray, write "
    "K @ u for K.dot(u) and pmpdae.Operator(S) @ u for a sparse S, or use pytensor.tensor."
)
_BOOLEAN = "NumPy cannot read a mask of symbols here. Use np.where(mask, a, b), or 1.0 * mask."


def shape_at(x: TensorVariable, arguments: Sequence[Variable]) -> tuple[int | None, ...]:
    """The static shape, completed from the present data and priors where they tell."""
    if None not in x.type.shape or any(None in each.type.shape for each in arguments):
        return tuple(x.type.shape)
    selections = [node.outputs[0] for node in toposort([x]) if _selects(node)]
    if not set(arguments).isdisjoint(ancestors(selections)):
        return tuple(x.type.shape)
    # NaN lies outside no table.
    at = {each: pt.constant(np.full(each.type.shape, np.nan)) for each in arguments}
    values = probe([graph_replace(x, at, strict=False)])
    return tuple(values[0].shape if values else x.type.shape)


def _selects(node: Apply) -> bool:
    """Whether the shape of the result may follow from values, as that of u[u > 0] does."""
    indices = node.inputs[1:] if isinstance(node.op, AdvancedSubtensor) else []
    return isinstance(node.op, Nonzero | Unique) or any(x.dtype == "bool" for x in indices)


def known_shape(x: TensorVariable) -> tuple[int, ...]:
    shape = shape_at(x, current().arguments)
    if None in shape:
        raise TypeError(f"A tensor has the unknown shape {shape}. Use pt.specify_shape on it.")
    return tuple(size or 0 for size in shape)


def take_apart(x: TensorVariable) -> NDArray[np.object_]:
    """The entries of x. They are read-only, since a change to them would not reach x."""
    watch, shape = current(), known_shape(x)
    if shape:
        watch.opened.append(x)
    if math.prod(shape) > MOST_ENTRIES or (shape and x.dtype == "bool"):
        watch.refusal = _BOOLEAN if x.dtype == "bool" else TOO_LARGE
        raise TypeError(watch.refusal)
    x = x if x.type.shape == shape else pt.specify_shape(x, shape)
    array = np.empty(shape, object)
    for place, index in enumerate(np.ndindex(shape)):
        array[index] = entry = x[index] if index else x
        if index:
            watch.entries[id(entry)] = x, place
    watch.adopt(array.flat)
    array.flags.writeable = False
    return array


def put_together(array: NDArray[np.object_], watch: Watch) -> TensorVariable:
    """The tensor with these scalar entries. What was done to all of them becomes one operation."""

    @cache
    def vector(items: tuple[TensorVariable, ...]) -> TensorVariable:
        first = items[0]
        if all(isinstance(each, Constant) for each in items):
            return pt.constant(np.array([each.data for each in items]))
        if all(each is first for each in items):
            return first[None]
        origins = [watch.entries.get(id(each), (None, 0)) for each in items]
        source, places = origins[0][0], [place for _, place in origins]
        if source is not None and all(each is source for each, _ in origins):
            whole = places == list(range(math.prod(source.type.shape)))
            return source.ravel() if whole else source.ravel()[np.array(places)]
        forms = {x.owner and (x.owner.op, len(x.owner.inputs), x.dtype) for x in items}
        if len(forms) == 1 and first.owner and isinstance(first.owner.op, Elemwise):
            columns = zip(*(each.owner.inputs for each in items), strict=True)
            return first.owner.op(*map(vector, columns))
        return pt.stack(items)

    items = tuple(map(as_operand, array.flat))
    flat = vector(items) if watch.opened else pt.stack(items)
    flat = flat if flat.type.shape == (array.size,) else pt.broadcast_to(flat, (array.size,))
    return flat if array.ndim == 1 else flat.reshape(array.shape)


def holds_scalars(array: NDArray[np.object_]) -> bool:
    return array.size > 0 and all(getattr(each, "ndim", 0) == 0 for each in array.flat)


def as_operand(value: object) -> TensorVariable:
    """The tensor for what NumPy would make of `value`. PyTensor would store 100 in one byte."""
    if isinstance(value, Variable):
        return pt.as_tensor(value)
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError("A masked array meets a symbol. Fill it first, as in array.filled(0).")
    if not is_symbolic(value):
        array = np.asarray(value)
        return pt.constant(array.astype(float) if array.dtype == object else array)
    if isinstance(value, np.ndarray) and holds_scalars(value):
        return put_together(value, current()) if value.ndim else as_operand(value.item())
    assert isinstance(value, list | tuple | np.ndarray)
    return pt.stack([as_operand(each) for each in value])
