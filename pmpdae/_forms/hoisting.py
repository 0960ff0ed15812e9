"""Move everything that does not depend on (t, u) out of a function's graph.

What remains is its bare form. That is computed in the time loop, and compiled once for all numbers
and meshes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import batched

import numpy as np
import pytensor.scalar as ps
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pmpdae._forms.form import (
    DATA,
    INTEGERS,
    MODES,
    MOST_SCALARS,
    PARAMETERS,
    STATE,
    TIME,
    Form,
    Slot,
)
from pmpdae._graphs.arrays import Size, batch_shape, sizes
from pmpdae._graphs.entries import is_product
from pmpdae._graphs.evaluation import evaluate, fold, is_fixed, is_random, unknowns
from pmpdae._kernels.contract import COUNTS

MOST_JOINED = 16  # PyTensor's rewrites fail on an Op of more than 32 operands
SMALL = 4  # sizes and indices up to this belong to any form, and not to the mesh


@dataclass(frozen=True)
class Span:
    """The place of a tensor among the modes."""

    start: Size
    shape: Sequence[Size]


class Store:
    """The numbers that a problem's forms share, on their way into three vectors.

    Those with a place that is known at compile time come first.
    """

    def __init__(
        self,
        t: TensorVariable,
        u: TensorVariable,
        modes: Mapping[Variable, Span],
        members: Sequence[Variable],
    ) -> None:
        self.t, self.u, self.modes, self.members = t, u, modes, members
        self._fixed: dict[int, list[TensorVariable]] = {PARAMETERS: [], DATA: [], INTEGERS: []}
        self._loose: list[tuple[int, TensorVariable | Span]] = []
        self._known: dict[tuple[Variable, str, bool], Slot] = {}
        self._used = {PARAMETERS: 0, DATA: 0, INTEGERS: COUNTS}

    def form(
        self, output: TensorVariable, *, small: bool, state: TensorVariable | None = None
    ) -> Form:
        """`state` is its vector argument, if that is not u."""
        hoisted = _Hoisted(self, output, small, self.u if state is None else state)
        inputs = [*hoisted.arguments, *hoisted.slots]
        used = set(ancestors([hoisted.output]))
        reads = {kind for kind, x in zip((TIME, STATE), inputs, strict=False) if x in used}
        reads |= {slot.vector for slot in hoisted.slots.values()}
        graph = FrozenFunctionGraph.from_io(inputs, [hoisted.output])
        return Form(graph, tuple(hoisted.slots.values()), small, frozenset(reads))

    def slot(self, outer: TensorVariable, value: TensorVariable, placeholder: Variable) -> Slot:
        shape = placeholder.type.shape
        fixed = None not in shape and math.prod(shape) <= MOST_SCALARS
        key = outer, value.dtype, fixed
        # Equal small constants may be one object, which must not change a form.
        if key not in self._known or (isinstance(outer, Constant) and np.size(outer.data) <= SMALL):
            self._known[key] = self._place(outer, value, math.prod(shape) if fixed else None)
        return self._known[key]

    def _place(self, outer: Variable, value: TensorVariable, size: int | None) -> Slot:
        if span := self.modes.get(outer):
            if size is not None and isinstance(span.start, int):
                return Slot(MODES, span.start, 0)
            return self._loosely(MODES, span, len(span.shape))
        inferred = set(unknowns([value])) - set(self.members)
        vector = INTEGERS if value.dtype == "int64" else PARAMETERS if inferred else DATA
        if size is None or vector == INTEGERS:
            return self._loosely(vector, value, value.ndim)
        self._fixed[vector].append(value)
        self._used[vector] += size
        return Slot(vector, self._used[vector] - size, 0)

    def _loosely(self, vector: int, value: TensorVariable | Span, ndim: int) -> Slot:
        self._loose.append((vector, value))
        self._used[INTEGERS] += 2 + ndim
        return Slot(vector, None, self._used[INTEGERS] - 2 - ndim)

    def vector(self, which: int, counts: Sequence[Size] = ()) -> list[TensorVariable]:
        """The pieces of one of the three, for one member. The integers start with `counts`."""
        own = [x for each, x in self._loose if each == which and not isinstance(x, Span)]
        if which != INTEGERS:
            return _flat([*self._fixed[which], *own], "float64")
        ends: dict[int, Size] = dict(self._used)
        header = list(counts)
        for vector, x in self._loose:
            start, shape = (x.start, x.shape) if isinstance(x, Span) else (ends[vector], sizes(x))
            ends[vector] = start + math.prod(shape)
            header += [start, ends[vector], *shape]
        if all(isinstance(each, int) for each in header):
            return _flat([pt.constant(np.array(header, "int64")), *own], "int64")
        return _flat([*(pt.as_tensor(each, dtype="int64") for each in header), *own], "int64")


def _flat(tensors: Sequence[TensorVariable], dtype: str) -> list[TensorVariable]:
    if not tensors:
        return [pt.constant(np.empty(0, dtype))]
    flat = [x.ravel() if x.ndim > 1 else pt.atleast_1d(x) for x in tensors]
    return [fold(each.astype(dtype)) for each in flat]


def join(pieces: Sequence[TensorVariable]) -> TensorVariable:
    """Along their last axis. Pieces that lack the batch's axes are repeated over it."""
    if len(pieces) > MOST_JOINED:
        return join([join(group) for group in batched(pieces, MOST_JOINED)])
    if any(each.ndim > 1 for each in pieces):
        batch = batch_shape(pieces, [1] * len(pieces))
        pieces = [pt.broadcast_to(each, (*batch, sizes(each)[-1])) for each in pieces]
    return fold(pt.concatenate(list(pieces), axis=-1))


class _Hoisted:
    """`output` rebuilt on new `arguments`, and on `slots` that stand for what it captures.

    If `small`, shapes, constant indices and the zeros of matrices stay in the graph.
    """

    def __init__(
        self, store: Store, output: TensorVariable, small: bool, state: TensorVariable
    ) -> None:
        self.store, self.small = store, small
        self.slots: dict[TensorVariable, Slot] = {}
        self.arguments = [self._placeholder(each, each.dtype) for each in (store.t, state)]
        self._known: dict[tuple[Variable, str], TensorVariable] = {}
        inner = dict(zip((store.t, state), self.arguments, strict=True))
        inner |= {x: self._slot(x, "float64") for x in ancestors([output]) if x in store.modes}
        for node in toposort([output]):
            if any(each in inner for each in node.inputs):
                inputs = [
                    inner[each] if each in inner else self._capture(node, position)
                    for position, each in enumerate(node.inputs)
                ]
                inner.update(zip(node.outputs, rebuild(node, inputs), strict=True))
        self.output = inner[output] if output in inner else self._slot(output, "float64")

    def _placeholder(self, like: TensorVariable, dtype: str) -> TensorVariable:
        keep = [self.small or (size or 0) <= SMALL for size in like.type.shape]
        shape = [size if kept else None for size, kept in zip(like.type.shape, keep, strict=True)]
        return pt.tensor(dtype=dtype, shape=shape)

    def _slot(self, outer: TensorVariable, dtype: str) -> TensorVariable:
        if (outer, dtype) not in self._known or isinstance(outer, Constant):
            value = fold(outer.astype(dtype))
            placeholder = self._known[outer, dtype] = self._placeholder(value, dtype)
            self.slots[placeholder] = self.store.slot(outer, value, placeholder)
        return self._known[outer, dtype]

    def _capture(self, node: Apply, position: int) -> Variable:
        outer = node.inputs[position]
        if isinstance(outer.type, pytensor.sparse.SparseTensorType):
            parts = pytensor.sparse.csm_properties(outer)
            data = self._slot(parts[0], "float64")
            indices = [self._slot(part, "int64").astype("int32") for part in parts[1:]]
            return pytensor.sparse.CSM(outer.type.format)(data, *indices)
        if not isinstance(outer.type, pt.TensorType | ps.ScalarType):
            if not isinstance(outer, Constant):
                raise TypeError(f"f passes a {outer.type} to {node.op}, which is not supported.")
            return outer

        tensor = pt.as_tensor(outer)
        elementwise = isinstance(node.op, Elemwise)
        real = tensor.dtype.startswith("float") or (
            elementwise and node.outputs[0].dtype.startswith("float") and tensor.dtype != "bool"
        )
        if is_fixed(tensor):
            value = evaluate([tensor])[0]
            exponent = elementwise and isinstance(node.op.scalar_op, ps.Pow) and position == 1
            small = value.size <= SMALL and np.all(np.abs(value.astype(float)) <= SMALL)
            known = self.small and value.size <= MOST_SCALARS
            if (exponent and value.size == 1) or (not real and (known or small)):
                return outer if isinstance(outer, Constant) else outer.type.make_constant(value[()])
        inner = self._slot(tensor, "float64" if real else "int64")
        inner = inner if real else inner.astype(tensor.dtype)
        if self.small and is_product(node) and is_fixed(tensor) and value.size <= MOST_SCALARS:
            inner = inner if value.all() else inner * (value != 0).astype(inner.dtype)
        return pt.scalar_from_tensor(inner) if isinstance(outer.type, ps.ScalarType) else inner


def rebuild(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """The node's outputs, for inputs whose types may say less."""
    if is_random(node.outputs[-1]):
        raise TypeError("f draws random numbers. Create the variable in the model, outside f.")
    if isinstance(node.op, HasInnerGraph):  # its inputs must keep their very types
        inputs = [
            pt.specify_shape(new.astype(old.dtype), old.type.shape)
            if isinstance(old.type, pt.TensorType)
            else new
            for old, new in zip(node.inputs, inputs, strict=True)
        ]
    outputs = node.op.make_node(*inputs).outputs
    return [
        pt.specify_broadcastable(new, *np.flatnonzero(old.type.broadcastable))
        if isinstance(old.type, pt.TensorType) and old.type.broadcastable != new.type.broadcastable
        else new
        for old, new in zip(node.outputs, outputs, strict=True)
    ]
