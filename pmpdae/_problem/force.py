"""The right-hand side f, split into a form to compile and the numbers to run it on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._kernels.source import DATA, INTEGERS, PARAMETERS, Form, is_printable
from pmpdae._problem.arrays import batch_shape, sizes
from pmpdae._problem.evaluation import fold, unknowns
from pmpdae._problem.hoisting import Hoisted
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
    """Part the graph `f` of shape (*batch, n)."""
    outer: dict[Variable, Any] = {}
    if f.ndim > 1:
        # Each member of the batch runs the same form. Rewrites move its index onto the captured
        # values, so that it computes no other member's share.
        whole = Hoisted([t, u], f, static=True)
        batch = batch_shape([f], [1])
        index = [pt.lscalar() for _ in batch]
        grid = pt.ogrid[tuple(slice(size) for size in batch)]
        outer = dict(zip(index, grid if len(batch) > 1 else [pt.arange(batch[0])], strict=True))
        f = rewrite_graph(whole.output[tuple(index)], include=("canonicalize", "specialize"))
        f = graph_replace(f, list(zip(whole.slots, whole.captured, strict=True)), strict=False)
        t, u = whole.arguments

    hoisted, graph = _unrolled(t, u, f) or _general(t, u, f)
    captured = hoisted.captured
    groups = [
        INTEGERS if x.dtype == "int64" else PARAMETERS if set(unknowns([x])) - set(outer) else DATA
        for x in captured
    ]
    shapes = [
        sizes(slot if None not in slot.type.shape else x)
        for slot, x in zip(hoisted.slots, captured, strict=True)
    ]
    unrolled = graph.inputs[0].type != t.type
    if unrolled:
        slots = [
            (group, 0)
            for group, x in zip(groups, shapes, strict=True)
            for _ in range(int(np.prod(x)))
        ]
        header = []
    else:
        slots = [(group, len(shape)) for group, shape in zip(groups, shapes, strict=True)]
        header = [_header(groups, shapes)]

    vectors = []
    for group, dtype in (INTEGERS, "int64"), (PARAMETERS, "float64"), (DATA, "float64"):
        own = [x for x, each in zip(captured, groups, strict=True) if each == group]
        vector = _join(header + own if group == INTEGERS else own, dtype)
        if set(outer) & set(ancestors([vector])):
            vector = vectorize_graph(vector, outer)
        vectors.append(fold(vector))
    if outer and all(each.ndim == 1 for each in vectors):  # the members differ in nothing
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
        ends[group] = start + np.prod(np.array([1, *shape], object))
        entries += [start, ends[group], *shape]
    return _join([pt.as_tensor(each, dtype="int64") for each in entries], "int64")


def _join(tensors: Sequence[TensorVariable], dtype: str) -> TensorVariable:
    if not tensors:
        return pt.constant(np.empty(0, dtype))
    return fold(pt.concatenate([fold(each.astype(dtype).ravel()) for each in tensors]))
