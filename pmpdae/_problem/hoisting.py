"""Move everything that does not depend on (t, u) out of the graph of f.

What remains is the bare form of f. It is computed in the time loop, and compiled once for all
numbers and meshes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pmpdae._problem.evaluation import evaluate, fold, is_fixed, is_random

SMALL = 4  # sizes and indices up to this belong to the form of f, and not to the mesh


class Hoisted:
    """`output` rebuilt on new `arguments`, and on `slots` that stand for the `captured` tensors.

    With `static`, shapes and constant indices stay in the graph.
    """

    def __init__(self, arguments: Sequence[Variable], output: Variable, *, static: bool) -> None:
        self.static = static
        self.slots: list[TensorVariable] = []
        self.captured: list[TensorVariable] = []
        self.arguments = [self._placeholder(each, each.dtype) for each in arguments]
        self._known: dict[tuple[Variable, str], Variable] = {}
        inner = dict(zip(arguments, self.arguments, strict=True))
        for node in toposort([output]):
            if any(each in inner for each in node.inputs):
                inputs = [
                    inner[each] if each in inner else self._capture(node, position)
                    for position, each in enumerate(node.inputs)
                ]
                inner.update(zip(node.outputs, _rebuild(node, inputs), strict=True))
        self.output = inner[output] if output in inner else self._slot(output, "float64")

    def _placeholder(self, like: Any, dtype: str) -> TensorVariable:
        keep = [self.static or (size or 0) <= SMALL for size in like.type.shape]
        shape = [size if kept else None for size, kept in zip(like.type.shape, keep, strict=True)]
        return pt.tensor(dtype=dtype, shape=shape)

    def _slot(self, outer: Any, dtype: str) -> Any:
        # Equal constants may be one object, which must not change the form of f.
        if (outer, dtype) not in self._known or isinstance(outer, Constant):
            self.captured.append(fold(outer.astype(dtype)))
            self.slots.append(self._placeholder(self.captured[-1], dtype))
            self._known[outer, dtype] = self.slots[-1]
        return self._known[outer, dtype]

    def _capture(self, node: Apply, position: int) -> Any:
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
            if (exponent and value.size == 1) or (not real and (self.static or small)):
                return outer if isinstance(outer, Constant) else outer.type.make_constant(value[()])
        inner = self._slot(tensor, "float64" if real else "int64")
        inner = inner if real else inner.astype(tensor.dtype)
        return pt.scalar_from_tensor(inner) if isinstance(outer.type, ps.ScalarType) else inner


def _rebuild(node: Apply, inputs: list[Any]) -> list[Any]:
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
