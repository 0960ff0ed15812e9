"""The right-hand side f, split into a form to compile and the numbers to run it on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._kernels.source import DATA, INTEGERS, PARAMETERS, Form, is_printable
from pmpdae._problem.arrays import sizes
from pmpdae._problem.evaluation import fold, unknowns
from pmpdae._problem.hoisting import Hoisted
from pmpdae._problem.members import member_of
from pmpdae._problem.unrolling import unroll

MOST_UNROLLED_STATES = 12


@dataclass(frozen=True, eq=False)
class Force:
    """A `Form`, and its numbers as three vectors that may have batch dimensions."""

    form: Form | None
    integers: TensorVariable
    parameters: TensorVariable
    data: TensorVariable


def no_force() -> Force:
    return Force(None, _join([], "int64"), _join([], "float64"), _join([], "float64"))


def split_force(t: TensorVariable, u: TensorVariable, f: TensorVariable) -> Force:
    """Part the graph `f` of shape (*batch, n). All members of a batch run the same form."""
    batch = sizes(f)[:-1]
    if not all(isinstance(size, int) for size in batch):
        raise ValueError(
            f"f has the unknown batch shape {f.type.shape[:-1]}. Use pt.specify_shape."
        )
    members = {pt.lscalar(): pt.constant(each) for each in np.indices(batch)}
    f = member_of(f, [t, u], list(members))
    hoisted, graph = _unrolled(t, u, f) or _general(t, u, f)
    unrolled = graph.inputs[0].type != t.type

    groups, shapes = [], []
    for slot, x in zip(hoisted.slots, hoisted.captured, strict=True):
        inferred = set(unknowns([x])) - set(members)
        groups.append(INTEGERS if x.dtype == "int64" else PARAMETERS if inferred else DATA)
        shapes.append(sizes(x if None in slot.type.shape else slot))
    slots = [(group, len(shape)) for group, shape in zip(groups, shapes, strict=True)]
    if unrolled:
        counts = [math.prod(shape) for shape in shapes]
        slots = [(group, 0) for group in np.repeat(groups, counts).tolist()]

    vectors = []
    for group, dtype in (INTEGERS, "int64"), (PARAMETERS, "float64"), (DATA, "float64"):
        own = [x for x, each in zip(hoisted.captured, groups, strict=True) if each == group]
        header = [_header(groups, shapes)] if group == INTEGERS and not unrolled else []
        vector = _join(header + own, dtype)
        if not set(members).isdisjoint(ancestors([vector])):
            vector = vectorize_graph(vector, members)
        vectors.append(fold(vector))
    if batch and all(each.ndim == 1 for each in vectors):  # the members differ in nothing
        vectors[2] = pt.broadcast_to(vectors[2], (*batch, *sizes(vectors[2])))
    uses_state = hoisted.arguments[1] in ancestors([hoisted.output])
    return Force(Form(graph, tuple(slots), unrolled, uses_state), *vectors)


def _general(t: Variable, u: Variable, f: Variable) -> tuple[Hoisted, FrozenFunctionGraph]:
    hoisted = Hoisted([t, u], f, static=False)
    inputs = [*hoisted.arguments, *hoisted.slots]
    return hoisted, FrozenFunctionGraph.from_io(inputs, [hoisted.output])


def _unrolled(t: Variable, u: Variable, f: Variable) -> tuple[Hoisted, FrozenFunctionGraph] | None:
    if u.type.shape[0] > MOST_UNROLLED_STATES:
        return None
    hoisted = Hoisted([t, u], f, static=True)
    try:
        groups, outputs = unroll([*hoisted.arguments, *hoisted.slots], hoisted.output)
    except (NotImplementedError, IndexError):
        return None
    inputs = [scalar for group in groups for scalar in group]
    if not is_printable(inputs, outputs):
        return None
    return hoisted, FrozenFunctionGraph.from_io(inputs, outputs)


def _header(groups: list[int], shapes: list[list[Any]]) -> TensorVariable:
    """For each slot: where it starts and stops in its vector, and its shape."""
    ends: dict[int, Any] = {PARAMETERS: 0, DATA: 0, INTEGERS: sum(2 + len(x) for x in shapes)}
    entries = []
    for group, shape in zip(groups, shapes, strict=True):
        start = ends[group]
        ends[group] = start + math.prod(shape)
        entries += [start, ends[group], *shape]
    return _join([pt.as_tensor(each, dtype="int64") for each in entries], "int64")


def _join(tensors: Sequence[TensorVariable], dtype: str) -> TensorVariable:
    if not tensors:
        return pt.constant(np.empty(0, dtype))
    flat = [x.ravel() if x.ndim > 1 else pt.atleast_1d(x) for x in tensors]
    return fold(pt.concatenate([fold(each.astype(dtype)) for each in flat]))
